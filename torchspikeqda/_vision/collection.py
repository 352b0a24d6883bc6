"""The embedded samples of a classifier or a tagger: all that a fit needs, without the pictures.

A model keeps its `Collection`, so that an update can fit again without reading the earlier pictures. The
collection has an `Entry` for each sample that the user gave. The entry's `Record` identifies the picture, and
points to the row of the `FeatureStore` that holds its features. Identical pictures share a row.

A deep picture is one of more than eight bits a channel. It is converted to eight bits under `ranges`, the
values that become black and white, which are chosen for the whole set.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from .._pictures.depth import Extremes, Ranges
from .._pictures.rasters import Bands
from .store import NO_ROW, FeatureStore

# None, "uniform", "tempered", or a number for each class by its name.
Priors = str | dict[str, float] | None


class Record(NamedTuple):
    """What is known of one file's contents."""

    file_digest: bytes  # a hash of the file's bytes, which recognizes it without decoding it
    # The picture's identity: the hash of its resized pixels, which an edit of the metadata leaves alone.
    # For a deep picture, whose pixels depend on the ranges, it is the file's digest.
    digest: bytes
    extremes: Extremes | None  # a deep picture's darkest and brightest values, and None for other pictures
    row: int  # in the `FeatureStore`


class Entry(NamedTuple):
    """One sample, with a record in place of its picture."""

    path: Path | None  # as it was given
    absolute_path: str | None
    target: Any  # a class's name or a tuple of tags, or None if it is missing
    group: str | None  # Samples of one group are held out together.
    part: str  # "train", "test", "validation" or "unlabeled"
    record: Record | None  # None if the picture cannot be read

    @property
    def row(self) -> int:
        return self.record.row if self.record else NO_ROW

    @property
    def is_usable(self) -> bool:
        """Whether the picture could be read and has a target."""
        return self.record is not None and self.target is not None


@dataclass(frozen=True, eq=False)
class Collection:
    entries: list[Entry]
    store: FeatureStore
    ranges: Ranges  # under which the deep pictures were embedded
    bands: Bands  # which bands were read of pictures that have more than three
    priors: Priors
    # The features of a fixed picture. They show whether another model's backbones give the same features.
    test_features: Tensor

    def __deepcopy__(self, memo: dict[int, Any]) -> "Collection":
        """Copies of a model share the collection, since an update makes a new one and only adds rows."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle as None. A pickled model has no samples, so that nobody ships them by accident."""
        return type(None), ()
