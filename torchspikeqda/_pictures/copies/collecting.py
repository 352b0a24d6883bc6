"""Collect what the search for copies needs while the pictures go by, for a pass that stores no features.

Each picture leaves a *digest*, which is a hash of its pixels, and a small gray *thumbnail*. Equal digests
show identical pictures, and similar thumbnails show near copies. The search itself is the imported
`copies_among`. It takes each sample as an `Identified`, and asks for the `Looks` of the distinct pictures.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ..opening import path_of
from ..samples import Sample
from ..surveying import digest_of_pixels
from .grouping import Identified, Looks, copies_among
from .thumbnails import sketches_of, thumbnail_of

_AT_ONCE = 1024  # thumbnails that are summarized at a time, which bounds the memory


class Thumbnails:
    """The digest and the thumbnail of each picture that was added."""

    def __init__(self) -> None:
        self.digests: dict[int, bytes] = {}  # by the picture's index among the samples
        self._thumbnails: dict[bytes, np.ndarray] = {}  # by digest

    def add(self, place: int, pixels: np.ndarray) -> None:
        """Add the pixels [H, W, 3] of the sample with the index `place`."""
        digest = digest_of_pixels(pixels)
        self.digests[place] = digest
        self._thumbnails[digest] = thumbnail_of(pixels)

    def copies_among(
        self, samples: Sequence[Sample], labels: Sequence[Hashable], has_exclusive_classes: bool
    ) -> list[int]:
        """A number for each sample, which its copies share. A sample that was never added has no copies.

        Copies with different `labels` are named in a warning. `has_exclusive_classes` says whether the labels
        are classes, of which each picture has one.
        """
        identified = [
            Identified(path_of(sample.picture), digest=self.digests.get(place), label=label, part=sample.part)
            for place, (sample, label) in enumerate(zip(samples, labels, strict=True))
        ]
        return copies_among(identified, self._looks_of, has_exclusive_classes)

    def _looks_of(self, digests: list[bytes]) -> Looks:
        """These pictures' thumbnails, with short summaries of them that stand in for features."""
        thumbnails = np.stack([self._thumbnails[digest] for digest in digests])
        starts = range(0, len(thumbnails), _AT_ONCE)
        sketches = [sketches_of(thumbnails[start : start + _AT_ONCE]) for start in starts]
        return Looks(thumbnails, sketches=np.concatenate(sketches))
