"""Act together with the other ranks of a distributed run, so that an error on one is raised on all.

A rank that raised alone would leave the others waiting in their next collective operation. So code that may
fail runs inside `failing_together`, at whose end the ranks tell each other how it went.

Only tensors are sent, on an explicit device. Under NCCL, torch's object collectives use the current CUDA
device, which a script may never have set.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .messages import TooFewClassesError

_PATIENCE = 30  # the seconds that rank 0 waits in `expecting_all_ranks`
_POLL_SECONDS = 0.02
_MESSAGE_BYTES = 2048
# An error is sent as its text and an index into this list: that of the last type of which it is an instance.
# An error of any other type is sent as a RuntimeError.
_ERROR_TYPES: list[type[Exception]] = [RuntimeError, ValueError, TypeError, TooFewClassesError]


class _AloneError(RuntimeError):
    """The other ranks never made this call, so nothing may be sent to them."""


def _has_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def world_size() -> int:
    return dist.get_world_size() if _has_group() else 1


def rank() -> int:
    return dist.get_rank() if _has_group() else 0


def require_group() -> None:
    if not _has_group():
        raise RuntimeError(
            "distributed=True needs a process group. Call torch.distributed.init_process_group first."
        )


def collective_device(*devices: torch.device) -> torch.device:
    """A device from which the process group can send tensors.

    In order of preference, it is the CPU, one of `devices`, the group's own device, or this rank's GPU.
    """
    backends = str(dist.get_backend_config()).split(",")  # such as "cpu:gloo,cuda:nccl"
    device_types = [backend.partition(":")[0] for backend in backends]
    if "cpu" in device_types:
        return torch.device("cpu")
    for device in (*devices, getattr(dist.group.WORLD, "bound_device_id", None)):
        if device and device.type in device_types:
            return device
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    device_count = getattr(torch, device_types[0]).device_count()
    return torch.device(device_types[0], local_rank % device_count)


@contextmanager
def noting(failures: list[Exception]) -> Iterator[None]:
    """Catch an error and append it to `failures`, where raising it now would leave other ranks waiting."""
    try:
        yield
    except Exception as error:
        failures.append(error)


@contextmanager
def failing_together(enabled: bool, *devices: torch.device) -> Iterator[None]:
    """If the wrapped code raises on any rank, raise on all of them.

    That code must not leave a rank waiting in a collective operation when another rank fails. `enabled` is
    False outside a distributed run, and `devices` are as in `collective_device`.
    """
    try:
        yield
    except Exception as error:
        if enabled and not isinstance(error, _AloneError):
            raise_together(error, *devices)
        raise
    if enabled:
        raise_together(None, *devices)


def raise_together(error: Exception | None, *devices: torch.device) -> None:
    """Every rank calls this, with its error if it has one. All raise that of the lowest rank that failed."""
    device = collective_device(*devices)
    no_failure = world_size()  # higher than every rank
    lowest_failed = torch.tensor([no_failure if error is None else rank()], device=device)
    dist.all_reduce(lowest_failed, dist.ReduceOp.MIN)
    source = int(lowest_failed)
    if source == no_failure:
        return

    message = _encoded(error, device)
    dist.broadcast(message, source)  # This overwrites the other ranks' messages.
    type_index, *text_bytes = message.tolist()
    text = bytes(text_bytes).decode(errors="ignore").rstrip()
    raise _ERROR_TYPES[type_index](f"On rank {source}: {text}") from error


def _encoded(error: Exception | None, device: torch.device) -> Tensor:
    """One byte for the error's type, and then its text, cut or padded to the same length on every rank."""
    matching = [index for index, error_type in enumerate(_ERROR_TYPES) if isinstance(error, error_type)]
    type_index = max(matching, default=0)
    text_bytes = f"{type(error).__name__}: {error}".encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    return torch.tensor([type_index, *text_bytes], dtype=torch.uint8, device=device)


@contextmanager
def expecting_all_ranks() -> Iterator[None]:
    """Wrap code that every rank should run. Afterwards, rank 0 raises if the others never arrived.

    Only rank 0 has a deadline. Scripts often run code on rank 0 alone by mistake, whereas other ranks often
    wait a long time for it while it saves or logs.
    """
    # The other ranks count their arrival in the group's key-value store, which needs no collective operation.
    store = dist.distributed_c10d._get_default_store()
    key = "torchspikeqda/arrived"
    others = world_size() - 1
    if rank() > 0:
        store.add(key, 1)
        yield
        return
    try:
        yield
    finally:
        deadline = time.monotonic() + _PATIENCE
        while store.add(key, 0) < others:  # Adding 0 reads the count.
            if time.monotonic() > deadline:
                raise _AloneError(
                    f"This loader has a DistributedSampler, but {_PATIENCE} s after rank 0's pass the other "
                    "ranks have not called fit_loader. Call it on every rank, with distributed=True if they "
                    "may be late. To fit on rank 0 alone, give it a loader of all the samples and "
                    "distributed=False."
                )
            time.sleep(_POLL_SECONDS)
        store.add(key, -others)  # for the next use


def stop_broadcasting(wrapper: Any, head: nn.Module) -> bool:
    """Keep a DDP wrapper from sending the head's buffers at every step. Returns whether it holds the head."""
    if not isinstance(wrapper, nn.parallel.DistributedDataParallel):
        return False
    head_buffers = {id(buffer) for buffer in head.buffers()}
    all_buffers = wrapper.module.named_buffers(remove_duplicate=False)
    names = {name for name, buffer in all_buffers if id(buffer) in head_buffers}
    wrapper.parameters_to_ignore |= names
    wrapper._assign_modules_buffers()  # This renews its list of the buffers to send.
    return bool(names)
