"""Inspect a loader's samplers, and iterate over it without changing its state."""

import copy
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler

_MOST_ITEMS = 200


def loaders_in(loaders: Any) -> list[Any]:
    """A list of the loaders in a dict or a list of them, or of the single loader."""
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
    """The share of all ranks' samples in so many batches, or in one pass, that must repeat an earlier one."""
    with suppress(AttributeError, TypeError, ZeroDivisionError):  # Not every loader knows its lengths.
        size = len(loader.dataset)
        shared: Any = distributed_sampler(loader)
        own = getattr(loader.batch_sampler, "sampler", loader.sampler)
        draws = len(own if shared is None else shared.dataset)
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
        for get_state, set_state in _generators_of(_samplers_of(loader), depth=1):
            restore.callback(set_state, get_state())
        yield loader


def generator_states(owners: list[Any], depth: int) -> list[Any]:
    """The states of the random generators that these objects hold, up to `depth` levels down."""
    return [get_state() for get_state, _ in _generators_of(owners, depth)]


def _generators_of(owners: list[Any], depth: int) -> Iterator[tuple[Callable[[], Any], Callable[[Any], Any]]]:
    """For each random generator that these objects hold, the functions that get and set its state."""
    for value in _held_by(owners, depth):
        if isinstance(value, torch.Generator | np.random.RandomState):
            yield value.get_state, value.set_state
        elif isinstance(value, np.random.Generator):
            yield (
                partial(getattr, value.bit_generator, "state"),
                partial(setattr, value.bit_generator, "state"),
            )
        elif type(value) is random.Random:
            yield value.getstate, value.setstate


def _held_by(owners: list[Any], depth: int) -> list[Any]:
    """The objects' attributes, the items of short lists and dicts among those, and so on, each once."""
    found: dict[int, Any] = {}
    for _ in range(depth):
        level: dict[int, Any] = {}
        for owner in owners:
            if isinstance(owner, type | ModuleType):
                continue
            items = owner if isinstance(owner, dict | list | tuple) else getattr(owner, "__dict__", {})
            if len(items) <= _MOST_ITEMS:  # A longer list holds samples, and no transforms.
                values = items.values() if isinstance(items, dict) else items
                level |= {id(value): value for value in values if id(value) not in found}
        found |= level
        owners = list(level.values())
    return list(found.values())


def _samplers_of(loader: Any) -> list[Any]:
    """The loader, its samplers, and the samplers that those wrap."""
    found = [loader]
    for owner in found:
        wrapped = [getattr(owner, "batch_sampler", None), getattr(owner, "sampler", None)]
        if isinstance(owner, DistributedSampler):
            # Lightning's DistributedSamplerWrapper keeps the user's sampler here, under no public name.
            wrapped.append(getattr(owner.dataset, "_sampler", None))
        for inner in wrapped:
            if inner is not None and not any(inner is known for known in found):
                found.append(inner)
    return found
