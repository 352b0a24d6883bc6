"""From embedded samples to the fitted head of a classifier or a tagger, and its figures."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._base.fitting import fit_and_consume
from .._common.indexing import chunks, places_of
from .._common.messages import listed, warn
from .._common.progress import show_stage, showing_stages
from .._data.statistics import samples_of
from .._evaluation.kinds import kind_of
from .._evaluation.labeled import AnyHead, Truth
from .._evaluation.result import metrics_of
from .._evaluation.running import cross_validated, evaluated
from .._evaluation.splitting import stratified
from .._metrics.labels import Metrics
from .._pictures.copies.grouping import Identified, Looks, copies_among, group_numbers
from .._pictures.labels import warn_of_similar_names
from .._pictures.samples import HELD_OUT_PARTS, TRAINING, UNLABELED
from .._tasks.labels import LabelTask
from .._tasks.task import Figures, FitFigures, Task
from .building import NewHead
from .collection import Collection, Entry
from .features import ImageFeatures
from .store import FeatureStore

_FOLDS = 5
QUIET_SECONDS = 1
_SKETCH_WIDTH = 128


class Fitted(NamedTuple):
    head: nn.Module
    task: Task
    figures: FitFigures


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
    def paths(self) -> list[Path | None]:
        return [entry.path for entry in self.entries]

    @property
    def is_labeled(self) -> Tensor:
        return kind_of(self.labels).is_labeled(self.labels)


def fit(
    task_type: type[LabelTask],
    new_head: NewHead,
    collection: Collection,
    features: ImageFeatures,
    progress: bool,
    class_order: Sequence[str] = (),
) -> Fitted:
    """The result depends on the pictures' contents and targets, and not on the order in which they came.

    The classes are sorted, unless `class_order` lists them all.
    """
    store = collection.store
    entries = [entry for entry in collection.entries if entry.part != UNLABELED]
    classes = _classes_among(task_type, [entry for entry in entries if entry.part == TRAINING])
    if class_order:
        classes = sorted(classes, key=class_order.index)
    with showing_stages(progress, QUIET_SECONDS):
        show_stage("looking for copies")
        copies = _copies_among(task_type, entries, store)

        def part_named(name: str) -> _Part | None:
            places = [place for place, entry in enumerate(entries) if entry.part == name]
            own = [entries[place] for place in places]
            own_copies = [copies[place] for place in places]
            return _part_of(task_type, own, own_copies, classes, store) if own else None

        training = part_named(TRAINING)
        assert training
        fitter = _Fitter(training, _unlabeled_rows(collection), features.device)
        head = new_head(features.blocks, classes, collection.priors, features.device)
        fitter.fit_without(head, torch.zeros_like(training.is_labeled))
        show_stage("cross-validation")
        task, held_out = task_type.calibrated(classes, _cross_validated(head, training, fitter))

    given = sum(entry.part == UNLABELED for entry in collection.entries)
    if given and not head.report().unlabeled_samples:
        warn(
            f"The {given} unlabeled pictures were not used. They must be like the labeled ones, and at least "
            "half as many, apart from copies of them."
        )
    tests = {}
    for name in HELD_OUT_PARTS:
        if part := part_named(name):
            task.warn_of_unknown_classes(entry.target for entry in part.entries)
            if part.is_labeled.any():
                tests[name] = _figures_on(task, head, part)
    cross_validation = Figures(held_out, training.paths) if held_out else None
    return Fitted(head, task, FitFigures(cross_validation, tests))


class _Fitter:
    """Fits heads on the training part. Its features go from the store straight into their statistics."""

    def __init__(self, training: _Part, unlabeled_rows: list[int], device: torch.device) -> None:
        self._training = training
        self._unlabeled_rows = unlabeled_rows
        self._device = device
        self._weights = _repeat_weights(training.entries)
        self._is_grouped = int(training.groups.max()) + 1 < len(training.entries)

    def fit_without(self, head: AnyHead, is_held_out: Tensor) -> None:
        training = self._training
        index = places_of(training.is_labeled & ~is_held_out)
        statistics = head.new_statistics()
        samples_of(statistics).labeled.reserve(len(index), self._device)  # Growing would take a second copy.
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
        fit_and_consume(head, statistics, distributed=False)


def _copies_among(task: type[LabelTask], entries: Sequence[Entry], store: FeatureStore) -> list[int]:
    """A number for each entry, which its copies share."""
    digests = [entry.record.digest if entry.record and entry.is_usable else None for entry in entries]
    row_of = {digest: entry.row for digest, entry in zip(digests, entries, strict=True)}
    projection = np.random.RandomState(0).randn(store.features.width, _SKETCH_WIDTH).astype(np.float32)

    def looks_of(chosen: list[bytes]) -> Looks:
        rows = [row_of[digest] for digest in chosen]
        sketches = np.concatenate([x @ projection for x in store.features.in_chunks(rows)])
        return Looks(store.thumbnails.read(rows), sketches)

    identified = [
        Identified(entry.path, digest, entry.target, entry.part)
        for digest, entry in zip(digests, entries, strict=True)
    ]
    return copies_among(identified, looks_of, task.has_exclusive_classes)


def _repeat_weights(entries: Sequence[Entry]) -> Tensor | None:
    """Weights [N] under which identical pictures of one target count once, or None if there are none."""
    keys = [
        (entry.record.digest, entry.target) if entry.record else place for place, entry in enumerate(entries)
    ]
    counts = Counter(keys)
    return None if len(counts) == len(keys) else torch.tensor([1 / counts[key] for key in keys], device="cpu")


def _classes_among(task: type[LabelTask], training: Sequence[Entry]) -> list[str]:
    classes = task.classes_in([entry.target for entry in training if entry.record])
    task.require_enough(classes)
    warn_of_similar_names(classes)
    if lost := sorted(set(task.classes_in([entry.target for entry in training])).difference(classes)):
        warn(f"The classes {listed(lost)} have no picture that can be read, so the model does not know them.")
    return classes


def _part_of(
    task: type[LabelTask],
    entries: Sequence[Entry],
    copies: Sequence[int],
    classes: Sequence[str],
    store: FeatureStore,
) -> _Part:
    labels = task.encoded([entry.target if entry.record else None for entry in entries], classes)
    groups = group_numbers([entry.group for entry in entries], copies)
    return _Part(entries, torch.from_numpy(labels), torch.from_numpy(groups), store)


def _unlabeled_rows(collection: Collection) -> list[int]:
    """Those of the unlabeled pictures that have not been given a label since."""
    entries = collection.entries
    labeled = {entry.row for entry in entries if entry.part == TRAINING and entry.is_usable}
    return sorted({entry.row for entry in entries if entry.part == UNLABELED and entry.record} - labeled)


def _cross_validated(head: AnyHead, training: _Part, fitter: _Fitter) -> Metrics | None:
    """The folds follow the pictures' digests, because features differ in rounding from batch to batch."""
    digests = [entry.record.digest if entry.record else b"" for entry in training.entries]
    keys = torch.tensor([int.from_bytes(digest[:5], "little") for digest in digests], device="cpu")
    found = stratified(training.labels, training.groups, keys, head.num_classes, _FOLDS)
    if found.groups_per_class.max() < 2:
        return None
    evaluation = cross_validated(
        head, Truth(training.labels), training.embeddings_at, found, fitter.fit_without
    )
    return metrics_of(evaluation)


def _figures_on(task: LabelTask, head: AnyHead, part: _Part) -> Figures:
    found = metrics_of(evaluated(head, Truth(part.labels), part.embeddings_at, part.groups))
    metrics = task.metrics(found.probabilities, found.labels)
    return Figures(dataclasses.replace(metrics, groups=found.groups), part.paths)
