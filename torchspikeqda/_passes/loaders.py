"""What a loader's samplers say about its batches, and how to run it without disturbing it."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler


def loaders_in(loaders: Any) -> list[Any]:
    """The loaders of a dict or a list of them, or the one."""
    if isinstance(loaders, dict):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def real_samples(loader: Any) -> int | None:
    """How many of this rank's samples are no padding, if a DistributedSampler pads them."""
    sampler: Any = distributed_sampler(loader)
    if sampler is None or sampler.total_size <= len(sampler.dataset):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    """The sampler that gives this rank its share of the loader's samples."""
    samplers = (one for one in _samplers_of(loader) if isinstance(one, DistributedSampler))
    return next((sampler for sampler in samplers if sampler.num_replicas > 1), None)


def expected_repeats(loader: Any, batches: int | None = None) -> float:
    """The share of the samples in so many batches, or in one pass, that must repeat an earlier one."""
    with suppress(AttributeError, TypeError, ZeroDivisionError):  # Not every loader knows its lengths.
        size = len(loader.dataset)
        draws = len(getattr(loader.batch_sampler, "sampler", loader.sampler))
        distinct: float = min(size, draws)
        if batches:
            draws = draws * batches // len(loader)
        for sampler in _samplers_of(loader):
            if getattr(sampler, "replacement", False):
                weights = getattr(sampler, "weights", np.ones(size))
                missed = (1 - weights / weights.sum()) ** draws
                distinct = float((1 - missed).sum())
        return 1 - distinct / draws
    return 0


@contextmanager
def separate(loader: Iterable[Any]) -> Iterator[Iterable[Any]]:
    """A loader whose pass neither ends one that is under way nor changes the next one's shuffle."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:  # They share one iterator.
        loader = copy.copy(loader)
        loader._iterator = None
    with ExitStack() as restore:
        for owner in _samplers_of(loader):
            for generator in getattr(owner, "__dict__", {}).values():
                if isinstance(generator, torch.Generator):
                    restore.callback(generator.set_state, generator.get_state())
                elif isinstance(generator, np.random.Generator):
                    restore.callback(setattr, generator.bit_generator, "state", generator.bit_generator.state)
        yield loader


def _samplers_of(loader: Any) -> list[Any]:
    """The loader, its samplers, and the samplers that those wrap."""
    found = [loader]
    for owner in found:
        for name in ("batch_sampler", "sampler"):
            inner = getattr(owner, name, None)
            if inner is not None and not any(inner is known for known in found):
                found.append(inner)
    return found
