"""Check the values of a batch with one host synchronization, and hold the result as a `Batch`.

On a GPU, each value that Python reads makes it wait for the device. So a check does not raise at once. It
makes a `Fault`, which is a mask of the wrong entries and a message for them. `checked` then reads all the
masks together, along with the counts of samples that `Batch.chunks` will need.

Axes: N samples with p features, and K classes. Maps and sequences have more axes between N and p, and each of
their positions counts as a sample.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunk_size, in_chunks, take, true_places
from .._common.labels import IGNORED_LABEL
from .._fit.moments import Targets

_MAX_NORM = 1e15  # Sums of squares of embeddings shorter than this stay finite in float32.


class Fault(NamedTuple):
    """One thing that may be wrong with a batch. It applies if any entry of its mask is true."""

    mask: Tensor  # of the wrong entries
    message: Callable[[int], str]  # from the flat index of a wrong entry

    def error(self) -> ValueError:
        first_wrong = int(self.mask.flatten().int().argmax())
        return ValueError(self.message(first_wrong))


class Rows(NamedTuple):
    """Samples, each with its target and its group."""

    x: Tensor  # [N, ..., p], perhaps a view of the user's input
    targets: Targets  # labels, weights and any soft labels. A sample to skip has the label -100.
    groups: Tensor | None = None  # [N, ...]. Samples with the same id are not independent of each other.

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        """Apply the same function to each of the tensors."""
        groups = None if self.groups is None else function(self.groups)
        return Rows(function(self.x), self.targets.mapped(function), groups)

    def part(self, index: Tensor | slice) -> "Rows":
        """The samples at this index of the first axis."""
        return self.mapped(partial(take, index=index))


class Batch(NamedTuple):
    """Samples that have passed the checks. They are read in chunks, to keep temporary tensors small."""

    rows: Rows
    labeled: list[int]  # how many samples of each chunk are not skipped
    areas: Tensor | None = None  # for masks, how many positions each class's pixels would fill, [K]

    @staticmethod
    def whole(rows: Rows) -> "Batch":
        """A batch in which no sample is skipped."""
        label_chunks = rows.targets.labels.split(_chunk_size(rows.x))
        return Batch(rows, labeled=[chunk.numel() for chunk in label_chunks])

    @staticmethod
    def unlabeled(x: Tensor) -> "Batch":
        """Samples [N, ..., p] as a batch of one class."""
        labels = x.new_zeros(x.shape[:-1], dtype=torch.int64)
        return Batch.whole(Rows(x, Targets(labels, classes=1)))

    @property
    def total(self) -> int:
        """How many samples are not skipped."""
        return sum(self.labeled)

    def chunks(self) -> Iterator[Rows]:
        """The samples that are not skipped, a chunk at a time, each flattened to [n, p]."""
        size = _chunk_size(self.rows.x)
        flatten_sample_axes = partial(torch.flatten, end_dim=self.rows.x.ndim - 2)
        for number, count in enumerate(self.labeled):
            chunk = slice(number * size, (number + 1) * size)
            rows = self.rows.part(chunk).mapped(flatten_sample_axes)
            if count < len(rows.x):
                # Knowing the count spares the host synchronization that indexing by a mask would need.
                rows = rows.part(true_places(rows.targets.labels != IGNORED_LABEL, count))
            if count > 0:
                yield rows


def checked(rows: Rows, dtype: torch.dtype, faults: list[Fault]) -> Batch:
    """The rows as a `Batch`, unless one of the faults applies or an embedding is not finite in `dtype`.

    The first fault that applies is raised. If the soft labels are all one-hot, only their class indices are
    kept, which are faster to fit on.
    """
    targets = rows.targets
    is_labeled = targets.labels != IGNORED_LABEL
    faults = [*faults, _non_finite_fault(rows.x, dtype, is_used=is_labeled)]
    is_soft = _is_soft(targets, is_labeled)

    # The flags and the counts go into one tensor of integers, so that the host reads them all at once.
    soft_flag = is_soft.any().to(targets.labels)
    fault_flags = [fault.mask.any().to(targets.labels) for fault in faults]
    counts = [chunk.sum() for chunk in is_labeled.split(_chunk_size(rows.x))]
    has_soft_labels, *numbers = torch.stack([soft_flag, *fault_flags, *counts]).tolist()
    does_fault_apply = numbers[: len(faults)]
    labeled_per_chunk = numbers[len(faults) :]

    for fault, applies in zip(faults, does_fault_apply, strict=True):
        if applies:
            raise fault.error()
    if not has_soft_labels:
        rows = rows._replace(targets=targets._replace(probabilities=None))
    return Batch(rows, labeled=labeled_per_chunk)


def require_finite(x: Tensor, dtype: torch.dtype) -> None:
    """Raise unless every sample of [N, ..., p] is finite."""
    fault = _non_finite_fault(x, dtype, is_used=True)
    if fault.mask.any():
        raise fault.error()


def _non_finite_fault(x: Tensor, dtype: torch.dtype, is_used: Tensor | bool) -> Fault:
    """The fault of the used samples that hold NaN or infinity, or whose squares would overflow."""
    norms = in_chunks(lambda chunk: x[chunk].to(dtype).norm(dim=-1), len(x), _chunk_size(x))
    is_wrong = ~(norms < _MAX_NORM) & is_used  # The negated comparison is true for NaN too.

    def message(first: int) -> str:
        is_only_large = x.flatten(0, -2)[first].isfinite().all()
        cause = f"values too large to square (near {_MAX_NORM:g})" if is_only_large else "NaN or infinity"
        return (
            f"The embeddings hold {cause} in {int(is_wrong.sum())} of {is_wrong.numel()} samples; the first "
            f"is sample {first}. Drop or repair those, and check the backbone for overflow in half precision."
        )

    return Fault(is_wrong, message)


def _is_soft(targets: Targets, is_labeled: Tensor) -> Tensor:
    """A mask [N, ...] of the labeled samples whose own class has a probability below 1."""
    is_soft = torch.zeros_like(is_labeled)
    if targets.probabilities is not None:
        own_class = targets.labels.clamp(min=0)[..., None]
        own_probability = targets.probabilities.gather(-1, own_class)[..., 0]
        is_soft = (own_probability < 1) & is_labeled
    return is_soft


def _chunk_size(x: Tensor) -> int:
    """How many entries of the first axis make one chunk."""
    return chunk_size(x.shape[1:].numel())
