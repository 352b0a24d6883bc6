"""Check a batch's values, and pair each sample with its label, weight and group."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.hashing import content_ids
from .._common.indexing import chunk_size, take, true_places
from .._fit.moments import Targets
from .._fit.multilabel import as_soft_labels
from .._fit.sample_size import NO_GROUP
from .arrays import as_embeddings, as_maps, refuse_images
from .labels import IGNORED_LABEL, as_labels
from .masks import as_masks, pooled_masks
from .weights import per_sample

_LONGEST = 1e15  # Sums of squares of embeddings shorter than this stay finite in float32.
_SUM_TOLERANCE = 0.02  # Probabilities may have been rounded to half precision, or to two decimals.

_Fault = tuple[Tensor, Callable[[int], str]]  # a mask of wrong entries, and the message for one of them


class Layout(NamedTuple):
    """How a head reads its input."""

    features: int
    classes: int
    dtype: torch.dtype
    ignore_index: int | None = None  # Given for a head on feature maps, whose labels are masks.
    multilabel: bool = False
    names: tuple[str, ...] | None = None

    @property
    def class_axis(self) -> int:
        """Where the logits have their classes."""
        return -1 if self.ignore_index is None else -3

    def embeddings(self, given: Any) -> Tensor:
        """The input as a tensor [..., features], without reading its values."""
        return (as_embeddings if self.ignore_index is None else as_maps)(given, self.features)

    def labels(self, given: Any) -> Tensor:
        return as_labels(given, self.names, self.multilabel)


class Batch(NamedTuple):
    """A batch whose labeled samples are all usable. Multi-label targets are held as by `as_soft_labels`."""

    x: Tensor  # [N, ..., p], perhaps a view of the input
    labels: Tensor  # [N, ...], int64, with -100 for a sample to skip
    classes: int
    weights: Tensor | None  # [N, ...]
    probabilities: Tensor | None  # [N, ..., K]
    groups: Tensor | None  # [N, ...]
    labeled: list[int]  # how many samples of each chunk are not skipped

    @property
    def total(self) -> int:
        return sum(self.labeled)

    def whole(self) -> "Batch":
        """For a batch with no sample to skip."""
        return self._replace(labeled=[chunk.numel() for chunk in self.labels.split(_chunk_size(self.x))])

    def first(self, count: int) -> "Batch":
        """The batch with all but the first entries of its first axis skipped."""
        labels = self.labels.clone()
        labels[count:] = IGNORED_LABEL
        return self._replace(
            labels=labels, labeled=[int((chunk >= 0).sum()) for chunk in labels.split(_chunk_size(self.x))]
        )

    def chunks(self) -> Iterator[tuple[Tensor, Targets, Tensor | None]]:
        """The labeled samples [n, p], their targets and their groups, a few at a time."""
        size = _chunk_size(self.x)
        last = self.labels.ndim - 1
        for number, count in enumerate(self.labeled):
            x, labels, weights, probabilities, groups = (
                None if values is None else values[number * size : (number + 1) * size].flatten(0, last)
                for values in (self.x, self.labels, self.weights, self.probabilities, self.groups)
            )
            assert x is not None and labels is not None  # noqa: PT018
            index = slice(None) if count == len(x) else true_places(labels != IGNORED_LABEL, count)
            if count:
                targets = Targets(labels, self.classes, weights, probabilities).part(index)
                yield take(x, index), targets, None if groups is None else take(groups, index)


def check_batch(embeddings: Any, labels: Any, groups: Any, weights: Any, layout: Layout) -> Batch:
    """Check one batch, synchronizing with the host once."""
    x = layout.embeddings(embeddings).detach()
    given = layout.labels(labels)
    is_map = layout.ignore_index is not None
    given = as_masks(given, x.shape, layout.classes) if is_map else _shaped(given, x.shape, layout)
    pixels = given.shape[: x.ndim - 1]
    if is_map and groups is None:  # The positions of a map belong together.
        groups = content_ids(x)
    ids = None
    if groups is not None:
        ids = per_sample(groups, "groups", x.shape[:-1]).long().to(x.device).clamp(min=NO_GROUP + 1)

    # Values are judged where they are, so that no float64 reaches a device that lacks it.
    faults: list[_Fault] = []
    whole, soft, of_positions = *_targets(given, len(pixels) < given.ndim, layout, faults), False
    whole = whole.to(x.device)
    soft = None if soft is None else soft.to(x.device)
    if weights is not None:
        of_positions = (
            is_map and tuple(getattr(weights, "shape", ())) != tuple(pixels) and not _has_channel(weights)
        )
        weights = _weights(
            weights[:, 0] if is_map and _has_channel(weights) else weights,
            x.shape[:-1] if of_positions else pixels,
            layout,
            faults,
        ).to(x.device)
    if is_map:
        whole = whole if weights is None or of_positions else whole.masked_fill(weights == 0, IGNORED_LABEL)
        whole, soft, pooled = pooled_masks(
            whole, soft, None if of_positions else weights, x.shape[1:3], layout.classes
        )
        weights = weights if of_positions else pooled
    whole = whole if weights is None else whole.masked_fill(weights == 0, IGNORED_LABEL)
    if x.ndim == 1:
        x = x[None]
        whole = whole[None]
        weights, soft, ids = (None if v is None else v[None] for v in (weights, soft, ids))

    labeled = whole != IGNORED_LABEL
    faults.append(_non_finite(x, layout.dtype, labeled))
    is_soft = labeled.new_zeros(()) if soft is None else ((soft.amax(-1) < 1) & labeled).any()
    flags = [mask.any().to(x.device).long() for mask, _ in faults]
    block_counts = [chunk.sum() for chunk in labeled.split(_chunk_size(x))]
    verdict = torch.stack([*flags, is_soft.long(), *block_counts]).tolist()
    for fault, is_wrong in zip(faults, verdict, strict=False):
        if is_wrong:
            raise _error(fault)
    soft = soft if layout.multilabel or verdict[len(faults)] else None
    return Batch(x, whole, layout.classes + layout.multilabel, weights, soft, ids, verdict[len(faults) + 1 :])


def check_unlabeled(embeddings: Any, layout: Layout) -> Batch:
    """Unlabeled samples, as a batch of one class."""
    try:
        if getattr(embeddings, "shape", None) == (0,) or (
            isinstance(embeddings, list | tuple) and not embeddings
        ):
            embeddings = torch.empty(0, layout.features)
            layout = layout._replace(ignore_index=None)
        x = torch.atleast_2d(layout.embeddings(embeddings).detach())
        require_finite(x, layout.dtype)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the unlabeled samples: {error}") from None
    labels = torch.zeros(x.shape[:-1], dtype=torch.int64, device=x.device)
    return Batch(x, labels, 1, None, None, None, []).whole()


def require_finite(x: Tensor, dtype: torch.dtype) -> None:
    """Raise unless every sample of [N, ..., p] is finite."""
    if (fault := _non_finite(x, dtype, True))[0].any():
        raise _error(fault)


def _shaped(given: Tensor, shape: torch.Size, layout: Layout) -> Tensor:
    """Indices [...] or targets [..., K], for samples of shape [..., p]."""
    leading = shape[:-1]
    classes = layout.classes
    is_indices = given.shape in (leading, (*leading, 1))
    if given.shape == (*leading, classes) or (is_indices and classes == 1):
        return given.reshape(*leading, classes)
    if is_indices and layout.multilabel:
        raise ValueError(
            f"A multi-label head needs targets of shape {[*leading, classes]} that hold 0 and 1, got "
            f"{list(given.shape)}. For one class index per sample, use SpikedQDAHead."
        )
    if is_indices:
        return given.reshape(leading)
    if given.shape[:-1] == leading:
        raise ValueError(
            f"Labels of shape {list(given.shape)} have {given.shape[-1]} columns, but the head has {classes} "
            "outputs. Pass one column for each."
        )
    if len(leading) > 1:
        refuse_images(shape)
        raise ValueError(
            f"The embeddings of shape {list(shape)} are unpooled for labels of shape {list(given.shape)}. "
            "Pool them to one vector per label, for example with x.mean(1) or x[:, 0] for tokens. For "
            "feature maps and masks, use SpikedQDAHead2d."
        )
    raise ValueError(
        f"The lengths differ: {leading.numel()} embeddings and {given.shape[:1].numel()} labels, of shape "
        f"{list(given.shape)}. Pass one label for each embedding."
    )


def _targets(
    given: Tensor, is_dense: bool, layout: Layout, faults: list[_Fault]
) -> tuple[Tensor, Tensor | None]:
    """Class indices, with -100 to skip, and any probabilities. What may be wrong is added to `faults`."""
    classes = layout.classes
    is_mask = layout.ignore_index is not None
    ignored = IGNORED_LABEL if layout.ignore_index is None else layout.ignore_index

    def place(index: int) -> str:
        return f"mask {index // given.shape[1:3].numel()}" if is_mask else f"sample {index}"

    if not is_dense:
        flat = given.flatten() if given.is_floating_point() else given.flatten().long()

        def wrong_index(i: int) -> str:
            label = flat[i].item()
            if label % 1:
                return (
                    f"Labels must be whole numbers, but {place(i)} has {label}. Pass class indices, or soft "
                    f"labels as one row of {classes} probabilities per sample."
                )
            skip = f"set ignore_index={label}" if is_mask else f"label a sample {IGNORED_LABEL}"
            return (
                f"Label {label} in {place(i)} is out of range for num_classes={classes}. Number the classes "
                f"from 0 to {classes - 1}, raise num_classes, or {skip} to skip it."
            )

        wrong = ((flat < 0) | (flat >= classes)) & (flat != ignored)
        faults.append((wrong | (flat != flat.trunc()) if flat.is_floating_point() else wrong, wrong_index))
        return flat.long().masked_fill(flat == ignored, IGNORED_LABEL).view(given.shape), None
    values = given.to(layout.dtype)
    skipped = (values == ignored).all(-1)
    sums = values.sum(-1)
    outside = ~((values >= 0) & (values <= 1 + 1e-4)).all(-1) & ~skipped
    remedy = "Class indices are for SpikedQDAHead." if layout.multilabel else "Pass logits through softmax."
    faults.append((outside, lambda i: f"The labels of {place(i)} are not all from 0 to 1. {remedy}"))
    if layout.multilabel:
        return torch.where(skipped, IGNORED_LABEL, classes), as_soft_labels(values.clamp(0, 1))

    def wrong_sum(i: int) -> str:
        return (
            f"Soft labels must sum to 1, but those of {place(i)} sum to {sums.flatten()[i].item():.4g}. For "
            "multi-label targets, use SpikedQDAMultilabelHead."
        )

    faults.append((((sums - 1).abs() > _SUM_TOLERANCE) & ~skipped, wrong_sum))
    # The threshold keeps denormal numbers, which are slow on CPUs, out of the products.
    values = torch.threshold(values / sums[..., None], 1e-12, 0)
    return values.argmax(-1).masked_fill(skipped, IGNORED_LABEL), values


def _weights(given: Any, shape: torch.Size, layout: Layout, faults: list[_Fault]) -> Tensor:
    weights = per_sample(given, "sample_weight", shape).to(layout.dtype)

    def message(i: int) -> str:
        return (
            f"sample_weight must be finite and not negative, but entry {i} is "
            f"{weights.flatten()[i].item():g}. Give a sample the weight 0 to leave it out."
        )

    faults.append((~(weights.isfinite() & (weights >= 0)), message))
    return weights


def _has_channel(weights: Any) -> bool:
    return getattr(weights, "ndim", 0) == 4 and weights.shape[1] == 1


def _non_finite(x: Tensor, dtype: torch.dtype, used: Tensor | bool) -> _Fault:
    norms = torch.cat([chunk.to(dtype).norm(dim=-1) for chunk in x.split(_chunk_size(x))])
    unusable = ~(norms < _LONGEST) & used

    def message(first: int) -> str:
        too_large = bool(x.flatten(0, -2)[first].isfinite().all())
        cause = f"values too large to square (near {_LONGEST:g})" if too_large else "NaN or infinity"
        return (
            f"The embeddings hold {cause} in {int(unusable.sum())} of {unusable.numel()} samples; the first "
            f"is sample {first}. Drop or repair those, and check the backbone for overflow in half precision."
        )

    return unusable, message


def _error(fault: _Fault) -> ValueError:
    return ValueError(fault[1](int(fault[0].flatten().int().argmax())))


def _chunk_size(x: Tensor) -> int:
    return chunk_size(x.shape[1:].numel())
