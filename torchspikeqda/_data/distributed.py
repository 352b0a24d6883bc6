"""One fit from the statistics of every rank."""

import copy
from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DistributedSampler

from .statistics import ClassStatistics


def fit_across_ranks(
    statistics: ClassStatistics, fit: Callable[[ClassStatistics], dict[str, Tensor]]
) -> dict[str, Tensor]:
    """Merge and fit on rank 0, then give every rank its buffers or its error.

    Separate fits could round to different ranks of spikes, and buffers of different shapes abort DDP.
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "distributed=True needs a process group. Call torch.distributed.init_process_group first."
        )
    outcome: list[Any] = [None]
    if dist.get_rank() == 0:
        outcome[0] = _merge_and_fit(statistics, fit)
    else:
        dist.send_object_list([_on_cpu(statistics.state_dict())], dst=0)
    dist.broadcast_object_list(outcome, src=0)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    samplers = (
        getattr(getattr(loader, "batch_sampler", None), "sampler", None),
        getattr(loader, "sampler", None),
    )
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)


def rows_before_padding(loader: Any) -> int | None:
    """How many of this rank's rows are real, if a DistributedSampler may pad its end with repeats."""
    sampler: Any = distributed_sampler(loader)
    if sampler is None or sampler.total_size <= len(sampler.dataset):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))


def _merge_and_fit(
    statistics: ClassStatistics, fit: Callable[[ClassStatistics], dict[str, Tensor]]
) -> dict[str, Tensor] | Exception:
    merged, failure = copy.copy(statistics), None  # Copying clones the stores.
    for source in range(1, dist.get_world_size()):  # One at a time, so memory does not grow with the ranks.
        received: list[Any] = [None]
        dist.recv_object_list(received, src=source)
        try:
            merged._absorb(received[0])
        except ValueError as error:
            failure = error
    try:
        return failure or _on_cpu(fit(merged))
    except Exception as error:  # The other ranks are waiting, and must fail too rather than hang.
        return error


def _on_cpu(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.cpu() for name, tensor in tensors.items()}
