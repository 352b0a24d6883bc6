"""Act together with the other ranks, so that an error on one is raised on all.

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
from torch import nn

from .messages import TooFewClassesError

_PATIENCE = 30  # seconds
_MESSAGE_BYTES = 2048
_KINDS: list[type[Exception]] = [RuntimeError, ValueError, TypeError, TooFewClassesError]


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
    """The CPU if the backend can send from it, and otherwise the first of these devices that it can."""
    kinds = [pair.partition(":")[0] for pair in str(dist.get_backend_config()).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    for device in (*devices, getattr(dist.group.WORLD, "bound_device_id", None)):
        if device and device.type in kinds:
            return device
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    return torch.device(kinds[0], local_rank % getattr(torch, kinds[0]).device_count())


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

    That code must not leave a rank waiting in a collective operation when another rank fails.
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
    """Every rank calls this, with its error if it has one."""
    device = collective_device(*devices)
    first = torch.tensor([world_size() if error is None else rank()], device=device)
    dist.all_reduce(first, dist.ReduceOp.MIN)
    source = int(first)
    if source == world_size():
        return
    kind = max((number for number, one in enumerate(_KINDS) if isinstance(error, one)), default=0)
    text = f"{type(error).__name__}: {error}".encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    message = torch.tensor([kind, *text], dtype=torch.uint8, device=device)
    dist.broadcast(message, source)
    kind, *characters = message.tolist()
    raise _KINDS[kind](f"On rank {source}: {bytes(characters).decode(errors='ignore').rstrip()}") from error


@contextmanager
def expecting_all_ranks() -> Iterator[None]:
    """Wrap code that every rank should run. Afterwards, rank 0 raises if the others never arrived.

    Only rank 0 has a deadline. Scripts often run code on rank 0 alone by mistake, whereas other ranks often
    wait a long time for it while it saves or logs.
    """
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
        while store.add(key, 0) < others:
            if time.monotonic() > deadline:
                raise _AloneError(
                    f"This loader has a DistributedSampler, but {_PATIENCE} s after rank 0's pass the other "
                    "ranks have not called fit_loader. Call it on every rank, with distributed=True if they "
                    "may be late. To fit on rank 0 alone, give it a loader of all the samples and "
                    "distributed=False."
                )
            time.sleep(0.02)
        store.add(key, -others)


def stop_broadcasting(wrapper: Any, head: nn.Module) -> bool:
    """Keep a DDP wrapper from sending the head at every step, and say whether it would have."""
    if not isinstance(wrapper, nn.parallel.DistributedDataParallel):
        return False
    own = {id(buffer) for buffer in head.buffers()}
    names = {
        name for name, buffer in wrapper.module.named_buffers(remove_duplicate=False) if id(buffer) in own
    }
    wrapper.parameters_to_ignore |= names
    wrapper._assign_modules_buffers()
    return bool(names)
