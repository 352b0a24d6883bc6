"""The labeled and the unlabeled samples of one fit, within one memory budget.

`Samples` does the work behind the public `ClassStatistics`. It has two `Store`s, each of which keeps samples
up to a capacity, and a subset of them after that. The labeled store may use the whole budget. The unlabeled
one gets what is left, so it shrinks as labeled samples arrive.

The budget is the number of bytes that the stored samples may take. A store's `kept` holds those samples,
whose embeddings are `kept.x`, and its `rows` gives them in the form of a batch. The labeled store's `dropped`
holds sums over the ones that it had no room for, or is None if there are none. `Contents` is all of this as
one value, which is how samples are copied and merged.

A multi-label head's K labels are called tags. They are stored as soft labels over K + 1 classes: each tag is
divided by a constant, and the extra class takes the rest of the probability.
A task's `stored_classes` counts that extra class, and its `classes` does not.

Samples are added under `exact_arithmetic`, which turns off autograd and all reduced precision.
"""

import copy

from torch import Tensor

from .._common.indexing import places_of
from .._common.precision import exact_arithmetic
from .._fit.duplicates import is_copy
from .._fit.multilabel_targets import positives
from .._inputs.batch import Batch
from .._inputs.task import Task
from .anomaly_store import AnomalyStore
from .contents import Contents
from .relabeling import REMOVED
from .store import Dropped, Store

DEFAULT_BUDGET = 2**30  # bytes
_MIN_CAPACITY_PER_CLASS = 4  # samples, however small the budget is
_BUDGET_STEPS = 16  # The unlabeled store shrinks by 1/16 of the budget at a time, as each step copies it.
_MIN_AREA_SHARE = 0.25  # A class of a mask is outvoted if it gets less than this share of its area.


