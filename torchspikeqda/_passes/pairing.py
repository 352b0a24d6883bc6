"""Pair what entered the head during a batch with that batch's labels."""

from collections.abc import Sequence
from typing import Any

import torch

from .._common.hashing import content_ids
from .._inputs.arrays import as_real_tensor, from_columns
from .._inputs.batch import Batch
from .._inputs.task import Task
from .._inputs.weights import per_sample
from .batches import Parts
from .loaders import real_samples
from .views import Views


class Pairing:
    """Pairs the batches of one pass in order, and drops the samples that a DistributedSampler repeats."""

    def __init__(self, task: Task, loader: Any) -> None:
        self.task = task
        self.views = Views()
        self._remaining = real_samples(loader)

    def check(self, parts: Parts) -> Batch:
        """For parts whose inputs are embeddings."""
        return self.task.check(*parts)

    def paired(self, outputs: Sequence[Any], parts: Parts, *, may_hold_views: bool = True) -> Parts:
        """The parts with embeddings as inputs. `outputs` are the head's inputs, or the model's one output."""
        views = [as_real_tensor(from_columns(one, self.task.features, collated=True)) for one in outputs]
        if parts.labels.ndim == 0 or views[0].ndim == 1:
            return parts._replace(inputs=views[0])
        samples = len(parts.labels)
        first, *others = self.views.of(views, samples) if may_hold_views else views
        parts = _first(parts._replace(inputs=first), self.advance(samples), samples)
        # Masks belong to the first view only, as another may be cropped or flipped.
        if not others or self.task.embeddings(first).ndim > 2:
            return parts
        count = len(parts.labels)
        groups = (
            content_ids(parts.inputs)
            if parts.groups is None
            else per_sample(parts.groups, "groups", (count,))
        )
        weights = parts.sample_weight
        if weights is not None:
            weights = per_sample(weights, "sample_weight", (count,))
        x = torch.cat([view[:count] for view in (first, *others)])
        columns = (parts.labels, groups, weights)
        return Parts(x, *(None if one is None else torch.cat([one] * (1 + len(others))) for one in columns))

    def recorded(self, records: Sequence[Parts], samples: int | None) -> list[Batch]:
        """What `head.record` was given during a batch of this many samples, if that is known."""
        if samples:
            real = self.advance(samples)
            records = [_first(record, real, samples) for record in records]
        return list(map(self.check, records))

    def advance(self, samples: int) -> int:
        """Count a batch as seen, and return how many of its samples are not the sampler's padding."""
        if self._remaining is None:
            return samples
        real = min(samples, self._remaining)
        self._remaining -= real
        return real


def _first(parts: Parts, count: int, samples: int) -> Parts:
    """The first `count` of a batch's samples, if these parts have one entry for each of them."""
    if count == samples or len(parts.inputs) != samples:
        return parts
    return Parts(*(None if values is None else values[:count] for values in parts))
