"""A head's task: what it predicts, and so which inputs and labels it takes.

`Task` has one label per sample. Its subclasses override only what differs from that:

- `MaskTask` has a label for each position of a feature map.
- `TagTask` has any number of labels per sample.
- `AnomalyTask` has no labels.

The main method is `check`, which turns the user's arrays into a `Batch`. A wrong shape raises at once. A
wrong value does not, because reading it would need a host synchronization. The steps of `check` add each test
of values to a list of `Fault`s, as a mask of the wrong entries with a message. `checked` reads them together.

A `Batch` holds `Rows`, which are the embeddings x with their `Targets` and their groups. `Targets` are class
indices, with any weights and soft labels. A group is an id that dependent samples share, such as the views of
one image. The *statistics* are what a head collects from the batches, to be fitted on.

Axes: N samples with p features, K classes, and H by W positions of a map.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._common.hashing import content_ids
from .._common.labels import IGNORED_LABEL
from .._fit.moments import Targets
from .._fit.multilabel import accuracies_and_losses
from .._fit.multilabel_targets import as_soft_labels, from_soft_labels
from .._fit.sample_size import NO_GROUP
from .arrays import as_embeddings, as_maps, as_real_tensor, from_columns, refuse_images
from .batch import Batch, Fault, Rows, checked, require_finite
from .labels import TAGS_REMEDY, as_labels, as_tags
from .mask_mistakes import cause_of_wrong_values
from .masks import as_masks, class_areas, downsampled_masks
from .weights import per_sample

_WHITE = 255
_SUM_TOLERANCE = 0.02  # Probabilities may have been rounded to half precision, or to two decimals.
_MAX_PROBABILITY = 1 + 1e-4  # This allows for rounding.
_MIN_PROBABILITY = 1e-12  # Smaller ones become 0. That keeps denormal numbers, slow on CPUs, out of products.

TAGS_NEED_LABELS = "A multi-label head cannot use unlabeled samples. Fit it on the labeled ones alone."
ANOMALIES_NEED_NO_LABELS = (
    "An anomaly head treats all its samples as normal, so it has no use for unlabeled=, "
    "unlabeled_loader=, unlabeled_dataloader= or update_unlabeled. Pass normal samples as the main input."
)
# An anomaly head gives each sample a 64-bit id. Its upper 32 bits, which this mask selects, are a hash of the
# sample, by which a map's positions are kept or dropped together. Its lower 32 bits are the sample's group,
# which is taken modulo the prime to fit there.
SAMPLE_BITS = -(2**32)
_LARGEST_32_BIT_PRIME = 2**32 - 5


class Task:
    """One label per sample. A task knows the head's sizes and names, checks a batch, and measures logits."""

    class_axis = -1  # of the logits
    ignore_index = IGNORED_LABEL  # the label with which the user skips a sample
    is_multilabel = False
    has_labels = True
    metric_names: tuple[str, ...] = ("loss", "accuracy")
    _range_remedy = "Pass logits through softmax."  # for soft labels outside the range from 0 to 1
    absence_hint = ""  # why a class may have no samples although the user has labeled some

    def __init__(
        self, features: int, classes: int, dtype: torch.dtype, names: tuple[str, ...] | None
    ) -> None:
        self.features = features
        self.classes = classes
        self.dtype = dtype
        self.names = names

    @property
    def stored_classes(self) -> int:
        """The number of classes in the targets that `check` returns, and that statistics store."""
        return self.classes

    def embeddings(self, given: Any) -> Tensor:
        """The input as a tensor [..., features], without reading its values."""
        return as_embeddings(given, self.features)

    def arranged(self, values: Tensor, x: Tensor) -> Tensor:
        """Give results that were computed from `embeddings(x)` the layout of x. Only maps need a change."""
        return values

    def labels(self, given: Any) -> Tensor:
        """The labels as a tensor of any shape, with indices in the place of names."""
        return as_labels(given, self.names)

    def check(self, embeddings: Any, labels: Any, groups: Any = None, weights: Any = None) -> Batch:
        """Check one batch, synchronizing with the host once."""
        x = self.embeddings(embeddings).detach()
        faults: list[Fault] = []
        targets = self._targets(x, self.labels(labels), weights, faults)
        rows = Rows(x, targets, self._groups(x, groups))
        if x.ndim == 1:  # a single sample without a batch axis
            rows = rows.mapped(lambda values: values[None])
        return checked(rows, self.dtype, faults)

    def check_unlabeled(self, embeddings: Any) -> Batch:
        """Check a batch of samples without labels, which may be empty."""
        is_empty_list = isinstance(embeddings, list | tuple) and not embeddings
        if is_empty_list or getattr(embeddings, "shape", None) == (0,):
            return Batch.unlabeled(torch.empty(0, self.features))
        try:
            x = torch.atleast_2d(self.embeddings(embeddings).detach())
            require_finite(x, self.dtype)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the unlabeled samples: {error}") from None
        return Batch.unlabeled(x)

    def metrics(self, logits: Tensor, targets: Targets) -> list[tuple[Tensor, Tensor]]:
        """For each of the `metric_names`, two tensors [N]. The metric is the ratio of their weighted sums."""
        losses = -targets.log_likelihood(logits.log_softmax(1))
        ones = torch.ones_like(losses)
        is_correct = logits.argmax(1) == targets.labels
        return [(losses, ones), (ones * is_correct, ones)]

    def _groups(self, x: Tensor, given: Any) -> Tensor | None:
        """A group id for each sample of x [..., p], or None."""
        if given is None:
            return None
        ids = per_sample(given, "groups", x.shape[:-1]).long().to(x.device)
        return ids.clamp(min=NO_GROUP + 1)  # The lowest integer is reserved for samples without a group.

    def _targets(self, x: Tensor, given: Tensor, weights: Any, faults: list[Fault]) -> Targets:
        """The targets of x [..., p]. What may be wrong with their values is added to `faults`."""
        leading = x.shape[:-1]
        has_value_per_sample = given.shape in (leading, (*leading, 1))
        has_value_per_class = given.shape == (*leading, self.classes)
        # Only a multi-label head can have a single class. A sample's one value is then its probability.
        if has_value_per_class or (has_value_per_sample and self.classes == 1):
            targets = self._from_probabilities(given.reshape(*leading, self.classes), faults)
        elif has_value_per_sample:
            targets = self._from_indices(given.reshape(leading), faults)
        else:
            raise _shape_error(list(given.shape), list(x.shape), self.classes)
        # The values were checked and cast on their own device, as x's device may lack float64.
        targets = targets.mapped(lambda values: values.to(x.device))
        return self._weighted(targets, weights, faults)

    def _from_indices(self, given: Tensor, faults: list[Fault]) -> Targets:
        """The targets from class indices [...], which may be floats if they are whole numbers."""
        if not given.is_floating_point():
            given = given.long()
        labels = given.long()
        is_skipped = given == self.ignore_index
        is_no_class = (given < 0) | (given >= self.classes) | (given != labels)
        faults.append(Fault(is_no_class & ~is_skipped, partial(self._wrong_label_message, given)))
        return Targets(labels.masked_fill(is_skipped, IGNORED_LABEL), self.classes)

    def _wrong_label_message(self, given: Tensor, index: int) -> str:
        """The message for the label at this flat index, which is no class."""
        label = given.flatten()[index].item()
        place = self._place(index, given)
        if cause := self._likely_cause(given):
            return f"{place.capitalize()} has the label {label:g}. {cause}"
        if label % 1 != 0:
            return (
                f"Labels must be whole numbers, but {place} has {label}. Pass class indices, or soft labels "
                f"as one row of {self.classes} probabilities per sample."
            )
        return (
            f"Label {label} in {place} is out of range for num_classes={self.classes}. Number the classes "
            f"from 0 to {self.classes - 1}, raise num_classes, or {self._skip_remedy(label)} to skip it."
        )

    def _from_probabilities(self, given: Tensor, faults: list[Fault]) -> Targets:
        """The targets from soft labels [..., K], which are rescaled to sum to exactly 1."""
        values, is_skipped = self._within_0_and_1(given, faults)
        sums = values.sum(-1)

        def message(index: int) -> str:
            return (
                f"Soft labels must sum to 1, but those of {self._place(index, given)} sum to "
                f"{sums.flatten()[index]:.4g}. For multi-label targets, use SpikedQDAMultilabelHead."
            )

        has_wrong_sum = (sums - 1).abs() > _SUM_TOLERANCE
        faults.append(Fault(has_wrong_sum & ~is_skipped, message))
        values = torch.threshold(values / sums[..., None], _MIN_PROBABILITY, 0)
        labels = values.argmax(-1).masked_fill(is_skipped, IGNORED_LABEL)
        return Targets(labels, self.classes, probabilities=values)

    def _within_0_and_1(self, given: Tensor, faults: list[Fault]) -> tuple[Tensor, Tensor]:
        """Add a fault for values [..., K] outside the range from 0 to 1.

        Returns the values in the task's dtype, and a mask [...] of the samples to skip.
        """

        def message(index: int) -> str:
            return f"The labels of {self._place(index, given)} are not all from 0 to 1. {self._range_remedy}"

        values = given.to(self.dtype)
        is_skipped = (values == self.ignore_index).all(-1)
        is_inside = ((values >= 0) & (values <= _MAX_PROBABILITY)).all(-1)
        faults.append(Fault(~(is_inside | is_skipped), message))
        return values, is_skipped

    def _weighted(self, targets: Targets, given: Any, faults: list[Fault]) -> Targets:
        """The targets with weights. A sample of weight 0 is skipped."""
        if given is None:
            return targets
        labels = targets.labels
        weights = per_sample(given, "sample_weight", labels.shape).to(self.dtype).to(labels.device)

        def message(index: int) -> str:
            return (
                f"sample_weight must be finite and not negative, but entry {index} is "
                f"{weights.flatten()[index]:g}. Give a sample the weight 0 to leave it out."
            )

        faults.append(Fault(~(weights.isfinite() & (weights >= 0)), message))
        return targets._replace(labels=labels.masked_fill(weights == 0, IGNORED_LABEL), weights=weights)

    def _place(self, index: int, given: Tensor) -> str:
        """What a message calls the owner of the label at this flat index."""
        return f"sample {index}"

    def _likely_cause(self, labels: Tensor) -> str | None:
        """For labels that are refused: a common mistake that explains all of them, and its remedy."""
        return None

    def _skip_remedy(self, label: float) -> str:
        """How a message tells the user to skip the samples that have this label."""
        return f"label a sample {IGNORED_LABEL}"


