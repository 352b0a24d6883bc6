"""Inspect a loader's samplers and random generators, and iterate over it without changing its state.

A loader is a DataLoader, or any other iterable of batches. Two things about its sampler matter to a fit:

- A DistributedSampler gives each rank a share of the samples. To make the shares equal, it pads them with
  repeated samples, which the fit must not count twice.
- A sampler may draw the same sample several times on purpose, as a weighted sampler does.
"""

import copy
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler

_MAX_SEARCHED_ITEMS = 200  # A longer list holds samples, and no transforms or generators.


def loaders_in(loaders: Any) -> list[Any]:
    """The loaders as a list. Lightning takes one loader, or a dict, a list or a tuple of them."""
    if isinstance(loaders, dict):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    """The sampler that gives this rank its share of the loader's samples, if there is one."""
    for sampler in _loader_and_samplers(loader):
        if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
            return sampler
    return None


def draws_before_padding(loader: Any) -> int | None:
    """How many indices this rank gets before the padding of a DistributedSampler. None without padding."""
    sampler: Any = distributed_sampler(loader)
    if sampler is None or sampler.total_size <= len(sampler.dataset):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))


def draws_whole_batches(loader: Any) -> bool:
    """Whether each index of a DistributedSampler stands for all of one batch, as with `batch_size=None`."""
    return (
        isinstance(loader, DataLoader)
        and loader.batch_sampler is None
        and isinstance(loader.sampler, DistributedSampler)
    )


def expected_repeats(loader: Any, batches: int | None = None) -> float:
    """The fraction of the drawn samples that are expected to repeat an earlier one, over all ranks.

    It is for so many `batches`, or else for one pass. It is 0 for a loader that does not know its lengths.
    """
    with suppress(AttributeError, TypeError, ZeroDivisionError):
        dataset_size = len(loader.dataset)
        draws = _draws_per_pass(loader)
        # Without replacement, one pass repeats a sample only if it draws more than the data set holds.
        distinct: float = min(dataset_size, draws)
        if batches:
            draws = draws * batches // len(loader)
        for sampler in _loader_and_samplers(loader):
            if getattr(sampler, "replacement", False):
                weights = getattr(sampler, "weights", np.ones(dataset_size))
                chance_of_no_draw = (1 - weights / weights.sum()) ** draws  # for each sample
                distinct = float((1 - chance_of_no_draw).sum())
        return max(1 - distinct / draws, 0)
    return 0


def _draws_per_pass(loader: Any) -> int:
    """How many samples all ranks together draw in one pass, without any padding."""
    distributed: Any = distributed_sampler(loader)
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return len(sampler if distributed is None else distributed.dataset)


def _loader_and_samplers(loader: Any) -> list[Any]:
    """The loader, its samplers, and the samplers that those wrap."""
    found = [loader]
    for owner in found:  # The list grows as the loop runs.
        wrapped = [getattr(owner, "batch_sampler", None), getattr(owner, "sampler", None)]
        if isinstance(owner, DistributedSampler):
            # Lightning's DistributedSamplerWrapper keeps the user's sampler here, under no public name.
            wrapped.append(getattr(owner.dataset, "_sampler", None))
        for inner in wrapped:
            if inner is not None and not any(inner is known for known in found):
                found.append(inner)
    return found


@contextmanager
def separate_pass(loader: Iterable[Any]) -> Iterator[Iterable[Any]]:
    """The loader or a copy, for an extra pass that does not end a pass that is under way.

    The random generators of the loader and its samplers are restored afterwards, so that the next pass is
    shuffled as it would have been. The global random states are left to the caller.
    """
    # With persistent workers, all passes over a loader share one iterator. A copy makes its own.
    if isinstance(loader, DataLoader) and loader.persistent_workers:
        loader = copy.copy(loader)
        loader._iterator = None
    with ExitStack() as restore:
        for generator in _generators_in(_loader_and_samplers(loader), depth=1):
            restore.callback(generator.set_state, generator.get_state())
        yield loader


def generator_states(owners: list[Any], depth: int) -> list[Any]:
    """The states of the random generators that these objects hold, up to `depth` levels down."""
    return [generator.get_state() for generator in _generators_in(owners, depth)]


class _Generator(NamedTuple):
    """The access to the state of a random generator of torch, NumPy or Python."""

    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]


def _generators_in(owners: list[Any], depth: int) -> Iterator[_Generator]:
    for value in _held_by(owners, depth):
        if isinstance(value, torch.Generator | np.random.RandomState):
            yield _Generator(value.get_state, value.set_state)
        elif isinstance(value, np.random.Generator):
            bits = value.bit_generator
            yield _Generator(partial(getattr, bits, "state"), partial(setattr, bits, "state"))
        elif type(value) is random.Random:
            yield _Generator(value.getstate, value.setstate)


def _held_by(owners: list[Any], depth: int) -> list[Any]:
    """What these objects hold, what those hold in turn, and so on for `depth` levels. Each appears once."""
    found: dict[int, Any] = {}  # by id
    for _ in range(depth):
        new = {
            id(value): value for owner in owners for value in _contents_of(owner) if id(value) not in found
        }
        found |= new
        owners = list(new.values())
    return list(found.values())


def _contents_of(owner: Any) -> Iterable[Any]:
    """A short container's items, or an object's attributes. Classes and Python modules are skipped."""
    if isinstance(owner, type | ModuleType):
        return ()
    contents = owner if isinstance(owner, dict | list | tuple) else getattr(owner, "__dict__", {})
    if len(contents) > _MAX_SEARCHED_ITEMS:
        return ()
    return contents.values() if isinstance(contents, dict) else contents
