"""A batch whose values have been checked, with each sample beside its targets and its group."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunk_size, in_chunks, take, true_places
from .._common.labels import IGNORED_LABEL
from .._fit.moments import Targets

_LONGEST = 1e15  # Sums of squares of embeddings shorter than this stay finite in float32.


class Fault(NamedTuple):
    """Something that may be wrong with a batch. A batch's faults are all read in one host synchronization."""

    mask: Tensor  # of the wrong entries
    message: Callable[[int], str]  # from the flat index of a wrong entry

    def error(self) -> ValueError:
        return ValueError(self.message(int(self.mask.flatten().int().argmax())))


class Rows(NamedTuple):
    """Samples, on one leading axis or on several."""

    x: Tensor  # [N, ..., p], perhaps a view of the user's input
    targets: Targets  # with the label -100 for a sample to skip
    groups: Tensor | None = None  # [N, ...]

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        groups = None if self.groups is None else function(self.groups)
        return Rows(function(self.x), self.targets.mapped(function), groups)

    def part(self, index: Tensor | slice) -> "Rows":
        return self.mapped(partial(take, index=index))


class Batch(NamedTuple):
    """Rows that have passed the checks."""

    rows: Rows
    labeled: list[int]  # how many samples of each chunk are not skipped
    areas: Tensor | None = None  # for masks, how many positions each class's pixels would fill, [K]

    @staticmethod
    def whole(rows: Rows) -> "Batch":
        """A batch of rows in which no sample is skipped."""
        return Batch(rows, [chunk.numel() for chunk in rows.targets.labels.split(_chunk_size(rows.x))])

    @staticmethod
    def unlabeled(x: Tensor) -> "Batch":
        """Samples [N, ..., p] as a batch of one class."""
        return Batch.whole(Rows(x, Targets(x.new_zeros(x.shape[:-1], dtype=torch.int64), classes=1)))

    @property
    def total(self) -> int:
        return sum(self.labeled)

    def chunks(self) -> Iterator[Rows]:
        """The labeled samples, a few at a time, on one axis."""
        size = _chunk_size(self.rows.x)
        flatten = partial(torch.flatten, end_dim=self.rows.x.ndim - 2)
        for number, count in enumerate(self.labeled):
            rows = self.rows.part(slice(number * size, (number + 1) * size)).mapped(flatten)
            if count < len(rows.x):
                rows = rows.part(true_places(rows.targets.labels != IGNORED_LABEL, count))
            if count:
                yield rows


def checked(rows: Rows, dtype: torch.dtype, faults: list[Fault]) -> Batch:
    """Raise the first fault that applies, synchronizing with the host once."""
    targets = rows.targets
    labeled = targets.labels != IGNORED_LABEL
    faults = [*faults, _non_finite(rows.x, dtype, labeled)]
    is_soft = torch.zeros_like(labeled)
    if targets.probabilities is not None:
        own = targets.probabilities.gather(-1, targets.labels.clamp(min=0)[..., None])
        is_soft = (own[..., 0] < 1) & labeled
    masks = [is_soft, *(fault.mask for fault in faults)]
    flags = [mask.any().to(targets.labels) for mask in masks]
    counts = [chunk.sum() for chunk in labeled.split(_chunk_size(rows.x))]
    any_soft, *numbers = torch.stack(flags + counts).tolist()
    for fault, is_wrong in zip(faults, numbers, strict=False):
        if is_wrong:
            raise fault.error()
    if not any_soft:
        rows = rows._replace(targets=targets._replace(probabilities=None))
    return Batch(rows, labeled=numbers[len(faults) :])


def require_finite(x: Tensor, dtype: torch.dtype) -> None:
    """Raise unless every sample of [N, ..., p] is finite."""
    fault = _non_finite(x, dtype, used=True)
    if fault.mask.any():
        raise fault.error()


def _non_finite(x: Tensor, dtype: torch.dtype, used: Tensor | bool) -> Fault:
    norms = in_chunks(lambda chunk: x[chunk].to(dtype).norm(dim=-1), len(x), _chunk_size(x))
    unusable = ~(norms < _LONGEST) & used

    def message(first: int) -> str:
        too_large = x.flatten(0, -2)[first].isfinite().all()
        cause = f"values too large to square (near {_LONGEST:g})" if too_large else "NaN or infinity"
        return (
            f"The embeddings hold {cause} in {int(unusable.sum())} of {unusable.numel()} samples; the first "
            f"is sample {first}. Drop or repair those, and check the backbone for overflow in half precision."
        )

    return Fault(unusable, message)


def _chunk_size(x: Tensor) -> int:
    return chunk_size(x.shape[1:].numel())
