"""Everything that a `ClassStatistics` holds, as one value that can be saved, sent to a rank or merged.

A `ClassStatistics` collects the samples of a fit, and keeps as many as fit its memory budget, a number of
bytes. The others are *dropped*, and leave only sums: each class's weight and mean, and the scatter.

The receiver of the contents may order its classes differently. So a merge has two steps: `places_in` finds
each class's index in the receiver's task, and `relabeled` moves the classes to those indices. A `Task`
describes a head's problem: its kind of labels, its sizes and its class names.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._common.messages import listed
from .._inputs.batch import Rows
from .._inputs.task import Task
from .relabeling import REMOVED, relabel_classes, relabel_tags
from .store import Dropped


class Contents(NamedTuple):
    """The data of one `ClassStatistics`. The tensors are views of its own, and not copies."""

    task: Task
    normalize: bool  # whether the samples were scaled to length one
    rows: Rows  # the labeled samples that are kept: their embeddings `x`, and labels and weights in `targets`
    dropped: Dropped | None  # the sums of the labeled samples that did not fit the memory budget
    unlabeled: Tensor  # M unlabeled samples of p features, [M, p]

    def places_in(self, task: Task, normalize: bool) -> list[int]:
        """Each class's index in another task, or `REMOVED` for a class without samples that the task lacks.

        Classes are matched by name if both tasks have names, and otherwise by index. Raises ValueError unless
        the samples suit a head with that task and that `normalize`.
        """
        own = self.task
        if own.has_labels != task.has_labels:  # Only an anomaly head has no labels.
            raise ValueError(
                "An anomaly head and a classifier head cannot share statistics. Collect them with "
                "new_statistics() of a matching head."
            )
        if own.names and task.names:
            places = self._match_classes(own.names, task.names)
        else:
            places = self._match_classes(range(own.classes), range(task.classes))

        has_same_input = own.features == task.features and self.normalize == normalize
        # A single-label head may have more classes than the statistics. A multi-label head may not, because
        # it is unknown whether these samples have its other labels.
        lacks_labels = task.is_multilabel and len(set(places) - {REMOVED}) < task.classes
        if not has_same_input or own.is_multilabel != task.is_multilabel or lacks_labels:
            raise ValueError(
                f"These statistics are for {_described(own, self.normalize)}, which does not fit "
                f"{_described(task, normalize)}. Collect them with new_statistics() of a matching head."
            )
        return places

    def relabeled(self, places: list[int], task: Task) -> "Contents":
        """Move each class k to the index places[k] of another task, or remove it if that is `REMOVED`."""
        if places == list(range(task.classes)):
            return self
        new_indices = self.rows.targets.labels.new_tensor(places)
        relabel = relabel_tags if task.is_multilabel else relabel_classes
        rows, dropped = relabel(self.rows, self.dropped, new_indices, task.classes)
        return self._replace(task=task, rows=rows, dropped=dropped)

    def pieces(self, size: int) -> Iterator["Contents"]:
        """Split the contents into pieces of at most `size` labeled and `size` unlabeled samples.

        There is always at least one. The sums of any dropped samples come last, in a piece of their own.
        """
        for start in range(0, max(len(self.rows.x), len(self.unlabeled), 1), size):
            part = slice(start, start + size)
            yield self._replace(rows=self.rows.part(part), dropped=None, unlabeled=self.unlabeled[part])
        if self.dropped:
            yield self._replace(rows=self.rows.part(slice(0)), unlabeled=self.unlabeled[:0])

    def _match_classes(self, own_names: Sequence[Any], other_names: Sequence[Any]) -> list[int]:
        """The index of each own name among the other names. Raises if a class with samples has none."""
        place_of = {name: place for place, name in enumerate(other_names)}
        places = [place_of.get(name, REMOVED) for name in own_names]
        if REMOVED not in places:
            return places

        # A class may lack a place only if it has no samples, so sum each class's weight. Multi-label targets
        # are stored as soft labels with one extra class at the end, which `zip` cuts off.
        dropped_totals = self.dropped.totals if self.dropped else 0
        totals = self.rows.targets.totals(self.rows.x) + dropped_totals
        with_samples = [name for name, total in zip(own_names, totals.tolist(), strict=False) if total]
        if unknown := [name for name in with_samples if name not in place_of]:
            raise ValueError(
                f"These statistics hold the classes {listed(unknown)}, which are not among the head's. "
                "Add them to its class_names or num_classes, or call remove_class."
            )
        return places


def _described(task: Task, normalize: bool) -> str:
    """The arguments of a head with this task, for an error message."""
    if not task.has_labels:
        return f"in_features={task.features}, normalize={normalize}"
    outputs = "num_labels" if task.is_multilabel else "num_classes"
    return f"in_features={task.features}, {outputs}={task.classes}, normalize={normalize}"
