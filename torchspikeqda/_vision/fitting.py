"""Fit the head of a classifier or a tagger on a collection of embedded samples, and evaluate it.

`LabelModel` calls `fit` for a first fit and for every update. It needs no pictures, since the collection's
store holds their features, one row each. An entry is one sample. Its target is a class's name or a tuple of
tags, and its part is "train", "test", "validation" or "unlabeled". Its record holds the picture's row and its
digest, a hash of its contents, and is None if the picture cannot be read. The steps are:

1. Find the copies and near copies among the pictures. They form groups that are held out together.
2. Fit the head on the training part.
3. Cross-validate it. A tagger also chooses its thresholds from those predictions.
4. Evaluate it on any test and validation parts.

A task holds what differs between a classifier and a tagger. Its class encodes the targets, and an instance
has one fit's class names and thresholds. Axes: N entries of one part.
"""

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
QUIET_SECONDS = 1  # The stages of a fit are shown only once it has taken this long.
_SKETCH_WIDTH = 128  # The search for copies compares random projections of the features to this width.
_HASH_BYTES = 5  # The folds use this much of each digest, so that the sum over a group fits in int64.


class Fitted(NamedTuple):
    """The result of a fit, for any task."""

    head: nn.Module
    task: Task  # with the class names, and settings such as thresholds
    figures: FitFigures  # the cross-validated metrics, and those on any test parts


class _Part(NamedTuple):
    """The entries of one part of a split."""

    entries: Sequence[Entry]
    labels: Tensor  # [N], or [N, tags]. A picture that cannot be read has the ignored label.
    groups: Tensor  # [N], from 0. Copies share a group, as do the members of a group that the user gave.
    store: FeatureStore

    def embeddings_at(self, index: Tensor) -> Iterator[Tensor]:
        """Read the features of the entries at these indices, in chunks."""
        rows = [self.entries[place].row for place in index.tolist()]
        return map(torch.from_numpy, self.store.features.in_chunks(rows))

    @property
    def paths(self) -> list[Path | None]:
        return [entry.path for entry in self.entries]

    @property
    def is_labeled(self) -> Tensor:
        """A mask [N] of the entries whose label is not the ignored one."""
        return kind_of(self.labels).is_labeled(self.labels)


def fit(
    task_type: type[LabelTask],
    new_head: NewHead,
    collection: Collection,
    features: ImageFeatures,
    progress: bool,
    class_order: Sequence[str] = (),
) -> Fitted:
    """Fit a new head. The result depends on the pictures' contents and targets, and not on their order.

    The classes are sorted by name, unless `class_order` lists them all.
    """
    store = collection.store
    entries = [entry for entry in collection.entries if entry.part != UNLABELED]
    classes = _classes_among(task_type, [entry for entry in entries if entry.part == TRAINING])
    if class_order:
        classes = sorted(classes, key=class_order.index)

    with showing_stages(progress, QUIET_SECONDS):
        show_stage("looking for copies")
        copies = _copy_numbers(task_type, entries, store)
        training = _part_named(TRAINING, task_type, entries, copies, classes, store)
        assert training  # `_classes_among` has raised if there is no training entry.
        fitter = _Fitter(training, _unlabeled_rows(collection), features.device)
        head = new_head(features.blocks, classes, collection.priors, features.device)
        fitter.fit_without(head, is_held_out=torch.zeros_like(training.is_labeled))
        show_stage("cross-validation")
        # A tagger chooses its thresholds here, and the metrics come back as judged by those.
        task, held_out_metrics = task_type.calibrated(classes, _cross_validate(head, training, fitter))
    _warn_if_unlabeled_are_unused(collection, head)

    tests = {}
    for name in HELD_OUT_PARTS:
        if part := _part_named(name, task_type, entries, copies, classes, store):
            task.warn_of_unknown_classes(entry.target for entry in part.entries)
            if part.is_labeled.any():
                tests[name] = _evaluate(task, head, part)
    cross_validation = Figures(held_out_metrics, training.paths) if held_out_metrics else None
    return Fitted(head, task, FitFigures(cross_validation, tests))


def _classes_among(task: type[LabelTask], training: Sequence[Entry]) -> list[str]:
    """Return the classes that have a picture that can be read. Raise ValueError if they are too few."""
    classes = task.classes_in([entry.target for entry in training if entry.record])
    task.require_enough(classes)
    warn_of_similar_names(classes)
    given_classes = task.classes_in([entry.target for entry in training])
    if lost := sorted(set(given_classes).difference(classes)):
        warn(f"The classes {listed(lost)} have no picture that can be read, so the model does not know them.")
    return classes


def _copy_numbers(task: type[LabelTask], entries: Sequence[Entry], store: FeatureStore) -> list[int]:
    """Return a number for each entry, which its copies and near copies share."""
    digests = [entry.record.digest if entry.record and entry.is_usable else None for entry in entries]
    row_of = {digest: entry.row for digest, entry in zip(digests, entries, strict=True)}
    projection = np.random.RandomState(0).randn(store.features.width, _SKETCH_WIDTH).astype(np.float32)

    def looks_of(chosen_digests: list[bytes]) -> Looks:
        """Return what the search compares of these pictures: their thumbnails and projected features."""
        rows = [row_of[digest] for digest in chosen_digests]
        sketches = np.concatenate([x @ projection for x in store.features.in_chunks(rows)])
        return Looks(store.thumbnails.read(rows), sketches)

    identified = [
        Identified(entry.path, digest, entry.target, entry.part)
        for digest, entry in zip(digests, entries, strict=True)
    ]
    return copies_among(identified, looks_of, task.has_exclusive_classes)


