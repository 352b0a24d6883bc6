"""Run pictures through the backbones a batch at a time, each at most once, and store their features."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from .._common.messages import warn
from .._pictures.copies.thumbnails import thumbnail_of
from .._pictures.depth import Ranges, ranges_from
from .._pictures.opening import Picture, path_of
from .._pictures.rasters import Bands
from .._pictures.samples import TRAINING, Sample
from .._pictures.streaming import PixelBatch, batches_of, with_progress
from .._pictures.surveying import digest_of, digest_of_pixels, surveys_of
from .collection import Entry, Record
from .features import ImageFeatures
from .feeding import outputs_of
from .store import NO_ROW, FeatureStore


def pixel_batches(
    features: ImageFeatures,
    pictures: Sequence[Picture],
    ranges: Ranges,
    bands: Bands,
    progress: bool,
    places: Sequence[int] | None = None,
) -> Iterator[PixelBatch]:
    """The readable pictures at the features' working size, under a progress bar if they take a while."""
    batches = batches_of(pictures, features.reading(ranges, bands), features.pictures_at_once, places)
    return with_progress(batches, len(pictures if places is None else places), "Embedding", progress)


class Embedder:
    """Turns samples into entries. A picture that the store already has is not embedded again.

    It takes two steps. The pixels of a picture of more than eight bits depend on the range of the whole set,
    which is known only once all the entries are.
    """

    def __init__(
        self,
        features: ImageFeatures,
        store: FeatureStore,
        known: Iterable[Entry],
        bands: Bands,
        progress: bool,
    ) -> None:
        self._features = features
        self._store = store
        self._bands = bands
        self._progress = progress
        self._records = {entry.record.file_digest: entry.record for entry in known if entry.record}
        self._rows = {record.digest: record.row for record in self._records.values()}
        self._deep_pictures: dict[bytes, Picture] = {}

    def entries_of(self, samples: Sequence[Sample]) -> list[Entry]:
        """The first step, which embeds the pictures of eight bits. New deep ones have no row yet."""
        pictures = [sample.picture for sample in samples]
        surveys = surveys_of(pictures, self._bands, known=self._records)
        first_places: dict[bytes | int, int] = {}
        for place, survey in enumerate(surveys):
            if survey is None:  # Reading it again names the cause.
                first_places[place] = place
                continue
            digest = survey.digest
            if survey.extremes:
                self._records.setdefault(digest, Record(digest, digest, survey.extremes, NO_ROW))
            if digest not in self._records:
                first_places.setdefault(digest, place)
            elif self._records[digest].extremes:
                self._deep_pictures[digest] = pictures[place]

        digests: dict[int, bytes] = {}  # by place

        def note_digest(place: int, pixels: np.ndarray) -> bytes:
            digests[place] = digest_of_pixels(pixels)
            return digests[place]

        self._store_new(self._batches(pictures, {}, list(first_places.values())), note_digest)
        for place, digest in digests.items():
            if survey := surveys[place]:
                self._records[survey.digest] = Record(survey.digest, digest, None, self._rows[digest])
        records = [survey and self._records.get(survey.digest) for survey in surveys]
        return list(map(entry_of, samples, records))

    def ranges_for(self, entries: Sequence[Entry], earlier: Ranges) -> Ranges:
        """Those of the training pictures, but the `earlier` range of a kind that cannot be embedded again."""
        training = [entry.record.extremes for entry in entries if entry.record and entry.part == TRAINING]
        ranges = dict(ranges_from(filter(None, training)))
        for kind in ranges.keys() | earlier.keys():
            if ranges.get(kind) == earlier.get(kind):
                continue
            deep = [entry for entry in entries if _kind_of(entry) == kind]
            if gone := [entry for entry in deep if not self._finds(entry)]:
                warn(
                    "The range of the pictures of more than eight bits should change from "
                    f"{earlier.get(kind)} to {ranges.get(kind)}, but {len(gone)} earlier ones, such as "
                    f"{str(gone[0].path)!r}, cannot be read again. So it stays, and values beyond it are "
                    "cut off. To change it, pass those pictures too."
                )
                ranges.pop(kind, None)
                ranges |= {kind: earlier[kind]} if kind in earlier else {}
        return ranges

    def with_deep_pictures(self, entries: Sequence[Entry], ranges: Ranges, earlier: Ranges) -> list[Entry]:
        """The second step, which embeds the deep pictures that are new, or whose range has changed."""
        stale = {
            entry.record.digest
            for entry in entries
            if entry.record
            and (kind := _kind_of(entry))
            and (entry.row == NO_ROW or ranges.get(kind) != earlier.get(kind))
        }
        digests = sorted(stale)
        for digest in digests:
            self._rows.pop(digest, None)
        batches = self._batches([self._deep_pictures[digest] for digest in digests], ranges, None)
        self._store_new(batches, lambda place, _: digests[place])

        def renewed(record: Record | None) -> Record | None:
            if record is None or record.digest not in stale:
                return record
            return record._replace(row=self._rows[record.digest]) if record.digest in self._rows else None

        return [entry._replace(record=renewed(entry.record)) for entry in entries]

    def _batches(
        self, pictures: list[Picture], ranges: Ranges, places: list[int] | None
    ) -> Iterator[PixelBatch]:
        return pixel_batches(self._features, pictures, ranges, self._bands, self._progress, places)

    def _store_new(
        self, batches: Iterable[PixelBatch], digest_at: Callable[[int, np.ndarray], bytes]
    ) -> None:
        """Embed the pictures whose digests have no row yet. `digest_at` takes one's place and its pixels."""
        digests: dict[int, bytes] = {}
        seen = set(self._rows)

        def new_pictures() -> Iterator[PixelBatch]:
            for batch in batches:
                rows = []
                for row, place in enumerate(batch.places):
                    digests[place] = digest_at(place, batch.pixels[row])
                    if digests[place] not in seen:
                        seen.add(digests[place])
                        rows.append(row)
                if rows:
                    yield batch.at(rows)

        features = self._features
        for batch, outputs in outputs_of(
            new_pictures(), lambda images: {"x": features(images)}, features.device
        ):
            rows = self._store.append(outputs["x"], np.stack(list(map(thumbnail_of, batch.pixels))))
            self._rows.update(zip((digests[place] for place in batch.places), rows, strict=True))

    def _finds(self, entry: Entry) -> bool:
        """Whether a deep picture can be read again: it was given, or its file is unchanged."""
        assert entry.record
        digest = entry.record.file_digest
        if digest not in self._deep_pictures and entry.absolute_path:
            with suppress(OSError):
                if digest_of(Path(entry.absolute_path)) == digest:
                    self._deep_pictures[digest] = Path(entry.absolute_path)
        return digest in self._deep_pictures


def entry_of(sample: Sample, record: Record | None) -> Entry:
    path = path_of(sample.picture)
    return Entry(
        path=path,
        absolute_path=None if path is None else os.path.abspath(path),
        target=sample.target,
        group=sample.group,
        part=sample.part,
        record=record,
    )


def _kind_of(entry: Entry) -> str | None:
    return entry.record.extremes.kind if entry.record and entry.record.extremes else None
