"""Embedded samples: all that a fit needs of its pictures, so that it can be repeated without them."""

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

    file_digest: bytes
    # The picture's identity: the digest of its resized pixels, which an edit of the metadata leaves alone.
    # For a picture of more than eight bits, whose pixels depend on the ranges, it is the file's digest.
    digest: bytes
    extremes: Extremes | None  # None for a picture of eight bits
    row: int  # in the `FeatureStore`


class Entry(NamedTuple):
    """A `Sample` without its picture."""

    path: Path | None  # as it was given
    absolute_path: str | None
    target: Any
    group: str | None
    part: str
    record: Record | None  # None if the picture cannot be read

    @property
    def row(self) -> int:
        return self.record.row if self.record else NO_ROW

    @property
    def is_usable(self) -> bool:
        return self.record is not None and self.target is not None


@dataclass(frozen=True, eq=False)
class Collection:
    entries: list[Entry]
    store: FeatureStore
    ranges: Ranges  # under which the deep pictures were embedded
    bands: Bands
    priors: Priors
    test_features: Tensor  # of a fixed picture, which show whether other backbones give the same features

    def __deepcopy__(self, memo: dict[int, Any]) -> "Collection":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled model has no samples, so that nobody ships them by accident."""
        return type(None), ()