def _part_named(
    name: str,
    task: type[LabelTask],
    entries: Sequence[Entry],
    copies: Sequence[int],
    classes: Sequence[str],
    store: FeatureStore,
) -> _Part | None:
    """Select one part of the entries, and encode its labels and groups. Return None if it is empty."""
    indices = [index for index, entry in enumerate(entries) if entry.part == name]
    if not indices:
        return None
    selected = [entries[index] for index in indices]
    labels = task.encoded([entry.target if entry.record else None for entry in selected], classes)
    groups = group_numbers([entry.group for entry in selected], [copies[index] for index in indices])
    return _Part(selected, torch.from_numpy(labels), torch.from_numpy(groups), store)


def _unlabeled_rows(collection: Collection) -> list[int]:
    """Return the store's rows of the unlabeled pictures, except any that are also training pictures."""
    entries = collection.entries
    labeled = {entry.row for entry in entries if entry.part == TRAINING and entry.is_usable}
    unlabeled = {entry.row for entry in entries if entry.part == UNLABELED and entry.record}
    return sorted(unlabeled - labeled)


class _Fitter:
    """Fits heads on the training part.

    A head is fitted from its statistics, which collect the training samples. The features go from the store
    into those in chunks.
    """

    def __init__(self, training: _Part, unlabeled_rows: list[int], device: torch.device) -> None:
        self._training = training
        self._unlabeled_rows = unlabeled_rows
        self._device = device
        self._weights = _weights_of_duplicates(training.entries)
        group_count = int(training.groups.max()) + 1
        self._is_grouped = group_count < len(training.entries)

    def fit_without(self, head: AnyHead, is_held_out: Tensor) -> None:
        """Fit the head on all the training entries but those that the mask [N] marks."""
        training = self._training
        indices = places_of(training.is_labeled & ~is_held_out)
        statistics = head.new_statistics()
        # Growing the statistics' storage chunk by chunk would take a second copy of the features.
        samples_of(statistics).labeled.reserve(len(indices), self._device)
        for chunk in chunks(len(indices), head.in_features):
            batch = indices[chunk]
            (x,) = training.embeddings_at(batch)  # The store's chunks have this size too, so there is one.
            statistics.update(
                x.to(self._device),
                training.labels[batch],
                groups=training.groups[batch] if self._is_grouped else None,
                sample_weight=None if self._weights is None else self._weights[batch],
            )
        for unlabeled in training.store.features.in_chunks(self._unlabeled_rows):
            statistics.update_unlabeled(torch.from_numpy(unlabeled).to(self._device))
        fit_and_consume(head, statistics, distributed=False)  # This may overwrite them, which saves a copy.


def _weights_of_duplicates(entries: Sequence[Entry]) -> Tensor | None:
    """Return weights [N] under which identical pictures of one target count once, or None if all differ."""
    # A picture that cannot be read gets its index as a key, so that it equals no other.
    keys = [
        (entry.record.digest, entry.target) if entry.record else index for index, entry in enumerate(entries)
    ]
    counts = Counter(keys)
    if len(counts) == len(keys):
        return None
    return torch.tensor([1 / counts[key] for key in keys], device="cpu")


def _cross_validate(head: AnyHead, training: _Part, fitter: _Fitter) -> Metrics | None:
    """Return the held-out metrics, or None if no class has two groups, so that none can be held out."""
    # The folds are dealt in the order of hashes. Those come from the pictures' digests and not from their
    # features, whose rounding differs from batch to batch.
    digests = [entry.record.digest if entry.record else b"" for entry in training.entries]
    hashes = torch.tensor(
        [int.from_bytes(digest[:_HASH_BYTES], "little") for digest in digests], device="cpu"
    )
    split = stratified(training.labels, training.groups, hashes, head.num_classes, _FOLDS)
    if split.groups_per_class.max() < 2:
        return None
    evaluation = cross_validated(
        head, Truth(training.labels), training.embeddings_at, split, fitter.fit_without
    )
    return metrics_of(evaluation)


def _warn_if_unlabeled_are_unused(collection: Collection, head: AnyHead) -> None:
    count = sum(entry.part == UNLABELED for entry in collection.entries)
    if count and not head.report().unlabeled_samples:
        warn(
            f"The {count} unlabeled pictures were not used. They must be like the labeled ones, and at least "
            "half as many, apart from copies of them."
        )


def _evaluate(task: LabelTask, head: AnyHead, part: _Part) -> Figures:
    """Predict a test part, and judge the predictions as the task does, such as by a tagger's thresholds."""
    predicted = metrics_of(evaluated(head, Truth(part.labels), part.embeddings_at, part.groups))
    metrics = task.metrics(predicted.probabilities, predicted.labels)
    return Figures(dataclasses.replace(metrics, groups=predicted.groups), part.paths)