class MaskTask(Task):
    """A label for each position of a feature map, from masks of the same or a finer resolution."""

    class_axis = -3

    @property
    def absence_hint(self) -> str:  # type: ignore[override]
        hint = (
            " A position takes the commonest label of its pixels, so a class that is thinner than a position "
            "is outvoted. Use finer maps, as from MultiLayerMaps with a smaller stride."
        )
        if self.ignore_index == _WHITE:
            hint += " If the masks are black and white, pass masks > 0 and leave out ignore_index=255."
        return hint

    def embeddings(self, given: Any) -> Tensor:
        return as_maps(given, self.features)

    def arranged(self, values: Tensor, x: Tensor) -> Tensor:
        if values.ndim == 4:  # from [N, H, W, K] to [N, K, H, W]
            values = values.permute(0, 3, 1, 2).contiguous()
        is_single_map = x.ndim == 3
        return values[0] if is_single_map else values

    def check(self, embeddings: Any, labels: Any, groups: Any = None, weights: Any = None) -> Batch:
        """Check the batch, and add its `areas`: how many positions each class's pixels would fill.

        From those, the fit can warn of a class that is lost in downsampling the masks to the maps' size.
        """
        batch = super().check(embeddings, labels, groups, weights)
        # With weights per pixel, the user has chosen which classes win a position, and needs no warning.
        if getattr(weights, "ndim", 1) > 1:
            return batch
        pixel_labels = self.pixel_targets(batch.rows.x, labels).labels
        areas = class_areas(pixel_labels, batch.rows.targets.labels, self.classes)
        return batch._replace(areas=areas)

    def pixel_targets(self, x: Tensor, labels: Any) -> Targets:
        """The targets [N, height, width] of the masks themselves, which must have passed `check`."""
        return self._targets_of_pixels(x, self.labels(labels), faults=[])

    def _targets_of_pixels(self, x: Tensor, given: Tensor, faults: list[Fault]) -> Targets:
        masks = as_masks(given, x.shape, self.classes, self.ignore_index)
        if masks.ndim == 4:  # [N, height, width, K]
            targets = self._from_probabilities(masks, faults)
        else:
            targets = self._from_indices(masks, faults)
        return targets.mapped(lambda values: values.to(x.device))

    def _groups(self, x: Tensor, given: Any) -> Tensor | None:
        """Without groups from the user, the positions of each map form one group, whose id is its hash."""
        return super()._groups(x, content_ids(x) if given is None else given)

    def _targets(self, x: Tensor, given: Tensor, weights: Any, faults: list[Fault]) -> Targets:
        """The targets [N, H, W] of maps x [N, H, W, p]. Weights of pixels are downsampled with the masks."""
        pixels = self._targets_of_pixels(x, given, faults)
        map_size = x.shape[1:3]
        if getattr(weights, "ndim", 0) == 4 and weights.shape[1] == 1:  # [N, 1, height, width]
            weights = weights[:, 0]
        has_weight_per_pixel = getattr(weights, "shape", None) == pixels.labels.shape
        if has_weight_per_pixel:
            return downsampled_masks(self._weighted(pixels, weights, faults), map_size)
        return self._weighted(downsampled_masks(pixels, map_size), weights, faults)

    def _place(self, index: int, given: Tensor) -> str:
        return f"mask {index // given.shape[1:3].numel()}"

    def _likely_cause(self, labels: Tensor) -> str | None:
        return cause_of_wrong_values(labels, self.classes, self.ignore_index)

    def _skip_remedy(self, label: float) -> str:
        return f"set ignore_index={label}"


