"""Check a batch's values, and pair each row with its label and group."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math.groups import ALONE
from .._math.indexing import row_blocks, take, true_places
from .inputs import IGNORED_LABEL, as_embeddings, as_groups, as_labels, as_maps, one_label_a_row
from .masks import as_masks, cell_labels
from .sampling import content_ids

# Sums of squares of rows shorter than this stay finite in float32.
_LONGEST_ROW = 1e15


class Layout(NamedTuple):
    """How a head reads its input."""

    features: int
    classes: int
    dtype: torch.dtype
    ignore_index: int | None = None  # Given for a head on feature maps, whose labels are masks.

    @property
    def class_axis(self) -> int:
        """Where the logits have their classes."""
        return -1 if self.ignore_index is None else -3

    def embeddings(self, given: Any) -> Tensor:
        """The input as a tensor [..., features], without reading its values."""
        return (as_embeddings if self.ignore_index is None else as_maps)(given, self.features)


class Checked(NamedTuple):
    """A batch whose labelled rows are all usable."""

    rows: Tensor  # [N, ..., p], perhaps a view of the input
    labels: Tensor  # [N, ...], int64, with -100 for a row to skip
    groups: Tensor | None  # [N, ...]
    labelled: list[int]  # the labelled rows of each block

    @property
    def total(self) -> int:
        return sum(self.labelled)

    def blocks(self) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """The labelled rows [n, p], their labels and their groups, a few at a time."""
        size = _block_size(self.rows)
        for number, count in enumerate(self.labelled):
            block = slice(number * size, (number + 1) * size)
            rows, labels = self.rows[block].flatten(0, -2), self.labels[block].flatten()
            groups = None if self.groups is None else self.groups[block].flatten()
            if count == len(labels) > 0:
                yield rows, labels, groups
            elif count:
                index = true_places(labels != IGNORED_LABEL, count)
                yield take(rows, index), labels[index], None if groups is None else groups[index]

    def flat(self) -> tuple[Tensor, Tensor]:
        """All the labelled rows [n, p] and their labels."""
        index = true_places(self.labels.flatten() != IGNORED_LABEL, self.total)
        return take(self.rows.flatten(0, -2), index), self.labels.flatten()[index]


def checked_rows(embeddings: Any, labels: Any, groups: Any, layout: Layout) -> Checked:
    """Check one batch, synchronising with the host once."""
    rows, given = layout.embeddings(embeddings).detach(), as_labels(labels)
    if layout.ignore_index is None:
        given, ignored = one_label_a_row(given, rows.shape), IGNORED_LABEL
    else:
        given, ignored = as_masks(given, rows.shape), layout.ignore_index
        groups = content_ids(rows) if groups is None else groups  # The positions of a map belong together.
    ids = None if groups is None else as_groups(groups, rows.shape[:-1]).to(rows.device).clamp(min=ALONE + 1)
    if rows.ndim == 1:
        rows, given, ids = rows[None], given[None], None if ids is None else ids[None]

    # Labels are judged where they are, so that no float64 reaches a device that lacks it.
    faults = torch.stack([_fractional(given), _outside(given, layout.classes, ignored)]).flatten(1).any(1)
    if layout.ignore_index is None:
        whole = given.long().to(rows.device)
    else:
        whole = cell_labels(given, rows, layout.classes, ignored)
    labelled = whole != IGNORED_LABEL
    unusable = _unusable(rows, layout.dtype) & labelled
    counts = [block.sum() for block in labelled.split(_block_size(rows))]
    verdict = torch.stack([*faults.to(rows.device).long(), unusable.sum(), *counts]).tolist()
    if verdict[0] or verdict[1]:
        raise _label_error(given, layout, ignored)
    if verdict[2]:
        raise _unusable_error(rows, unusable)
    return Checked(rows, whole, ids, verdict[3:])


def require_finite(rows: Tensor, dtype: torch.dtype) -> None:
    """Raise unless every row of [N, ..., p] is finite."""
    unusable = _unusable(rows, dtype)
    if unusable.any():
        raise _unusable_error(rows, unusable)


def _block_size(rows: Tensor) -> int:
    return row_blocks(max(rows.shape[1:].numel(), 1))


def _fractional(labels: Tensor) -> Tensor:
    return (
        labels != labels.trunc() if labels.is_floating_point() else torch.zeros_like(labels, dtype=torch.bool)
    )


def _outside(labels: Tensor, classes: int, ignored: int) -> Tensor:
    whole = labels if labels.dtype in (torch.int32, torch.float32, torch.float64) else labels.long()
    return ((whole < 0) | (whole >= classes)) & (whole != ignored)


def _label_error(labels: Tensor, layout: Layout, ignored: int) -> ValueError:
    flat, is_mask = labels.flatten(), layout.ignore_index is not None
    fractional = _fractional(flat)
    first = _first(fractional if fractional.any() else _outside(flat, layout.classes, ignored))
    place = f"mask {first // labels[0].numel()}" if is_mask else f"row {first}"
    if fractional.any():
        return ValueError(
            f"Labels must be whole numbers, but {place} has {flat[first].item()}. Soft labels, as mixup "
            "makes them, cannot be used: pass each row's class index."
        )
    skip = f"set ignore_index={flat[first].item()}" if is_mask else f"label a row {IGNORED_LABEL}"
    return ValueError(
        f"Label {flat[first].item()} in {place} is out of range for num_classes={layout.classes}. Number "
        f"the classes from 0 to {layout.classes - 1}, raise num_classes, or {skip} to skip it."
    )


def _unusable(rows: Tensor, dtype: torch.dtype) -> Tensor:
    lengths = [block.to(dtype).norm(dim=-1) for block in rows.split(_block_size(rows))]
    return ~(torch.cat(lengths) < _LONGEST_ROW)


def _unusable_error(rows: Tensor, unusable: Tensor) -> ValueError:
    first = _first(unusable.flatten())
    too_large = bool(rows.flatten(0, -2)[first].isfinite().all())
    cause = f"values too large to square (near {_LONGEST_ROW:g})" if too_large else "NaN or infinity"
    return ValueError(
        f"The embeddings hold {cause} in {int(unusable.sum())} of {unusable.numel()} rows; the first is row "
        f"{first}. Drop or repair those rows, and check the backbone for overflow in half precision."
    )


def _first(mask: Tensor) -> int:
    return int(mask.int().argmax())
