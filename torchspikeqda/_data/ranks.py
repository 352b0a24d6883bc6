"""Act together with the other ranks: one fit from all their statistics, and one error if any has one."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .statistics import ClassStatistics, add_state

_PATIENCE = 30  # seconds


class _AloneError(RuntimeError):
    """The other ranks are elsewhere, so nothing may be sent to them."""


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def require_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "distributed=True needs a process group. Call torch.distributed.init_process_group first."
        )


@contextmanager
def failing_together(enabled: bool, device: torch.device | None = None) -> Iterator[None]:
    """If the block raises on any rank, raise on all of them. It must not communicate itself."""
    if not enabled:
        yield
        return
    try:
        yield
    except _AloneError:
        raise
    except Exception as error:
        raise_together(error, device)
    else:
        raise_together(None, device)


def raise_together(error: Exception | None, device: torch.device | None = None) -> None:
    """Every rank calls this, with its error if it has one. With a device, good news costs one number."""
    if device is not None:
        failures = torch.full((1,), int(error is not None), device=device)
        dist.all_reduce(failures)
        if not failures.item():
            return
    kind = next((kind for kind in (ValueError, TypeError) if isinstance(error, kind)), RuntimeError)
    reports: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(reports, None if error is None else (kind, f"{type(error).__name__}: {error}"))
    for rank, report in enumerate(reports):
        if report is not None:
            raise report[0](f"On rank {rank}: {report[1]}") from error


@contextmanager
def expecting_all_ranks() -> Iterator[None]:
    """For a block that every rank should enter. After it, rank 0 raises if it stays alone, and sends nothing.

    Only rank 0 gives up, because it is the one that scripts leave to work alone, and the one that others
    often wait for while it saves or logs.
    """
    store, key = dist.distributed_c10d._get_default_store(), "torchspikeqda/arrived"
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
                    "may be late. To fit on rank 0 alone, give it a loader of all the rows and "
                    "distributed=False."
                )
            time.sleep(0.02)
        if dist.get_rank() == 0:
            store.add(key, 1 - dist.get_world_size())


def fit_across_ranks(
    statistics: ClassStatistics, fit: Callable[[ClassStatistics], dict[str, Tensor]]
) -> dict[str, Tensor]:
    """Merge and fit on rank 0, and give all ranks its state or error. Separate fits could round apart."""
    outcome: list[Any] = [None]
    if dist.get_rank() == 0:
        outcome[0] = _merge_and_fit(statistics, fit)
    else:
        dist.send_object_list([_on_cpu(statistics.state_dict())], dst=0)
    dist.broadcast_object_list(outcome, src=0)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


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


def _merge_and_fit(
    statistics: ClassStatistics, fit: Callable[[ClassStatistics], dict[str, Tensor]]
) -> dict[str, Tensor] | Exception:
    """Any error is returned, because the other ranks are waiting and must fail too."""
    merged, failure = None, None
    for source in range(1, dist.get_world_size()):  # One at a time, so memory does not grow with the ranks.
        received: list[Any] = [None]
        dist.recv_object_list(received, src=source)
        try:
            merged = merged or copy.copy(statistics)  # Copying clones the rows.
            add_state(merged, received[0])
        except Exception as error:
            failure = error
    try:
        return failure or _on_cpu(fit(merged or statistics))
    except Exception as error:
        return error


def _on_cpu(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.cpu() for name, tensor in tensors.items()}
