"""All that statistics hold, as views of their tensors, and how their classes are reordered or removed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import divide, places_of, shares_of
from .._common.messages import listed
from .._fit.moments import Targets
from .._fit.multilabel import as_soft_labels, from_soft_labels, target_divisor
from .._inputs.batch import Rows
from .._inputs.task import Task
from .store import Dropped


class Contents(NamedTuple):
    task: Task
    normalize: bool
    rows: Rows  # the labeled samples that are kept
    dropped: Dropped | None
    unlabeled: Tensor  # the unlabeled samples, [M, p]

    def pieces(self, size: int) -> Iterator["Contents"]:
        """Contents of at most `size` samples of each kind, that add up to these."""
        for start in range(0, max(len(self.rows.x), len(self.unlabeled), 1), size):
            part = slice(start, start + size)
            yield self._replace(rows=self.rows.part(part), dropped=None, unlabeled=self.unlabeled[part])
        if self.dropped:
            yield self._replace(rows=self.rows.part(slice(0)), unlabeled=self.unlabeled[:0])

    def places_in(self, task: Task, normalize: bool) -> list[int]:
        """Each class's index in another task, or -1 for a class without samples that the task lacks.

        Raises unless the samples suit that task.
        """
        own = self.task
        if own.has_labels != task.has_labels:
            raise ValueError(
                "An anomaly head and a classifier head cannot share statistics. Collect them with "
                "new_statistics() of a matching head."
            )
        if own.names and task.names:
            places = self._places(own.names, task.names)
        else:
            places = self._places(range(own.classes), range(task.classes))
        has_same_input = own.features == task.features and self.normalize == normalize
        # The samples say nothing about a new label of a multi-label head.
        lacks_labels = task.is_multilabel and len(set(places) - {-1}) < task.classes
        if not has_same_input or own.is_multilabel != task.is_multilabel or lacks_labels:
            raise ValueError(
                f"These statistics are for {_described(own, self.normalize)}, which does not fit "
                f"{_described(task, normalize)}. Collect them with new_statistics() of a matching head."
            )
        return places

    def relabeled(self, places: list[int], task: Task) -> "Contents":
        """The contents with class k as another task's class places[k], or without it where that is -1."""
        if places == list(range(task.classes)):
            return self
        index = self.rows.targets.labels.new_tensor(places)
        relabel = _relabeled_tags if task.is_multilabel else _relabeled_classes
        rows, dropped = relabel(self.rows, self.dropped, index, task.classes)
        return self._replace(task=task, rows=rows, dropped=dropped)

    def _places(self, own: Sequence[Any], names: Sequence[Any]) -> list[int]:
        """Classes are told apart by their names, or else by their indices."""
        known = {name: place for place, name in enumerate(names)}
        places = [known.get(name, -1) for name in own]
        if min(places) < 0:
            totals = self.rows.targets.totals(self.rows.x) + (self.dropped.totals if self.dropped else 0)
            held = [name for name, total in zip(own, totals.tolist(), strict=False) if total]
            if unknown := [name for name in held if name not in known]:
                raise ValueError(
                    f"These statistics hold the classes {listed(unknown)}, which are not among the head's. "
                    "Add them to its class_names or num_classes, or call remove_class."
                )
        return places


def _described(task: Task, normalize: bool) -> str:
    if not task.has_labels:
        return f"in_features={task.features}, normalize={normalize}"
    outputs = "num_labels" if task.is_multilabel else "num_classes"
    return f"in_features={task.features}, {outputs}={task.classes}, normalize={normalize}"


def _moved(values: Tensor, index: Tensor, classes: int) -> Tensor:
    """Values [K, ...] at their new class indices. Those with index -1 go to an extra row that is cut off."""
    moved = values.new_zeros(classes + 1, *values.shape[1:])
    return moved.index_put_((index,), values)[:-1]


def _relabeled_classes(
    rows: Rows, dropped: Dropped | None, index: Tensor, classes: int
) -> tuple[Rows, Dropped | None]:
    """Reorder the classes. A removed class loses its samples, and its share of other soft labels."""
    stays = index[rows.targets.labels] >= 0
    if not stays.all():
        rows = rows.part(places_of(stays))
    targets = rows.targets._replace(labels=index[rows.targets.labels], classes=classes)
    if targets.probabilities is not None:
        soft = _moved(targets.probabilities.T, index, classes).T
        left = 1 - targets.probabilities[:, index < 0].sum(1)
        targets = targets._replace(
            weights=targets.sample_weights(left) * left, probabilities=soft / left[:, None]
        )
    if dropped:  # The within-class covariance stays as it is.
        share = shares_of(dropped.totals)[index >= 0].sum()
        per_class = dropped._asdict()
        scatter = per_class.pop("scatter") * share
        moved = {name: _moved(values, index, classes) for name, values in per_class.items()}
        dropped = Dropped(**moved, scatter=scatter)
    return rows._replace(targets=targets), dropped


def _relabeled_tags(
    rows: Rows, dropped: Dropped | None, index: Tensor, labels: int
) -> tuple[Rows, Dropped | None]:
    """Reorder a multi-label head's labels. A removed label is taken off the samples, which all stay."""

    def relabeled(shares: Tensor) -> Tensor:
        """Anything linear in the soft labels, from [K + 1, ...] to the new classes."""
        tags = _moved(shares[:-1], index, labels) * (target_divisor(len(index)) / target_divisor(labels))
        return torch.cat([tags, (shares.sum(0) - tags.sum(0))[None]])

    old = rows.targets
    soft = as_soft_labels(_moved(from_soft_labels(old.dense(rows.x)).T, index, labels).T)
    targets = Targets(torch.full_like(old.labels, labels), labels + 1, old.weights, soft)
    if dropped:  # The total scatter stays as it is.
        center = dropped.means.T @ shares_of(dropped.totals)
        gaps = dropped.means - center
        sums = gaps * dropped.totals[:, None]
        totals = relabeled(dropped.totals).clamp(min=0)
        new_sums = relabeled(sums)
        new_gaps = divide(new_sums, totals[:, None]) * (totals[:, None] > 0)
        dropped = Dropped(
            totals=totals,
            means=center + new_gaps,
            scatter=dropped.scatter + sums.T @ gaps - new_sums.T @ new_gaps,
            counts=F.pad(dropped.counts[-1:], (labels, 0)),
            set_aside=F.pad(dropped.set_aside[-1:], (labels, 0)),
            set_aside_totals=relabeled(dropped.set_aside_totals),
        )
    return rows._replace(targets=targets), dropped