class Samples:
    """The two stores, for batches of one `Task`: a head's kind of labels, its sizes and its class names."""

    def __init__(self, task: Task, normalize: bool, budget: int) -> None:
        self.normalize = normalize
        self.budget = budget
        self.reset(task)

    def reset(self, task: Task) -> None:
        """Forget everything, and take batches for this task."""
        self.task = task
        self._expected_repeats = 0.0
        # For segmentation masks, how many positions of the feature maps each class's pixels would fill. This
        # serves only `outvoted_classes`, and is not saved or merged.
        self._areas: Tensor | None = None
        soft = task.is_multilabel  # Tags are stored as soft labels.
        # Only an anomaly head has no labels. Its store keeps or drops each feature map as a whole.
        store_type = Store if task.has_labels else AnomalyStore
        capacity = self._labeled_capacity(soft)
        self.labeled = store_type(task.features, task.stored_classes, task.dtype, capacity, soft)
        self.forget_unlabeled()

    def forget_unlabeled(self) -> None:
        capacity = self._unlabeled_capacity()
        self.unlabeled = Store(
            self.task.features, classes=1, dtype=self.task.dtype, capacity=capacity, soft=False
        )

    @property
    def contents(self) -> Contents:
        return Contents(
            task=self.task,
            normalize=self.normalize,
            rows=self.labeled.rows,
            dropped=self.labeled.dropped,
            unlabeled=self.unlabeled.kept.x,
        )

    @property
    def counts(self) -> Tensor:
        """The samples seen in each class. For a multi-label head, each label's expected positives."""
        store = self.labeled
        if not self.task.is_multilabel:
            return store.counts
        # Sum the weight of each of the K + 1 classes. A store sums the outliers among its dropped samples
        # apart from the others, in `set_aside_totals`.
        totals = store.rows.targets.totals(store.kept.x)
        if store.dropped:
            totals += store.dropped.totals + store.dropped.set_aside_totals
        # Decode the weights into each tag's frequency, and multiply that by the number of samples.
        return positives(totals, store.counts)

    @property
    def expected_repeats(self) -> float:
        """The share of the labeled samples that should repeat an earlier one, given how they were drawn."""
        return self._expected_repeats

    def expect_repeats(self, share: float) -> None:
        """Note that this share of the samples so far are repeats, as from a loader that draws some twice.

        The fit merges repeats that are exact copies. If it finds far fewer than this share, the repeats must
        have been altered, as by augmentation. They then pass for independent samples and make the fit
        overconfident, so it warns.
        """
        self._expected_repeats = share

    def add(self, batch: Batch) -> None:
        self._add_labeled(batch, self.normalize)
        if batch.areas is None:
            return
        if self._areas is None:
            self._areas = batch.areas
        else:
            self._areas = self._areas + batch.areas.to(self._areas.device)

    def outvoted_classes(self) -> list[int]:
        """The classes of the masks that have some positions, but far fewer than their pixels would fill.

        A position of a feature map takes the commonest label of its pixels, so thin classes lose positions.
        """
        if self._areas is None:
            return []
        counts = self.counts.cpu()
        is_outvoted = (counts > 0) & (counts < _MIN_AREA_SHARE * self._areas.cpu())
        return places_of(is_outvoted).tolist()

    def add_unlabeled(self, batch: Batch) -> None:
        with exact_arithmetic(batch.rows.x.device):
            self.unlabeled.add(batch, self.normalize)

    def merge(self, contents: Contents, places: list[int] | None = None) -> "Samples":
        """Add the contents of other statistics, whose samples are already normalized if they should be.

        Their class k becomes class `places[k]` here. By default, classes are matched by name or by index.
        """
        places = places or contents.places_in(self.task, self.normalize)
        with exact_arithmetic(contents.rows.x.device):
            contents = contents.relabeled(places, self.task)
            self._add_labeled(Batch.whole(contents.rows), normalize=False, dropped=contents.dropped)
            self.unlabeled.add(Batch.unlabeled(contents.unlabeled))
        return self

    def empty(self) -> "Samples":
        """An object with the same task and budget, and no samples."""
        other = copy.copy(self)
        other.reset(self.task)
        return other

    def copy(self) -> "Samples":
        other = self.empty().merge(self.contents)
        other.expect_repeats(self.expected_repeats)
        return other

    def without_class(self, label: int) -> "Samples":
        """A copy without one class, and without any copies of its samples among the unlabeled ones."""
        places = list(range(self.task.classes))
        places[label] = REMOVED
        contents = self.contents
        unlabeled = contents.unlabeled
        kept = self.labeled.kept
        removed = kept.x[kept.labels == label].to(unlabeled)
        if len(unlabeled) and len(removed):
            # `is_copy` compares only vectors of nearly the same length. Normalized samples all have length
            # one, so center them first to make their lengths differ.
            center = unlabeled.mean(0)
            is_removed = is_copy(unlabeled - center, removed - center)
            contents = contents._replace(unlabeled=unlabeled[~is_removed])
        return self.empty().merge(contents, places)

    def for_task(self, task: Task, normalize: bool) -> "Samples":
        """These samples, or a copy in the order of a head's classes. Raises unless they suit that head."""
        places = self.contents.places_in(task, normalize)
        if places == list(range(len(places))):
            return self
        return Samples(task, normalize, self.budget).merge(self.contents, places)

    def _add_labeled(self, batch: Batch, normalize: bool, dropped: Dropped | None = None) -> None:
        """Add to the labeled store, and shrink the unlabeled one to what is left of the budget."""
        with exact_arithmetic(batch.rows.x.device):
            has_soft_labels = batch.rows.targets.probabilities is not None
            if has_soft_labels and not self.labeled.soft:
                self.labeled = self.labeled.resized(self._labeled_capacity(soft=True), soft=True)
            self.labeled.add(batch, normalize)
            self.labeled.add_dropped(dropped)
            capacity = self._unlabeled_capacity()
            if capacity < self.unlabeled.capacity:
                self.unlabeled = self.unlabeled.resized(capacity, soft=False)

    def _labeled_capacity(self, soft: bool) -> int:
        """How many labeled samples fit the budget. Soft labels are stored too, and count towards it."""
        task = self.task
        width = task.features + task.stored_classes if soft else task.features
        return max(self.budget // (width * task.dtype.itemsize), _MIN_CAPACITY_PER_CLASS * task.classes)

    def _unlabeled_capacity(self) -> int:
        """How many unlabeled samples fit beside the labeled ones. It is at least 1."""
        labeled = self.labeled
        if labeled.dropped:  # The labeled samples have already passed the budget.
            return 1
        # The free share of the budget, in sixteenths and rounded down.
        free_steps = _BUDGET_STEPS * (labeled.capacity - labeled.size) // labeled.capacity
        whole_capacity = self.budget // (self.task.features * self.task.dtype.itemsize)
        return max(whole_capacity * free_steps // _BUDGET_STEPS, 1)
