"""From embedded samples to a task's fitted head, and its figures."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunks, places_of
from .._common.internals import internals
from .._common.messages import listed, warn
from .._common.progress import show_stage, showing_stages
from .._evaluation.kinds import kind_of
from .._evaluation.labeled import AnyHead, Truth
from .._evaluation.result import Evaluation
from .._evaluation.running import cross_validated, evaluated
from .._evaluation.splitting import stratified
from .._pictures.labels import warn_of_similar_names
from .._pictures.samples import HELD_OUT_PARTS, TRAINING, UNLABELED
from .collection import Collection, Entry
from .features import ImageFeatures
from .grouping import copies_among, group_numbers, repeat_weights, warn_of_copies
from .store import FeatureStore
from .tasks.task import Task

_FOLDS = 5
_QUIET_SECONDS = 1


class Figures(NamedTuple):
    evaluation: Evaluation
    entries: Sequence[Entry]  # of its samples

    @property
    def paths(self) -> list[Path | None]:
        return [entry.path for entry in self.entries]


class Fitted(NamedTuple):
    head: AnyHead
    cross_validation: Figures | None  # None if no class has two pictures that can be held out apart
    tests: dict[str, Figures]  # on the other parts of a split

    @property
    def headline(self) -> Figures | None:
        """The figures on the test part of a split, and otherwise the cross-validated ones."""
        return next(iter(self.all_figures), None)

    @property
    def all_figures(self) -> list[Figures]:
        return [figures for figures in (*self.tests.values(), self.cross_validation) if figures]


class _Part(NamedTuple):
    """The entries of one part of a split."""

    entries: Sequence[Entry]
    labels: Tensor  # as the task encodes them, with unreadable pictures skipped
    groups: Tensor  # [N], from 0
    store: FeatureStore

    def embeddings_at(self, index: Tensor) -> Iterator[Tensor]:
        rows = [self.entries[place].row for place in index.tolist()]
        return map(torch.from_numpy, self.store.features.in_chunks(rows))

    @property
    def is_labeled(self) -> Tensor:
        return kind_of(self.labels).is_labeled(self.labels)


def fit(task: Task, collection: Collection, features: ImageFeatures, progress: bool) -> Fitted:
    """The result depends on the pictures' contents and targets, and not on the order in which they came."""
    store = collection.store
    entries = [entry for entry in collection.entries if entry.part != UNLABELED]
    classes = _classes_among(task, [entry for entry in entries if entry.part == TRAINING])
    with showing_stages(progress, _QUIET_SECONDS):
        show_stage("looking for copies")
        copies = copies_among(entries, store)
        warn_of_copies(entries, copies)

        def part_named(name: str) -> _Part | None:
            places = [place for place, entry in enumerate(entries) if entry.part == name]
            own = [entries[place] for place in places]
            return _part_of(task, own, [copies[place] for place in places], classes, store) if own else None

        training = part_named(TRAINING)
        assert training
        fitter = _Fitter(training, _unlabeled_rows(collection), features.device)
        head = task.new_head(features.blocks, classes, collection.priors, features.device)
        fitter.fit_without(head, torch.zeros_like(training.is_labeled))
        show_stage("cross-validation")
        cross_validation = _cross_validated(head, training, fitter)

    given = sum(entry.part == UNLABELED for entry in collection.entries)
    if given and not head.report().unlabeled_samples:
        warn(
            f"The {given} unlabeled pictures were not used. They must be like the labeled ones, and at least "
            "half as many, apart from copies of them."
        )
    tests = {}
    for name in HELD_OUT_PARTS:
        if part := part_named(name):
            warn_of_unknown_classes(task, [entry.target for entry in part.entries], classes)
            if part.is_labeled.any():
                tests[name] = _figures_on(head, part)
    return Fitted(head, cross_validation, tests)


