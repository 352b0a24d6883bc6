"""What a loader's samplers say about its rows."""

from typing import Any

from torch.utils.data import DistributedSampler


def samplers_of(loader: Any) -> list[Any]:
    """The loader, its samplers, and the samplers that those wrap."""
    found = [loader]
    for owner in found:
        for name in ("batch_sampler", "sampler"):
            inner = getattr(owner, name, None)
            if inner is not None and not any(inner is known for known in found):
                found.append(inner)
    return found


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    """The sampler that gives this rank its share of the loader's rows."""
    samplers = (one for one in samplers_of(loader) if isinstance(one, DistributedSampler))
    return next((sampler for sampler in samplers if sampler.num_replicas > 1), None)


def rows_before_padding(loader: Any) -> int | None:
    """How many of this rank's rows are real, if a DistributedSampler may pad its end with repeats."""
    sampler: Any = distributed_sampler(loader)
    if sampler is None or sampler.total_size <= len(sampler.dataset):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
