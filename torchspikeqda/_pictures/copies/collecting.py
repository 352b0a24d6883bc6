"""Find the copies among pictures as their pixels go by, for a pass that stores no features."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..opening import path_of
from ..samples import Sample
from ..surveying import digest_of_pixels
from .grouping import Identified, Looks, copies_among
from .thumbnails import sketches_of, thumbnail_of

_AT_ONCE = 1024


class Thumbnails:
    """The digest and the thumbnail of each picture that was added."""

    def __init__(self) -> None:
        self.digests: dict[int, bytes] = {}  # by the picture's place
        self._thumbnails: dict[bytes, np.ndarray] = {}

    def add(self, place: int, pixels: np.ndarray) -> None:
        """Add a picture [H, W, 3]."""
        digest = digest_of_pixels(pixels)
        self.digests[place] = digest
        self._thumbnails[digest] = thumbnail_of(pixels)

    def copies_among(
        self, samples: Sequence[Sample], labels: Sequence[Hashable], has_exclusive_classes: bool
    ) -> list[int]:
        """A number for each sample, which its copies share."""
        identified = [
            Identified(path_of(sample.picture), self.digests.get(place), label, sample.part)
            for place, (sample, label) in enumerate(zip(samples, labels, strict=True))
        ]
        return copies_among(identified, self._looks_of, has_exclusive_classes)

    def _looks_of(self, digests: list[bytes]) -> Looks:
        thumbnails = np.stack([self._thumbnails[digest] for digest in digests])
        parts = np.split(thumbnails, range(_AT_ONCE, len(thumbnails), _AT_ONCE))
        return Looks(thumbnails, sketches=np.concatenate(list(map(sketches_of, parts))))
