"""Pair the embeddings that entered the head during a batch with that batch's labels.

`fit_loader` and the Lightning integration keep one `Pairing` for each pass over a loader. A batch takes one
of two ways through it:

- `recorded`, if the model called `head.record(embeddings, labels)`, and so did the pairing itself.
- Otherwise `paired` and then `check`. The head's inputs may hold several *views* of the batch, which are
  differently augmented versions of its samples. `views.py` finds them, and each gets the batch's labels.

Both ways drop the repeated samples with which a DistributedSampler pads the end of a pass.

`Parts` are a batch's inputs, labels, groups and weights as they were given. The head's `Task` knows which
shapes and values it takes, and checks them to make a `Batch`. Samples with the same group id are not
independent of each other.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.hashing import content_ids
from .._inputs.arrays import as_real_tensor, from_columns
from .._inputs.batch import Batch
from .._inputs.task import Task
from .._inputs.weights import per_sample
from .batches import Parts
from .loaders import draws_before_padding, draws_whole_batches
from .views import Views


class Pairing:
    """Pairs the batches of one pass. They must come in order, because it counts them to find the padding."""

    def __init__(self, task: Task, loader: Any) -> None:
        self.task = task
        self.views = Views()
        self._remaining = draws_before_padding(loader)  # None if the sampler does not pad
        self._draws_whole_batches = draws_whole_batches(loader)

    def recorded(self, records: Sequence[Parts], samples: int | None) -> list[Batch]:
        """Check what `head.record` was given during one batch. `samples` is that batch's size, if known."""
        if samples:
            real_samples = self._advance(samples)
            records = [_without_padding(record, real_samples, samples) for record in records]
        return [self.check(record) for record in records]

    def paired(self, outputs: Sequence[Any], parts: Parts, *, may_hold_views: bool = True) -> Parts:
        """A batch's parts, with embeddings in the place of its inputs.

        `outputs` are what entered the head in each call, or else the model's one output. `may_hold_views` is
        False if no model ran, so that the one output is the loader's own embeddings.
        """
        # A DataLoader collates samples that are Python lists into columns, which `from_columns` stacks.
        calls = [as_real_tensor(from_columns(one, self.task.features, collated=True)) for one in outputs]
        is_single_sample = parts.labels.ndim == 0 or calls[0].ndim == 1
        if is_single_sample:
            is_padding = self._advance(1) == 0
            if is_padding:
                return Parts(inputs=calls[0].new_empty(0, self.task.features), labels=parts.labels[None][:0])
            return parts._replace(inputs=calls[0])

        samples = len(parts.labels)
        first_view, *other_views = self.views.of(calls, samples) if may_hold_views else calls
        real_samples = self._advance(samples)
        parts = _without_padding(parts._replace(inputs=first_view), real_samples, samples)
        if not other_views:
            return parts
        # Segmentation masks belong to the first view only, as another may be cropped or flipped.
        has_positions = self.task.embeddings(first_view).ndim > 2
        if has_positions:
            return parts
        return _with_all_views(parts, [first_view, *other_views])

    def check(self, parts: Parts) -> Batch:
        """Check the values of parts whose inputs are embeddings."""
        return self.task.check(parts.inputs, parts.labels, parts.groups, parts.sample_weight)

    def _advance(self, samples: int) -> int:
        """Count a batch of so many samples as seen, and return how many of them are no padding."""
        if self._remaining is None:
            return samples
        draws = 1 if self._draws_whole_batches else samples
        real_draws = min(draws, self._remaining)
        self._remaining -= real_draws
        return real_draws * samples if self._draws_whole_batches else real_draws


def _without_padding(parts: Parts, real_samples: int, samples: int) -> Parts:
    """Keep the first `real_samples` of a batch's `samples`. Parts of another length are left as they are."""
    if real_samples == samples or len(parts.inputs) != samples:
        return parts
    return Parts(*(None if values is None else values[:real_samples] for values in parts))


def _with_all_views(parts: Parts, views: list[Tensor]) -> Parts:
    """Join the views, and repeat the labels, groups and weights for each. `parts` holds the first view.

    The views of one sample are not independent, so they always share a group.
    """
    count = len(parts.labels)
    if parts.groups is None:
        groups = content_ids(parts.inputs)  # a hash of each sample's first view
    else:
        groups = per_sample(parts.groups, "groups", (count,))
    weights = None
    if parts.sample_weight is not None:
        weights = per_sample(parts.sample_weight, "sample_weight", (count,))

    return Parts(
        inputs=torch.cat([view[:count] for view in views]),
        labels=torch.cat([parts.labels] * len(views)),
        groups=torch.cat([groups] * len(views)),
        sample_weight=None if weights is None else torch.cat([weights] * len(views)),
    )
