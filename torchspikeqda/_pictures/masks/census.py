"""Count the pixel values of many masks, one mask at a time, to learn which of them are classes.

A *value* is one integer for a pixel: its number or gray level, or `COLOR + 0xRRGGBB` for a color. A *clean*
mask has one value for each class. Smoothing and JPEG compression add others, above all *blends* of two
classes along their edge. JPEG also adds *overshoot*, which is specks above the largest value near an edge.
So each mask is counted in one of three ways:

1. A smoothed or JPEG mask goes into a `Histogram`, whose peaks are its classes.
2. A clean mask with a palette gives pairs of an index and a color.
3. Any other clean mask gives its distinct values.

Afterwards, `goes_by_index` says whether the palettes' indices or their colors are the classes, and `values`
lists the classes.

`Pixels` is a decoded mask. If it has a palette, its `values` are the colors, and its `indices` point into the
palette. `Runs` is a mask's run-length encoding, whose `distinct` lists the mask's values in ascending order.
A value is *thin* if its runs are under three pixels long on average, as those of a line or an edge are.
"""

from collections import Counter

import numpy as np

from ..._common.messages import warn
from .peaks import Histogram
from .pixels import Pixels
from .smoothing import are_blends, ends_in_overshoot, is_smoothed
from .values import COLOR, SMALL_INDICES, Runs, distances, packed, runs_in

MOST_CLASSES = 1000