class TagTask(Task):
    """Any number of labels per sample, given as K values from 0 to 1.

    Statistics can only store a distribution over classes. So `as_soft_labels` scales the K values down, and
    adds one more class that takes the rest of the probability.
    """

    is_multilabel = True
    metric_names = ("loss", "accuracy", "f1")
    _range_remedy = TAGS_REMEDY

    @property
    def stored_classes(self) -> int:
        return self.classes + 1

    def labels(self, given: Any) -> Tensor:
        return as_tags(given, self.names)

    def check_unlabeled(self, embeddings: Any) -> Batch:
        raise ValueError(TAGS_NEED_LABELS)

    def metrics(self, logits: Tensor, targets: Targets) -> list[tuple[Tensor, Tensor]]:
        truth = from_soft_labels(targets.dense(logits))
        accuracies, losses = accuracies_and_losses(logits, truth)
        predicted = (logits > 0).to(logits)
        actual = truth > 0.5
        ones = torch.ones_like(losses)
        # F1 is twice the true positives, divided by the predicted and the actual positives together.
        f1_numerators = 2 * (predicted * actual).sum(1)
        f1_denominators = (predicted + actual).sum(1)
        return [(losses, ones), (accuracies, ones), (f1_numerators, f1_denominators)]

    def _from_indices(self, given: Tensor, faults: list[Fault]) -> Targets:
        raise ValueError(
            f"A multi-label head needs targets of shape {[*given.shape, self.classes]} that hold 0 and 1, "
            f"got {list(given.shape)}. {TAGS_REMEDY} For one class index per sample, use SpikedQDAHead."
        )

    def _from_probabilities(self, given: Tensor, faults: list[Fault]) -> Targets:
        values, is_skipped = self._within_0_and_1(given, faults)
        # The tags are in the probabilities. Each sample that is not skipped gets the extra class as its class
        # index, which is right on its own only for a sample without tags.
        extra_class = self.classes
        labels = torch.where(is_skipped, IGNORED_LABEL, extra_class)
        return Targets(labels, self.stored_classes, probabilities=as_soft_labels(values.clamp(0, 1)))


