"""Count the values of many masks, one mask at a time."""

from collections import Counter

import numpy as np

from ..._common.messages import warn
from .peaks import Histogram
from .pixels import Pixels
from .smoothing import are_blends, is_smoothed
from .values import COLOR, SMALL_INDICES, Runs, distances, packed, runs_in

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
        self._solid: set[int] = set()  # of the same masks, where they are more than a thin line
        self._entries = Counter[tuple[int, int]]()  # of clean masks with a palette: an index with its color

    def add(self, pixels: Pixels) -> None:
        self.modes[pixels.mode] += 1
        runs = runs_in(pixels.values)
        if pixels.is_jpeg or (not _has_a_legend(pixels, runs) and is_smoothed(pixels.values, runs)):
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
            self._solid.update(runs.distinct[~runs.are_thin].tolist())
        self.has_1_beside_255 |= 1 in runs.distinct and 255 in runs.distinct

    def goes_by_index(self) -> bool:
        """Whether a palette's indices are the classes. Otherwise its colors are."""
        indices = {index for index, _ in self._entries}
        colors = {color for _, color in self._entries}
        others = set(self._sharp)
        if not indices or self.smoothed.files or max(others, default=0) >= COLOR:
            return False
        if len(indices) == len(self._entries):
            surplus = len(indices | others) - len(colors | others)
            are_most = 2 * self.modes["P"] >= self.modes.total()
            return surplus < 0 or (surplus == 0 and are_most) or len(colors) < len(indices)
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
        found = {*self._sharp, *self._blends}
        found.update(index if by_index else color for index, color in self._entries)
        if not self.smoothed.files or len(found) > MOST_CLASSES:
            return sorted(found)
        # A smoothed mask that is nearly empty can pass for clean. Its odd values are in few other masks.
        counts = self._sharp + self._blends
        for (_, color), count in self._entries.items():
            counts[color] += count
        classes = self.smoothed.classes(
            known=[value for value in found if counts[value] >= self.smoothed.files]
        )
        is_mostly_clean = 2 * self.smoothed.files < self.modes.total()
        for value in sorted(found.difference(classes), key=lambda value: -counts[value]):
            is_apart = not classes or distances(classes, value).min() >= SMALL_INDICES
            if (is_apart and value in self._sharp) or (is_mostly_clean and value in self._solid):
                classes.append(value)
        return sorted(classes)


def _has_a_legend(pixels: Pixels, runs: Runs) -> bool:
    """A palette with many unused colors lists classes. One that was made for smoothed edges has none."""
    colors = np.unique(packed(np.reshape(pixels.palette, (-1, 3))))
    return int((colors >= COLOR).sum()) > 2 * len(runs.distinct)