class Census:
    """What the masks so far hold. A clean mask's value is counted once for each mask that holds it."""

    def __init__(self) -> None:
        self.modes = Counter[str]()  # how many masks have each mode, such as "RGB", or "P" for a palette
        self.smoothed = Histogram()  # of the smoothed and JPEG masks, whose number is its `files`
        self.palette: tuple[int, ...] = ()  # the longest of the masks' palettes
        self.has_1_beside_255 = False  # If no one mask holds both 1 and 255, they may mean the same class.

        # Of the clean masks without a palette.
        self._blends = Counter[int]()  # the values that are thin, and lie on the edge between two others
        self._sharp = Counter[int]()  # the values that are no such blends
        self._solid: set[int] = set()  # the values that are not thin in some mask
        self._overshoots = Counter[int]()  # each mask's largest value, if that looks like JPEG's overshoot
        # Of the clean masks with a palette.
        self._palette_entries = Counter[tuple[int, int]]()  # each index that is used, with its color

    def add(self, pixels: Pixels) -> None:
        """Count one mask."""
        self.modes[pixels.mode] += 1
        runs = runs_in(pixels.values)
        if _is_smoothed_or_jpeg(pixels, runs):
            self.smoothed.add(pixels.values, runs, is_jpeg=pixels.is_jpeg)
            return
        # Masks with over MOST_CLASSES values will be refused, so counting more would only take memory. The
        # limit is doubled because a value can be in both counters: as a blend in one mask, and not in
        # another.
        if len(self._sharp) + len(self._blends) > 2 * MOST_CLASSES:
            return

        if pixels.indices is None:
            self._add_plain(pixels, runs)
        else:
            runs = runs_in(pixels.indices)  # With a palette, the test for 1 and 255 below is of indices too.
            self._add_with_palette(pixels, runs)
        if 1 in runs.distinct and 255 in runs.distinct:
            self.has_1_beside_255 = True

    def goes_by_index(self) -> bool:
        """Whether a palette's indices are the classes. Otherwise its colors are."""
        # Smoothed masks, and colored ones without a palette, can be compared with the rest only by color.
        has_plain_colors = max(self._sharp, default=0) >= COLOR
        if not self._palette_entries or self.smoothed.files or has_plain_colors:
            return False
        indices = {index for index, _ in self._palette_entries}
        colors = {color for _, color in self._palette_entries}
        has_one_color_per_index = len(indices) == len(self._palette_entries)
        if has_one_color_per_index:
            return self._goes_by_index_of_one_palette(indices, colors)

        by_index = self._goes_by_index_of_differing_palettes(indices, colors)
        warn(
            f"The masks' palettes differ, and their {'indices' if by_index else 'colors'} were taken as the "
            "classes. If that is wrong, save all masks with one palette, or as plain indices."
        )
        return by_index

    def values(self, by_index: bool) -> list[int]:
        """The distinct values in ascending order, without those that smoothing or compression made.

        Masks with a palette contribute their indices if `by_index`, and otherwise their colors.
        """
        clean_values = {*self._sharp, *self._blends}
        clean_values.update(index if by_index else color for index, color in self._palette_entries)
        if not self.smoothed.files or len(clean_values) > MOST_CLASSES:
            return sorted(clean_values)

        # A smoothed mask that is nearly empty can pass for clean, so some of the clean values may be blends.
        # Those occur in few masks. A value that is in at least as many clean masks as there are smoothed ones
        # is therefore taken for a class. The histogram adds its peaks to these, and the rarer values are then
        # judged one by one, the commonest first.
        mask_counts = self._clean_masks_by_value()
        common = [value for value in clean_values if mask_counts[value] >= self.smoothed.files]
        classes = self.smoothed.classes(known=common)
        rare = sorted(clean_values.difference(classes), key=lambda value: -mask_counts[value])
        for value in rare:
            if self._is_another_class(value, classes):
                classes.append(value)
        return sorted(classes)

    def is_overshoot(self, value: int) -> bool:
        """Whether the value looks like JPEG's overshoot in most of the clean masks that hold it."""
        return 2 * self._overshoots[value] > self._clean_masks_by_value()[value]

    def _add_plain(self, pixels: Pixels, runs: Runs) -> None:
        """Count a clean mask without a palette, whose values have these runs."""
        is_blend = are_blends(pixels.values, runs)
        self._sharp.update(runs.distinct[~is_blend].tolist())
        self._blends.update(runs.distinct[is_blend].tolist())
        self._solid.update(runs.distinct[~runs.are_thin].tolist())
        if ends_in_overshoot(pixels.values, runs):
            self._overshoots[int(runs.distinct[-1])] += 1

    def _add_with_palette(self, pixels: Pixels, index_runs: Runs) -> None:
        """Count a clean mask with a palette, whose indices have these runs."""
        color_of_run = pixels.values.ravel()[index_runs.starts]
        color_of_index = np.zeros(len(index_runs.distinct), dtype=np.int32)
        color_of_index[index_runs.inverse] = color_of_run
        self._palette_entries.update(zip(index_runs.distinct.tolist(), color_of_index.tolist(), strict=True))
        self.palette = max(self.palette, pixels.palette, key=len)

    def _goes_by_index_of_one_palette(self, indices: set[int], colors: set[int]) -> bool:
        """Whether the indices are the classes, if each index has the same color in all the masks.

        The masks without a palette should show the same classes. So their values are pooled once with the
        indices and once with the colors, and the choice that gives fewer classes wins. In a tie, the indices
        win if at least half of the masks have a palette.
        """
        if len(colors) < len(indices):  # The colors cannot tell all the indices apart.
            return True
        classes_by_index = len(indices.union(self._sharp))
        classes_by_color = len(colors.union(self._sharp))
        if classes_by_index != classes_by_color:
            return classes_by_index < classes_by_color
        masks_with_palette = self.modes["P"]
        return 2 * masks_with_palette >= self.modes.total()

    def _goes_by_index_of_differing_palettes(self, indices: set[int], colors: set[int]) -> bool:
        """Whether the indices are the classes, if some index has different colors in different masks.

        There are two usual causes. A program that compresses files renumbers each file's colors, and then the
        colors are the classes. A program that picks new colors for each file keeps the indices, and then the
        indices are the classes.
        """
        if len(colors) > 3 * len(indices):  # Renumbering alone would not add so many colors.
            return True
        is_renumbered = len(colors) < len(self._palette_entries)  # Some color has several indices.
        # If every index but the background's was drawn in at least two colors, there are this many colors.
        are_colors_redrawn = len(indices) > 2 and len(colors) >= 2 * len(indices) - 1
        return are_colors_redrawn and not is_renumbered

    def _clean_masks_by_value(self) -> Counter[int]:
        """How many clean masks hold each value. Of a palette, the colors count."""
        counts = self._sharp + self._blends
        for (_, color), count in self._palette_entries.items():
            counts[color] += count
        return counts

    def _is_another_class(self, value: int, classes: list[int]) -> bool:
        """Whether a value that few clean masks hold is a class beside these.

        Either of two signs is enough:

        - In some mask it is no blend, and it differs visibly from every class: by at least `SMALL_INDICES`
          (32) in some channel.
        - In some mask it is not thin, and most masks are clean.
        """
        is_apart = not classes or distances(classes, value).min() >= SMALL_INDICES
        if is_apart and value in self._sharp:
            return True
        are_most_masks_clean = 2 * self.smoothed.files < self.modes.total()
        return are_most_masks_clean and value in self._solid


def _is_smoothed_or_jpeg(pixels: Pixels, runs: Runs) -> bool:
    """Whether a mask holds values that are no classes."""
    if pixels.is_jpeg:
        return True
    return not _has_a_legend(pixels, runs) and is_smoothed(pixels.values, runs)


def _has_a_legend(pixels: Pixels, runs: Runs) -> bool:
    """Whether the mask has a palette that lists a whole data set's classes, like the legend of a map.

    The sign is that the palette has over twice as many colors, other than grays, as the mask has values. Such
    a mask is not smoothed, since a palette that was made for smoothed edges has no unused colors.
    """
    palette_values = np.unique(packed(np.reshape(pixels.palette, (-1, 3))))
    color_count = int((palette_values >= COLOR).sum())
    return color_count > 2 * len(runs.distinct)
