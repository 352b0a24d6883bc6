"""A collection with more samples, with corrected ones, or without some classes."""

import dataclasses
import os
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._common.messages import listed, printable, warn
from .._pictures.opening import path_of
from .._pictures.samples import TRAINING, UNLABELED, Sample
from .._tasks.labels import LabelTask
from .collection import Collection, Entry, Priors, Record
from .embedding import Embedder, entry_of
from .features import ImageFeatures
from .merging import Merged, merged


class Updated(NamedTuple):
    collection: Collection
    merged: Merged
    forgotten: int  # pictures


def updated(
    task: type[LabelTask],
    collection: Collection,
    samples: Sequence[Sample],
    forget: Sequence[str],
    features: ImageFeatures,
    progress: bool,
) -> Updated:
    """Classes are forgotten first, so that the samples can bring one of them anew."""
    stored = [
        entry for entry in collection.entries if entry.is_usable or (entry.record and entry.part == UNLABELED)
    ]
    without = dict.fromkeys(forget)
    kept = [entry._replace(target=task.renamed(entry.target, without)) for entry in stored]
    kept = [entry for entry in kept if entry.is_usable or entry.part == UNLABELED]
    if missing := sum(sample.target is None for sample in samples):
        warn(f"Left out {missing} pictures that have no label.")
    samples = [sample for sample in samples if sample.target is not None]

    embedder = Embedder(features, collection.store, stored, collection.bands, progress)
    new = _entries_of(samples, stored, embedder)
    if samples and not new:
        raise ValueError("No picture can be read, so nothing was changed. Pass files such as JPEG or PNG.")
    found = merged(kept, new, collection.store)
    if found.reused_names:
        warn(
            f"{found.reused_names} files have the names of earlier pictures, but show something else. They "
            "count as new pictures, and the earlier ones are kept. To drop those, fit again."
        )
    ranges = embedder.ranges_for(found.entries, collection.ranges)
    entries = embedder.with_deep_pictures(found.entries, ranges, collection.ranges)
    priors = _for_classes(
        collection.priors, task.classes_in([one.target for one in entries if one.part == TRAINING])
    )
    collection = dataclasses.replace(collection, entries=entries, ranges=ranges, priors=priors)
    return Updated(collection, found, forgotten=len(stored) - len(kept))


def with_classes_renamed(
    task: type[LabelTask], collection: Collection, names: Mapping[str, str]
) -> Collection:
    entries = [entry._replace(target=task.renamed(entry.target, names)) for entry in collection.entries]
    priors = collection.priors
    if isinstance(priors, dict):
        priors = {names.get(name, name): prior for name, prior in priors.items()}
    return dataclasses.replace(collection, entries=entries, priors=priors)


def summary_of(
    update: Updated,
    classes: tuple[Sequence[str], Sequence[str]],
    headlines: Sequence[tuple[str, float] | None],
) -> str:
    """What an update changed. The pairs are those before it and after it."""
    found = update.merged
    lines = [f"pictures added: {found.added}", f"labels changed: {found.relabeled}"]
    counts = {
        "edited pictures replaced": found.edited,
        "pictures moved between training and testing": found.moved_to_another_part,
        "pictures forgotten": update.forgotten,
    }
    lines += [f"{title}: {count}" for title, count in counts.items() if count]
    before, after = map(set, classes)
    lines.append(f"new classes: {listed(sorted(after - before), 30) or 'none'}")
    if before - after:
        lines.append(f"classes dropped: {listed(sorted(before - after), 30)}")
    old, new = (f"{headline[1]:.1%}" if headline else "unknown" for headline in headlines)
    title = next((headline[0] for headline in headlines if headline), "accuracy")
    lines.append(f"held-out {title}: {old} before, {new} after")
    return "\n".join(map(printable, lines))


def _entries_of(samples: Sequence[Sample], stored: Sequence[Entry], embedder: Embedder) -> list[Entry]:
    """Those that can be read. A file that is gone stands for the picture that was stored from its path."""
    by_path = {entry.absolute_path: entry.record for entry in stored if entry.absolute_path}

    def stored_record(sample: Sample) -> Record | None:
        path = path_of(sample.picture)
        is_gone = sample.picture is path and path is not None and not os.path.isfile(path)
        return by_path.get(os.path.abspath(str(path))) if is_gone else None

    records = list(map(stored_record, samples))
    gone = [entry_of(sample, record) for sample, record in zip(samples, records, strict=True) if record]
    present = embedder.entries_of(
        [sample for sample, record in zip(samples, records, strict=True) if not record]
    )
    return [entry for entry in present if entry.record] + gone


def _for_classes(priors: Priors, classes: Sequence[str]) -> Priors:
    if not isinstance(priors, dict):
        return priors
    mean = statistics.fmean(priors.values())
    if new := [name for name in classes if name not in priors]:
        warn(f"The priors that the fit was given lack the classes {listed(new)}, which get their mean.")
    return priors | dict.fromkeys(new, mean)
