"""One integer for a pixel's value, so that numbers, grays and colors can be compared across files.

A number stands for itself, and so does a gray's level. Any other color is `COLOR + 0xRRGGBB`.
"""

from typing import Any, NamedTuple

import numpy as np

COLOR = 1 << 24
SMALL_INDICES = 32  # Values below this look black, so they number classes and were not chosen to be seen.


class Runs(NamedTuple):
    """The stretches of equal values in a mask's rows."""

    starts: np.ndarray  # [R], indices into the flattened mask
    distinct: np.ndarray  # [V], the values in ascending order
    inverse: np.ndarray  # [R], each run's index into `distinct`
    lengths: np.ndarray  # [R]

    @property
    def counts(self) -> np.ndarray:
        """The pixels of each distinct value."""
        return np.bincount(self.inverse, weights=self.lengths).astype(np.int64)

    @property
    def are_thin(self) -> np.ndarray:
        """For each distinct value, whether its runs are shorter than three pixels on average."""
        return self.counts < 3 * np.bincount(self.inverse)

    def expanded(self, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The mask with each distinct value replaced by its entry in `table`."""
        return np.repeat(table[self.inverse], self.lengths).reshape(shape)


def runs_in(values: np.ndarray) -> Runs:
    """Masks have few runs, so this is much faster than sorting their pixels."""
    flat = values.ravel()
    starts = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1])
    distinct, inverse = np.unique(flat[starts], return_inverse=True)
    return Runs(starts, distinct, inverse, lengths=np.diff(starts, append=flat.size))


def packed(colors: np.ndarray) -> np.ndarray:
    """From channels [..., 3] to values [...]."""
    red, green, blue = (colors[..., channel].astype(np.int32) for channel in range(3))
    is_gray = (red == green) & (green == blue)
    return np.where(is_gray, red, COLOR | red << 16 | green << 8 | blue)


def unpacked(values: Any) -> np.ndarray:
    """From values [...] to channels [..., 3]. A number is repeated in all three."""
    values = np.asarray(values, dtype=np.int32)[..., None]
    channels = values >> np.array([16, 8, 0], dtype=np.int32) & 255
    return np.where(values >= COLOR, channels, values)


def distances(values: Any, value: int) -> np.ndarray:
    """The largest difference in any channel."""
    return np.abs(unpacked(values) - unpacked(value)).max(axis=-1)
