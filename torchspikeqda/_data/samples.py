"""The labeled and the unlabeled samples of one fit, within one memory budget."""

import copy

from torch import Tensor

from .._common.indexing import places_of
from .._common.precision import exact_arithmetic
from .._fit.duplicates import is_copy
from .._fit.multilabel import positives
from .._inputs.batch import Batch
from .._inputs.task import Task
from .anomaly_store import AnomalyStore
from .contents import Contents
from .store import Dropped, Store

DEFAULT_BUDGET = 2**30
_FEWEST_PER_CLASS = 4
_LEAST_AREA_SHARE = 0.25


class Samples:
    """A store of labeled samples and one of unlabeled ones. `ClassStatistics` is its public interface."""

    def __init__(self, task: Task, normalize: bool, budget: int) -> None:
        self.normalize = normalize
        self.budget = budget
        self.reset(task)

    def reset(self, task: Task) -> None:
        """Forget everything, and take batches for this task."""
        self.task = task
        self._expected_repeats = 0.0
        self._areas: Tensor | None = None  # the sum of the batches' areas. It is not saved or merged.
        soft = task.is_multilabel
        store_type = Store if task.has_labels else AnomalyStore
        self.labeled = store_type(task.features, task.stored_classes, task.dtype, self._capacity(soft), soft)
        self.forget_unlabeled()

    def forget_unlabeled(self) -> None:
        self.unlabeled = Store(self.task.features, 1, self.task.dtype, self._unlabeled_capacity(), soft=False)

    @property
    def contents(self) -> Contents:
        return Contents(
            self.task, self.normalize, self.labeled.rows, self.labeled.dropped, self.unlabeled.kept.x
        )

    @property
    def counts(self) -> Tensor:
        """As `ClassStatistics.counts`."""
        store = self.labeled
        if not self.task.is_multilabel:
            return store.counts
        totals = store.rows.targets.totals(store.kept.x)
        if store.dropped:
            totals += store.dropped.totals + store.dropped.set_aside_totals
        return positives(totals, store.counts)

    @property
    def expected_repeats(self) -> float:
        """The share of the labeled samples that must repeat an earlier one, given how they were drawn."""
        return self._expected_repeats

    def expect_repeats(self, share: float) -> None:
        """Note that this share of the samples so far are repeats. The fit warns if it finds too few."""
        self._expected_repeats = share

    def add(self, batch: Batch) -> None:
        self._add(batch, self.normalize)
        if batch.areas is not None:
            self._areas = (
                batch.areas if self._areas is None else self._areas + batch.areas.to(self._areas.device)
            )

    def outvoted_classes(self) -> list[int]:
        """The classes of the masks that have some positions, but far fewer than their pixels would fill."""
        if self._areas is None:
            return []
        counts = self.counts.cpu()
        return places_of((counts > 0) & (counts < _LEAST_AREA_SHARE * self._areas.cpu())).tolist()

    def add_unlabeled(self, batch: Batch) -> None:
        with exact_arithmetic(batch.rows.x.device):
            self.unlabeled.add(batch, self.normalize)

    def merge(self, contents: Contents, places: list[int] | None = None) -> "Samples":
        """Add other contents. `places` gives each of their classes' index here, or else they are matched."""
        places = places or contents.places_in(self.task, self.normalize)
        with exact_arithmetic(contents.rows.x.device):
            contents = contents.relabeled(places, self.task)
            self._add(Batch.whole(contents.rows), normalize=False, dropped=contents.dropped)
            self.unlabeled.add(Batch.unlabeled(contents.unlabeled))
        return self

    def empty(self) -> "Samples":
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
        places[label] = -1
        contents = self.contents
        unlabeled = contents.unlabeled
        kept = self.labeled.kept
        removed = kept.x[kept.labels == label].to(unlabeled)
        if len(unlabeled) and len(removed):
            # `is_copy` searches by length, which all normalized samples share, so center them first.
            center = unlabeled.mean(0)
            contents = contents._replace(unlabeled=unlabeled[~is_copy(unlabeled - center, removed - center)])
        return self.empty().merge(contents, places)

    def for_task(self, task: Task, normalize: bool) -> "Samples":
        """These samples, or a copy with a head's order of classes. Raises unless they can fit that head."""
        places = self.contents.places_in(task, normalize)
        if places == list(range(len(places))):
            return self
        return Samples(task, normalize, self.budget).merge(self.contents, places)

    def _add(self, batch: Batch, normalize: bool, dropped: Dropped | None = None) -> None:
        with exact_arithmetic(batch.rows.x.device):
            if batch.rows.targets.probabilities is not None and not self.labeled.soft:
                self.labeled = self.labeled.resized(self._capacity(soft=True), soft=True)
            self.labeled.add(batch, normalize)
            self.labeled.add_dropped(dropped)
            capacity = self._unlabeled_capacity()
            if capacity < self.unlabeled.capacity:
                self.unlabeled = self.unlabeled.resized(capacity, soft=False)

    def _capacity(self, soft: bool) -> int:
        """How many labeled samples fit the budget. Soft labels are stored too, and count towards it."""
        task = self.task
        width = task.features + task.stored_classes if soft else task.features
        return max(self.budget // (width * task.dtype.itemsize), _FEWEST_PER_CLASS * task.classes)

    def _unlabeled_capacity(self) -> int:
        """How many unlabeled samples fit beside the labeled ones. It falls in steps of 1/16 of the budget."""
        store = self.labeled
        free = 0 if store.dropped else 16 * (store.capacity - store.size) // store.capacity
        whole = self.budget // (self.task.features * self.task.dtype.itemsize)
        return max(whole * free // 16, 1)