def figures_on(task: Task, head: AnyHead, entries: Sequence[Entry], store: FeatureStore) -> Figures:
    """Measure a fitted head on other pictures."""
    copies = copies_among(entries, store)
    warn_of_copies(entries, copies)
    part = _part_of(task, entries, copies, head.class_names or (), store)
    if not part.is_labeled.any():
        raise ValueError("No picture of a known class can be read. Pass files such as JPEG or PNG.")
    return _figures_on(head, part)


def warn_of_unknown_classes(task: Task, targets: Sequence[object], classes: Sequence[str]) -> None:
    if unknown := sorted(set(task.classes_in(targets)).difference(classes)):
        warn(
            f"The model does not know the classes {listed(unknown)}; its own are {listed(classes)}. Their "
            "pictures are left out of the figures."
        )


class _Fitter:
    """Fits heads on the training part. Its features go from the store straight into their statistics."""

    def __init__(self, training: _Part, unlabeled_rows: list[int], device: torch.device) -> None:
        self._training = training
        self._unlabeled_rows = unlabeled_rows
        self._device = device
        self._weights = repeat_weights(training.entries)
        self._is_grouped = int(training.groups.max()) + 1 < len(training.entries)

    def fit_without(self, head: AnyHead, is_held_out: Tensor) -> None:
        training = self._training
        index = places_of(training.is_labeled & ~is_held_out)
        statistics = head.new_statistics()
        internals(statistics).labeled.reserve(len(index), self._device)  # Growing would take a second copy.
        for chunk in chunks(len(index), head.in_features):
            some = index[chunk]
            (x,) = training.embeddings_at(some)
            statistics.update(
                x.to(self._device),
                training.labels[some],
                groups=training.groups[some] if self._is_grouped else None,
                sample_weight=None if self._weights is None else self._weights[some],
            )
        for unlabeled in training.store.features.in_chunks(self._unlabeled_rows):
            statistics.update_unlabeled(torch.from_numpy(unlabeled).to(self._device))
        internals(head).fit_and_consume(statistics, False)


def _classes_among(task: Task, training: Sequence[Entry]) -> list[str]:
    classes = task.classes_in([entry.target for entry in training if entry.record])
    task.require_enough(classes)
    warn_of_similar_names(classes)
    if lost := sorted(set(task.classes_in([entry.target for entry in training])).difference(classes)):
        warn(f"The classes {listed(lost)} have no picture that can be read, so the model does not know them.")
    return classes


def _part_of(
    task: Task, entries: Sequence[Entry], copies: Sequence[int], classes: Sequence[str], store: FeatureStore
) -> _Part:
    labels = task.encoded([entry.target if entry.record else None for entry in entries], classes)
    return _Part(entries, labels, group_numbers(entries, copies), store)


def _unlabeled_rows(collection: Collection) -> list[int]:
    """Those of the unlabeled pictures that have not been given a label since."""
    entries = collection.entries
    labeled = {entry.row for entry in entries if entry.part == TRAINING and entry.is_usable}
    return sorted({entry.row for entry in entries if entry.part == UNLABELED and entry.record} - labeled)


def _cross_validated(head: AnyHead, training: _Part, fitter: _Fitter) -> Figures | None:
    """The folds follow the pictures' digests, because features differ in rounding from batch to batch."""
    digests = [entry.record.digest if entry.record else b"" for entry in training.entries]
    keys = torch.tensor([int.from_bytes(digest[:5], "little") for digest in digests], device="cpu")
    found = stratified(training.labels, training.groups, keys, head.num_classes, _FOLDS)
    if found.groups_per_class.max() < 2:
        return None
    evaluation = cross_validated(
        head, Truth(training.labels), training.embeddings_at, found, fitter.fit_without
    )
    return Figures(evaluation, training.entries)


def _figures_on(head: AnyHead, part: _Part) -> Figures:
    return Figures(evaluated(head, Truth(part.labels), part.embeddings_at, part.groups), part.entries)