class AnomalyTask(Task):
    """Normal samples without labels, each an embedding or a whole map. Statistics store them as one class."""

    has_labels = False

    def embeddings(self, given: Any) -> Tensor:
        """[N, H, W, features] for maps, and otherwise [N, features] or [features]."""
        x = as_real_tensor(from_columns(given, self.features))
        if x.ndim == 3:
            raise ValueError(
                f"Expected embeddings [N, {self.features}] or maps [N, {self.features}, H, W], got "
                f"{list(x.shape)}. For one map, pass x[None]. For tokens [N, T, {self.features}], pass "
                "x.mT[..., None]."
            )
        if x.ndim < 3:
            return as_embeddings(x, self.features)
        if 0 in x.shape[2:]:
            raise ValueError(f"The maps of shape {list(x.shape)} have no positions. Use larger pictures.")
        return as_maps(x, self.features)

    def check(self, embeddings: Any, labels: Any = None, groups: Any = None, weights: Any = None) -> Batch:
        if weights is not None:
            raise ValueError(
                "An anomaly head cannot use sample_weight. Leave it out, and drop the samples of weight 0."
            )
        x = torch.atleast_2d(self.embeddings(embeddings).detach())
        targets = Targets(labels=x.new_zeros(x.shape[:-1], dtype=torch.int64), classes=1)
        rows = Rows(x, targets, self._groups(x, groups))
        return checked(rows, self.dtype, faults=[])

    def check_unlabeled(self, embeddings: Any) -> Batch:
        raise ValueError(ANOMALIES_NEED_NO_LABELS)

    def _groups(self, x: Tensor, given: Any) -> Tensor:
        """Ids that tell both the sample and the group of each position. See `SAMPLE_BITS`."""
        sample_hashes = content_ids(x)
        groups = sample_hashes  # Without groups from the user, each sample is a group of its own.
        if given is not None:
            groups = per_sample(given, "groups", x.shape[:1]).long().to(x.device)
        ids = (sample_hashes & SAMPLE_BITS) | (groups % _LARGEST_32_BIT_PRIME)
        return per_sample(ids, "groups", x.shape[:-1])


