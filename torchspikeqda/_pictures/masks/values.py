"""Represent each pixel of a mask by one integer, its *value*, and a whole mask by its runs of equal values.

Values let numbers, grays and colors be compared across files. A number stands for itself, and so does a
gray's level. Any other color is `COLOR + 0xRRGGBB`.

Axes: R runs, and V distinct values.
"""

from typing import Any, NamedTuple

import numpy as np

COLOR = 1 << 24  # Values from this one up are colors.
SMALL_INDICES = 32  # Values below this look black, so they number classes and were not chosen to be seen.


class Runs(NamedTuple):
    """A mask in run-length encoding. A run is a stretch of equal values in the flattened mask."""

    starts: np.ndarray  # [R], indices into the flattened mask
    distinct: np.ndarray  # [V], the values in ascending order
    inverse: np.ndarray  # [R], each run's index into `distinct`
    lengths: np.ndarray  # [R]

    @property
    def counts(self) -> np.ndarray:
        """How many pixels [V] have each distinct value."""
        return np.bincount(self.inverse, weights=self.lengths).astype(np.int64)

    @property
    def are_thin(self) -> np.ndarray:
        """For each distinct value [V], whether its runs are shorter than three pixels on average."""
        runs_per_value = np.bincount(self.inverse)
        return self.counts < 3 * runs_per_value

    def expanded(self, table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The mask of this shape, with each distinct value replaced by its entry in `table` [V]."""
        return np.repeat(table[self.inverse], self.lengths).reshape(shape)


def runs_in(values: np.ndarray) -> Runs:
    """Find a mask's runs. There are few, so this lists its values much faster than sorting the pixels."""
    flat = values.ravel()
    starts = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1])
    distinct, inverse = np.unique(flat[starts], return_inverse=True)
    return Runs(starts, distinct, inverse, lengths=np.diff(starts, append=flat.size))


def packed(colors: np.ndarray) -> np.ndarray:
    """Turn red, green and blue channels [..., 3] into values [...]."""
    red, green, blue = (colors[..., channel].astype(np.int32) for channel in range(3))
    is_gray = (red == green) & (green == blue)
    return np.where(is_gray, red, COLOR | (red << 16) | (green << 8) | blue)


def unpacked(values: Any) -> np.ndarray:
    """Turn values [...] into channels [..., 3]. A number or a gray is repeated in all three."""
    values = np.asarray(values, dtype=np.int32)[..., None]
    channels = (values >> np.array([16, 8, 0], dtype=np.int32)) & 255
    return np.where(values >= COLOR, channels, values)


def distances(values: Any, value: int) -> np.ndarray:
    """How far each of `values` lies from `value`, as the largest difference in any channel."""
    return np.abs(unpacked(values) - unpacked(value)).max(axis=-1)
