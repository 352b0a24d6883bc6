"""Turn samples into entries: run each distinct picture through the backbones once, and store its features.

A `Sample` is a picture with its label, as the user gave it. An `Entry` has a `Record` in place of the
picture, or None if that cannot be read. The record holds the picture's hashes, and the row of the
`FeatureStore` that has its features. A first fit and an update both use an `Embedder` in three steps:

1. `entries_of` identifies all the pictures, and embeds the new ones of eight bits a channel.
2. `ranges_for` chooses the *ranges* for the *deep* pictures, which have more than eight bits. A range is the
   two values that become black and white. There is one for each kind of deep picture, "integer" or "float".
3. `with_deep_pictures` embeds the deep pictures. They must wait until here, because their ranges depend on
   the whole training set.

A record has two hashes. Its `file_digest` is that of the file's bytes, so that a known file need not be
decoded again. Its `digest` is that of the resized pixels, so that the same picture in another file need not
be embedded again. A deep picture's pixels depend on the ranges, so its file digest serves as both.

A `Survey` is a first look at a file. Its `digest` is the file digest. Its `extremes` are the darkest and the
brightest value of a deep picture, and None for any other. A *place* is an index into a list of pictures, and
`bands` are the channels to read from pictures that have more than three.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from torch import Tensor

from .._common.messages import warn
from .._pictures.copies.thumbnails import thumbnail_of
from .._pictures.depth import Ranges, ranges_from
from .._pictures.opening import Picture, path_of
from .._pictures.rasters import Bands
from .._pictures.samples import TRAINING, Sample
from .._pictures.streaming import PixelBatch, batches_of, with_progress
from .._pictures.surveying import Survey, digest_of, digest_of_pixels, surveys_of
from .collection import Entry, Record
from .features import ImageFeatures
from .feeding import outputs_of
from .store import NO_ROW, FeatureStore


class Embedder:
    """Adds pictures to a store. `known` are the entries whose pictures the store already holds."""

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
        # The records are keyed by file digest, and the rows by digest.
        self._records = {entry.record.file_digest: entry.record for entry in known if entry.record}
        self._rows = {record.digest: record.row for record in self._records.values()}
        self._deep_pictures: dict[bytes, Picture] = {}  # those that can be read, by their digests

    def entries_of(self, samples: Sequence[Sample]) -> list[Entry]:
        """Return an entry for each sample. A new deep picture's entry has no row in the store yet."""
        pictures = [sample.picture for sample in samples]
        # A known file is only hashed, so its survey has no extremes even if it is deep. Its record has them.
        surveys = surveys_of(pictures, self._bands, known=self._records)
        self._note_deep_pictures(pictures, surveys)

        # The deep pictures have records by now, so they are not decoded here, and no ranges are needed.
        batches = self._batches(pictures, ranges={}, places=self._places_to_decode(surveys))
        digests = self._embed_new(batches, digest_at=lambda place, pixels: digest_of_pixels(pixels))
        for place, digest in digests.items():
            if survey := surveys[place]:
                self._records[survey.digest] = Record(
                    file_digest=survey.digest, digest=digest, extremes=None, row=self._rows[digest]
                )
        return [
            entry_of(sample, self._records.get(survey.digest) if survey else None)
            for sample, survey in zip(samples, surveys, strict=True)
        ]

    def ranges_for(self, entries: Sequence[Entry], earlier: Ranges) -> Ranges:
        """Return the ranges of the deep training pictures.

        `earlier` has the ranges with which the stored pictures were embedded. If a kind's range changes, all
        its pictures must be embedded again. So if some of their files can no longer be read, the kind keeps
        its earlier range, with a warning.
        """
        training = [entry.record for entry in entries if entry.record and entry.part == TRAINING]
        ranges = dict(ranges_from(record.extremes for record in training if record.extremes))
        for kind in ranges.keys() | earlier.keys():
            if ranges.get(kind) == earlier.get(kind):
                continue
            of_kind = [entry for entry in entries if _deep_kind_of(entry) == kind]
            if gone := [entry for entry in of_kind if not self._locate_deep_picture(entry)]:
                warn(
                    "The range of the pictures of more than eight bits should change from "
                    f"{earlier.get(kind)} to {ranges.get(kind)}, but {len(gone)} earlier ones, such as "
                    f"{str(gone[0].path)!r}, cannot be read again. So it stays, and values beyond it are "
                    "cut off. To change it, pass those pictures too."
                )
                ranges.pop(kind, None)
                if kind in earlier:
                    ranges[kind] = earlier[kind]
        return ranges

    def with_deep_pictures(self, entries: Sequence[Entry], ranges: Ranges, earlier: Ranges) -> list[Entry]:
        """Embed the deep pictures that are new or whose range has changed, and return the updated entries."""
        stale = set()
        for entry in entries:
            kind = _deep_kind_of(entry)
            if entry.record and kind and (entry.row == NO_ROW or ranges.get(kind) != earlier.get(kind)):
                stale.add(entry.record.digest)
        digests = sorted(stale)
        for digest in digests:
            self._rows.pop(digest, None)  # `_embed_new` would skip a picture that has a row.
        batches = self._batches([self._deep_pictures[digest] for digest in digests], ranges, places=None)
        self._embed_new(batches, digest_at=lambda place, pixels: digests[place])

        def with_new_row(record: Record | None) -> Record | None:
            if record is None or record.digest not in stale:
                return record
            if record.digest not in self._rows:  # The picture could not be decoded.
                return None
            return record._replace(row=self._rows[record.digest])

        return [entry._replace(record=with_new_row(entry.record)) for entry in entries]

    def _note_deep_pictures(self, pictures: Sequence[Picture], surveys: Sequence[Survey | None]) -> None:
        """Give each new deep picture a record without a row, and keep all the deep pictures for step 3."""
        for picture, survey in zip(pictures, surveys, strict=True):
            if survey is None:
                continue
            digest = survey.digest
            if survey.extremes and digest not in self._records:
                self._records[digest] = Record(
                    file_digest=digest, digest=digest, extremes=survey.extremes, row=NO_ROW
                )
            if digest in self._records and self._records[digest].extremes:
                self._deep_pictures[digest] = picture

    def _places_to_decode(self, surveys: Sequence[Survey | None]) -> list[int]:
        """Return the first place of each file that has no record yet."""
        places = []
        seen = set(self._records)
        for place, survey in enumerate(surveys):
            if survey is None:  # The file cannot be opened. Trying again gives a warning with the cause.
                places.append(place)
            elif survey.digest not in seen:
                seen.add(survey.digest)
                places.append(place)
        return places

    def _batches(
        self, pictures: list[Picture], ranges: Ranges, places: list[int] | None
    ) -> Iterator[PixelBatch]:
        return pixel_batches(self._features, pictures, ranges, self._bands, self._progress, places)

    def _embed_new(
        self, batches: Iterable[PixelBatch], digest_at: Callable[[int, np.ndarray], bytes]
    ) -> dict[int, bytes]:
        """Embed and store the pictures whose digests have no row yet. Return all the digests, by place.

        `digest_at` gives a picture's digest from its place and its pixels.
        """
        digests: dict[int, bytes] = {}
        seen = set(self._rows)

        def batches_of_new_pictures() -> Iterator[PixelBatch]:
            for batch in batches:
                new = []
                for index, place in enumerate(batch.places):
                    digests[place] = digest_at(place, batch.pixels[index])
                    if digests[place] not in seen:
                        seen.add(digests[place])
                        new.append(index)
                if new:
                    yield batch.at(new)

        def embed(images: Tensor) -> dict[str, Tensor]:
            return {"features": self._features(images)}

        for batch, outputs in outputs_of(batches_of_new_pictures(), embed, self._features.device):
            # The store keeps a thumbnail of each picture too, by which near copies are found.
            thumbnails = np.stack([thumbnail_of(pixels) for pixels in batch.pixels])
            rows = self._store.append(outputs["features"], thumbnails)
            for place, row in zip(batch.places, rows, strict=True):
                self._rows[digests[place]] = row
        return digests

    def _locate_deep_picture(self, entry: Entry) -> bool:
        """Whether a deep picture can be read again.

        If it is not among this call's samples, look for its unchanged file, and keep that for step 3.
        """
        assert entry.record
        digest = entry.record.file_digest
        if digest not in self._deep_pictures and entry.absolute_path:
            with suppress(OSError):
                if digest_of(Path(entry.absolute_path)) == digest:
                    self._deep_pictures[digest] = Path(entry.absolute_path)
        return digest in self._deep_pictures


def pixel_batches(
    features: ImageFeatures,
    pictures: Sequence[Picture],
    ranges: Ranges,
    bands: Bands,
    progress: bool,
    places: Sequence[int] | None = None,
) -> Iterator[PixelBatch]:
    """Read the pictures at these places, or all, as batches for the features, under a progress bar."""
    batches = batches_of(pictures, features.reading(ranges, bands), features.pictures_at_once, places)
    count = len(pictures if places is None else places)
    return with_progress(batches, count, "Embedding", progress)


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


def _deep_kind_of(entry: Entry) -> str | None:
    """Return "integer" or "float" for a deep picture, and None for any other."""
    return entry.record.extremes.kind if entry.record and entry.record.extremes else None
