"""Apply an update to a model's collection of embedded samples, and describe what it changed.

`LabelModel.update` calls `update_collection`, fits a new head on the result, and then calls `summary_of`. The
earlier collection stays as it is, so that a failed update leaves the model unchanged.

A `Sample` is a picture as the user passed it, and an `Entry` is a sample of the collection. Each has a target
(a class's name or a tuple of tags) and a part ("train", "test", "validation" or "unlabeled"). An entry's
record says where its picture's features are stored, and is None if the picture cannot be read. An entry is
usable if it has both a record and a target.
"""

import dataclasses
import os
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from .._common.messages import listed, printable, warn
from .._pictures.samples import TRAINING, UNLABELED, Sample
from .._tasks.labels import LabelTask
from .collection import Collection, Entry, Priors, Record
from .embedding import Embedder, entry_of
from .features import ImageFeatures
from .merging import Merged, merge

_MAX_LISTED_CLASSES = 30


class Updated(NamedTuple):
    collection: Collection
    merged: Merged  # with the counts of added and changed pictures
    forgotten: int  # the number of pictures that were dropped with their classes


class ModelState(NamedTuple):
    """What the summary compares before and after an update."""

    classes: Sequence[str]
    headline: tuple[str, float] | None  # the name and the value of the main held-out metric, if there is one


def update_collection(
    task: type[LabelTask],
    collection: Collection,
    samples: Sequence[Sample],
    forget: Sequence[str],
    features: ImageFeatures,
    progress: bool,
) -> Updated:
    """Drop the classes in `forget`, then embed the samples and merge them with the stored ones.

    In this order, the samples can start one of the forgotten classes anew.
    """
    # Unlabeled pictures stay although they have no target, since the head learns from them too.
    stored = [
        entry for entry in collection.entries if entry.is_usable or (entry.record and entry.part == UNLABELED)
    ]
    kept = _without_classes(task, stored, forget)
    if missing := sum(sample.target is None for sample in samples):
        warn(f"Left out {missing} pictures that have no label.")
    samples = [sample for sample in samples if sample.target is not None]

    embedder = Embedder(features, collection.store, stored, collection.bands, progress)
    new = _readable_entries(samples, stored, embedder)
    if samples and not new:
        raise ValueError("No picture can be read, so nothing was changed. Pass files such as JPEG or PNG.")
    # A new entry replaces the stored entry of the same picture or of an edited file. The others are added.
    merged = merge(kept, new, collection.store)
    if merged.reused_names:
        warn(
            f"{merged.reused_names} files have the names of earlier pictures, but show something else. They "
            "count as new pictures, and the earlier ones are kept. To drop those, fit again."
        )

    # "Deep" pictures, of more than eight bits, are embedded last. Their ranges, the values that become black
    # and white, depend on the whole merged set.
    ranges = embedder.ranges_for(merged.entries, earlier=collection.ranges)
    entries = embedder.with_deep_pictures(merged.entries, ranges, earlier=collection.ranges)

    classes = task.classes_in([entry.target for entry in entries if entry.part == TRAINING])
    priors = _with_priors_for_new_classes(collection.priors, classes)
    collection = dataclasses.replace(collection, entries=entries, ranges=ranges, priors=priors)
    return Updated(collection, merged, forgotten=len(stored) - len(kept))


def _without_classes(task: type[LabelTask], entries: Sequence[Entry], classes: Sequence[str]) -> list[Entry]:
    """Remove classes from the targets. A classifier's picture then has none left, and is dropped."""
    to_nothing = dict.fromkeys(classes, None)
    renamed = [entry._replace(target=task.renamed(entry.target, to_nothing)) for entry in entries]
    return [entry for entry in renamed if entry.is_usable or entry.part == UNLABELED]


def _readable_entries(samples: Sequence[Sample], stored: Sequence[Entry], embedder: Embedder) -> list[Entry]:
    """Return an entry for each sample whose picture can be read.

    A sample whose file has been deleted gets one too, if a stored entry has its path and so its features.
    """
    records_by_path = {entry.absolute_path: entry.record for entry in stored if entry.absolute_path}

    def record_of_deleted_file(sample: Sample) -> Record | None:
        if isinstance(sample.picture, Path) and not os.path.isfile(sample.picture):
            return records_by_path.get(os.path.abspath(sample.picture))
        return None

    from_store = []
    to_read = []
    for sample in samples:
        if record := record_of_deleted_file(sample):
            from_store.append(entry_of(sample, record))
        else:
            to_read.append(sample)
    from_files = [entry for entry in embedder.entries_of(to_read) if entry.record]
    return from_files + from_store


def _with_priors_for_new_classes(priors: Priors, classes: Sequence[str]) -> Priors:
    """If the priors are numbers by class name, give each class that they lack their mean."""
    if not isinstance(priors, dict):
        return priors
    mean = statistics.fmean(priors.values())
    if new := [name for name in classes if name not in priors]:
        warn(f"The priors that the fit was given lack the classes {listed(new)}, which get their mean.")
    return priors | dict.fromkeys(new, mean)


def summary_of(update: Updated, before: ModelState, after: ModelState) -> str:
    """Describe what an update changed, in a few lines for the user."""
    merged = update.merged
    lines = [f"pictures added: {merged.added}", f"labels changed: {merged.relabeled}"]
    counts = {
        "edited pictures replaced": merged.edited,
        "pictures moved between training and testing": merged.moved_to_another_part,
        "pictures forgotten": update.forgotten,
    }
    lines += [f"{title}: {count}" for title, count in counts.items() if count]

    new_classes = sorted(set(after.classes) - set(before.classes))
    dropped_classes = sorted(set(before.classes) - set(after.classes))
    lines.append(f"new classes: {listed(new_classes, _MAX_LISTED_CLASSES) or 'none'}")
    if dropped_classes:
        lines.append(f"classes dropped: {listed(dropped_classes, _MAX_LISTED_CLASSES)}")

    metric, _ = before.headline or after.headline or ("accuracy", None)
    lines.append(f"held-out {metric}: {_percent(before.headline)} before, {_percent(after.headline)} after")
    return "\n".join(printable(line) for line in lines)


def _percent(headline: tuple[str, float] | None) -> str:
    if headline is None:
        return "unknown"
    _, value = headline
    return f"{value:.1%}"


def with_classes_renamed(
    task: type[LabelTask], collection: Collection, names: Mapping[str, str]
) -> Collection:
    """Return the collection with its targets and priors renamed. `names` maps old names to new ones."""
    entries = [entry._replace(target=task.renamed(entry.target, names)) for entry in collection.entries]
    priors = collection.priors
    if isinstance(priors, dict):
        priors = {names.get(name, name): prior for name, prior in priors.items()}
    return dataclasses.replace(collection, entries=entries, priors=priors)
