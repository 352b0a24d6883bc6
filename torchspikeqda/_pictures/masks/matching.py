"""Read each sample's mask at its picture's size, and collect the masks that do not fit for a warning.

A `Sample` has a `picture`, and its mask as the `target`. A `Size` is (height, width). `resized_indices`
resizes a mask without blending its values, and a warning names at most `MOST_NAMED` pictures.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._common.messages import warn
from ..resizing import Size, resized_indices
from ..samples import Sample
from ..streaming import MOST_NAMED, listed_failures, name_of


class MaskReader:
    """Reads many masks, and then warns once of each kind of fault."""

    def __init__(self, read: Callable[[Any, Size], np.ndarray]) -> None:
        """`read` takes a sample's target and its picture's size, and returns the mask at the mask's own size.

        For a mask that cannot be used, it raises OSError or ValueError with the cause.
        """
        self._read = read
        self._failures: list[str] = []
        self._resized: list[str] = []

    def read(self, sample: Sample, place: int, size: Size) -> np.ndarray | None:
        """The sample's mask at its picture's `size`, or None if it cannot be used.

        `place` is the sample's index, by which a warning names a picture that has no path.
        """
        name = name_of(sample.picture, place)
        try:
            mask = self._read(sample.target, size)
        except (OSError, ValueError) as error:
            self._failures.append(f"{name} ({error})")
            return None
        if mask.shape != size:
            self._resized.append(name)
        return resized_indices(mask, size)

    def warn_of_faults(self) -> None:
        if self._failures:
            warn(
                f"Left out {len(self._failures)} masks that cannot be used: "
                f"{listed_failures(self._failures)}. A mask must be a picture file of its picture's shape."
            )
        if self._resized:
            warn(
                f"{len(self._resized)} masks have another size than their pictures, and were stretched over "
                f"them: those of {', '.join(self._resized[:MOST_NAMED])}."
            )
