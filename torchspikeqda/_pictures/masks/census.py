"""Count the values of many masks, one mask at a time."""

from collections import Counter

import numpy as np

from ..._common.messages import warn
from .peaks import Histogram
from .pixels import Pixels
from .smoothing import are_blends, is_smoothed
from .values import COLOR, runs_in

MOST_CLASSES = 1000


class Census:
    """Values are counted by the number of masks that hold them."""

    def __init__(self) -> None:
        self.modes = Counter[str]()
        self.smoothed = Histogram()
        self.palette: tuple[int, ...] = ()  # the longest
        self.has_1_beside_255 = False
        self._sharp = Counter[int]()  # of clean masks without a palette
        self._blends = Counter[int]()  # of the same masks, where they lie only between two other values
        self._entries = Counter[tuple[int, int]]()  # of clean masks with a palette: an index with its color

    def add(self, pixels: Pixels) -> None:
        self.modes[pixels.mode] += 1
        runs = runs_in(pixels.values)
        if pixels.is_jpeg or is_smoothed(pixels.values, runs):
            self.smoothed.add(pixels.values, runs, is_jpeg=pixels.is_jpeg)
            return
        if len(self._sharp) + len(self._blends) > 2 * MOST_CLASSES:
            return
        if pixels.indices is not None:
            runs = runs_in(pixels.indices)
            colors = np.zeros(len(runs.distinct), dtype=np.int32)
            colors[runs.inverse] = pixels.values.ravel()[runs.starts]
            self._entries.update(zip(runs.distinct.tolist(), colors.tolist(), strict=True))
            self.palette = max(self.palette, pixels.palette, key=len)
        else:
            is_blend = are_blends(pixels.values, runs)
            self._sharp.update(runs.distinct[~is_blend].tolist())
            self._blends.update(runs.distinct[is_blend].tolist())
        self.has_1_beside_255 |= 1 in runs.distinct and 255 in runs.distinct

    def goes_by_index(self) -> bool:
        """Whether a palette's indices are the classes. Otherwise its colors are."""
        indices = {index for index, _ in self._entries}
        colors = {color for _, color in self._entries}
        others = set(self._sharp)
        if not indices or self.smoothed.files or max(others, default=0) >= COLOR:
            return False
        if len(indices) == len(self._entries):
            return len(indices | others) <= len(colors | others) or len(colors) < len(indices)
        # Programs that compress a file renumber its colors. Others draw new colors for the same indices.
        is_renumbered = len(colors) < len(self._entries)
        by_index = len(colors) > 3 * len(indices) or (
            not is_renumbered and len(indices) > 2 and len(colors) >= 2 * len(indices) - 1
        )
        warn(
            f"The masks' palettes differ, and their {'indices' if by_index else 'colors'} were taken as the "
            "classes. If that is wrong, save all masks with one palette, or as plain indices."
        )
        return by_index

    def values(self, by_index: bool) -> list[int]:
        """The distinct values in ascending order, without those that smoothing or compression made."""
        found = set(self._sharp)
        found.update(index if by_index else color for index, color in self._entries)
        # Among smoothed masks, one with few blends can pass for clean.
        found.update(value for value, count in self._blends.items() if count >= self.smoothed.files)
        if self.smoothed.files and len(found) <= MOST_CLASSES:
            return self.smoothed.classes(known=sorted(found))
        return sorted(found)