def task_from(
    features: int,
    classes: int,
    dtype: torch.dtype,
    ignore_index: int | None = None,
    multilabel: bool = False,
    names: tuple[str, ...] | None = None,
    has_labels: bool = True,
) -> Task:
    """The task that these settings describe. Only masks have an `ignore_index`."""
    if not has_labels:
        return AnomalyTask(features, classes, dtype, names)
    if multilabel:
        return TagTask(features, classes, dtype, names)
    if ignore_index is None:
        return Task(features, classes, dtype, names)
    task = MaskTask(features, classes, dtype, names)
    task.ignore_index = ignore_index
    return task


def _shape_error(labels: list[int], embeddings: list[int], classes: int) -> ValueError:
    """The likeliest explanation of why labels of this shape do not fit embeddings of that shape."""
    leading = embeddings[:-1]
    if labels[:-1] == leading:
        return ValueError(
            f"Labels of shape {labels} have {labels[-1]} columns, but the head has {classes} outputs. Pass "
            "one column for each. For several labels per sample, sklearn's MultiLabelBinarizer makes them."
        )
    if len(leading) > 1:
        refuse_images(embeddings)
        return ValueError(
            f"The embeddings of shape {embeddings} are unpooled for labels of shape {labels}. Pool them to "
            "one vector per label, for example with x.mean(1) or x[:, 0] for tokens. For feature maps and "
            "masks, use SpikedQDAHead2d."
        )
    return ValueError(
        f"The lengths differ: {math.prod(leading)} embeddings and {math.prod(labels[:1])} labels, of shape "
        f"{labels}. Pass one label for each embedding."
    )
