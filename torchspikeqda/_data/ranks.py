"""Act together with the other ranks: one fit from all their statistics, and one error if any has one.

Only tensors are sent, on an explicit device. Under NCCL, torch's object collectives use the current CUDA
device, which a script may never have set.
"""

import io
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .statistics import ClassStatistics

_PATIENCE = 30  # seconds
_MESSAGE_BYTES = 2048
_PIECES = 64  # Rank 0 receives at most this part of its budget at a time.
_KINDS: list[type[Exception]] = [RuntimeError, ValueError, TypeError]


class _AloneError(RuntimeError):
    """The other ranks are elsewhere, so nothing may be sent to them."""


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def require_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "distributed=True needs a process group. Call torch.distributed.init_process_group first."
        )


def collective_device(*devices: torch.device) -> torch.device:
    """The CPU if the backend can send from it, and otherwise the first of these devices that it can."""
    kinds = [pair.partition(":")[0] for pair in str(dist.get_backend_config()).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    usable = (
        device
        for device in (*devices, getattr(dist.group.WORLD, "bound_device_id", None))
        if device and device.type in kinds
    )
    return next(usable, None) or torch.device(
        kinds[0], int(os.environ.get("LOCAL_RANK", dist.get_rank())) % getattr(torch, kinds[0]).device_count()
    )


@contextmanager
def failing_together(enabled: bool, *devices: torch.device) -> Iterator[None]:
    """If the block raises on any rank, raise on all of them. It must not communicate itself."""
    try:
        yield
    except Exception as error:
        if enabled and not isinstance(error, _AloneError):
            raise_together(error, *devices)
        raise
    if enabled:
        raise_together(None, *devices)


def raise_together(
    error: Exception | None, *devices: torch.device, kinds: tuple[type[Exception], ...] = ()
) -> None:
    """Every rank calls this, with its error if it has one. `kinds` are more types for an error to keep."""
    device = collective_device(*devices)
    size = dist.get_world_size()
    known = [*_KINDS, *kinds]
    first = torch.tensor([size if error is None else dist.get_rank()], device=device)
    dist.all_reduce(first, dist.ReduceOp.MIN)
    if (rank := int(first.item())) == size:
        return
    kind = max((number for number, one in enumerate(known) if isinstance(error, one)), default=0)
    text = f"{type(error).__name__}: {error}".encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    message = torch.tensor([kind, *text], dtype=torch.uint8, device=device)
    dist.broadcast(message, rank)
    kind, *characters = message.tolist()
    raise known[kind](f"On rank {rank}: {bytes(characters).decode(errors='ignore').rstrip()}") from error


@contextmanager
def expecting_all_ranks() -> Iterator[None]:
    """For a block that every rank should enter. After it, rank 0 raises if it stays alone, and sends nothing.

    Only rank 0 gives up, because it is the one that scripts leave to work alone, and the one that others
    often wait for while it saves or logs.
    """
    store = dist.distributed_c10d._get_default_store()
    key = "torchspikeqda/arrived"
    if dist.get_rank() > 0:
        store.add(key, 1)
    try:
        yield
    finally:
        deadline = time.monotonic() + _PATIENCE
        while dist.get_rank() == 0 and store.add(key, 0) < dist.get_world_size() - 1:
            if time.monotonic() > deadline:
                raise _AloneError(
                    f"This loader has a DistributedSampler, but {_PATIENCE} s after rank 0's pass the other "
                    "ranks have not called fit_loader. Call it on every rank, with distributed=True if they "
                    "may be late. To fit on rank 0 alone, give it a loader of all the samples and "
                    "distributed=False."
                )
            time.sleep(0.02)
        if dist.get_rank() == 0:
            store.add(key, 1 - dist.get_world_size())


def fit_across_ranks(
    statistics: ClassStatistics,
    fit: Callable[[ClassStatistics], dict[str, Tensor]],
    device: torch.device,
    kinds: tuple[type[Exception], ...],
) -> dict[str, Tensor]:
    """Merge and fit on rank 0, and give all ranks its state or error. Separate fits could round apart."""
    failure = None
    packed = torch.zeros(0, dtype=torch.uint8, device=device)
    try:
        if dist.get_rank() == 0:
            packed = _packed(fit(_receive_all(statistics, device)), device)
        else:
            _send(statistics, device)
    except Exception as error:
        failure = error
    raise_together(failure, device, kinds=kinds)
    size = torch.tensor([len(packed)], device=device)
    dist.broadcast(size, 0)
    with failing_together(True, device):
        packed = packed if dist.get_rank() == 0 else packed.new_empty(int(size))
    dist.broadcast(packed, 0)
    return _unpacked(packed)


def _send(statistics: ClassStatistics, device: torch.device) -> None:
    """Announce each piece's size, and send it once rank 0 has memory for it. Size 0 ends the exchange."""
    wanted = torch.zeros(1, dtype=torch.int64, device=device)
    try:
        for piece in statistics._pieces(max(statistics._budget // _PIECES, 2**16)):
            packed = _packed(piece, device)
            dist.send(wanted.new_full((1,), len(packed)), 0)
            dist.recv(wanted, 0)
            if not wanted.item():
                break
            dist.send(packed, 0)
    finally:
        dist.send(wanted.zero_(), 0)


def _receive_all(statistics: ClassStatistics, device: torch.device) -> ClassStatistics:
    """After a failure, the remaining pieces are declined, so that no rank is left waiting."""
    merged = None
    failure = None
    size = torch.zeros(1, dtype=torch.int64, device=device)
    for source in range(1, dist.get_world_size()):
        while dist.recv(size, source) is not None and (length := int(size)):
            try:
                if failure is None:
                    merged = merged or (
                        statistics if statistics._disposable else statistics._empty().merge(statistics)
                    )
                    merged._disposable = True
                    packed = torch.empty(length, dtype=torch.uint8, device=device)
            except Exception as error:
                failure = error
            dist.send(size.fill_(failure is None), source)
            if merged is not None and failure is None:
                dist.recv(packed, source)
                try:
                    merged._add_state(_unpacked(packed))
                except Exception as error:
                    failure = error
    if failure is not None:
        raise failure
    return merged or statistics


def _packed(tensors: dict[str, Tensor], device: torch.device) -> Tensor:
    file = io.BytesIO()
    torch.save({name: value.to("cpu", copy=True) for name, value in tensors.items()}, file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8).to(device)


def _unpacked(packed: Tensor) -> dict[str, Tensor]:
    return torch.load(io.BytesIO(packed.cpu().numpy().tobytes()), weights_only=True)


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
