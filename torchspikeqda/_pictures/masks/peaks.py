"""Find the true classes of smoothed or JPEG masks, as the peaks in the histogram of their values.

Such masks hold many values that are no class: blends along the edges, and the noise of compression. A
`Histogram` counts each value's pixels over all those masks. Its `classes` then looks for three kinds of
object, from the easiest to the hardest:

1. A large object has flat areas of its class's value.
2. A small object has no flat area, but its values crowd around its class's.
3. A thin line loses contrast. It shows as values that no blend of two classes explains.

A *value* is one integer for a pixel: its number or gray level, or `COLOR + 0xRRGGBB` for a color. `unpacked`
turns values into red, green and blue, and `distances` gives their largest difference in any channel. `Runs`
is a mask's run-length encoding, with the mask's `distinct` values and their pixel `counts`.

The *span* is the widest range of any channel among the values, such as 255 for black and white. The
tolerances are heuristic shares of the span. Values below `SMALL_INDICES` (32) look black, so they are taken
for class numbers, which may lie only 1 apart.

Axes: masks of H by W pixels, V distinct values, and K classes.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .smoothing import on_slope, window
from .values import COLOR, SMALL_INDICES, Runs, distances, packed, unpacked

_MOST_VALUES = 30_000  # The rarest of any more are dropped, which bounds the memory.
_MOST_FLAT_CANDIDATES = 300  # This many values are tried as the classes of large objects.
_MOST_PEAK_CANDIDATES = 30  # This many are tried as those of small objects.
_MOST_CLASSES_WITH_LINES = 8  # Thin lines are looked for only while there are fewer classes.
_FEWEST_PIXELS = 16  # A class needs at least this many, in all the masks together.
_FLAT_RADIUS = 2  # A pixel is in a flat area if all those within this many pixels have its value.
_ARTIFACT_SHARE = 0.02  # Compression's artifacts can make up this share of the pixels on slopes.
_FULL_CONTRAST_SPAN = 128  # From this span up, the masks count as drawn at full contrast.
_JPEG_MARGIN = 4  # At full contrast, a JPEG's value this close to 0 or 255 is taken for that.


class Histogram:
    """Counts the pixels of each value: all of them, those in flat areas, and those that are on no slope.

    A pixel is on a slope if it has both a lower and a higher neighbor, as a blend along an edge does.
    """

    def __init__(self) -> None:
        self.values: np.ndarray = np.zeros(0, dtype=np.int32)  # the commonest first, [V]
        self.counts: np.ndarray = np.zeros(0)  # [V]
        self.flat_counts: np.ndarray = np.zeros(0)  # [V]
        self.unsloped_counts: np.ndarray = np.zeros(0)  # [V]
        # Totals over the masks so far.
        self.pixels = 0
        self.runs = 0  # stretches of equal values
        self.files = 0
        self.jpegs = 0

    def add(self, values: np.ndarray, runs: Runs, is_jpeg: bool) -> None:
        """Count one mask's values [H, W], which have these runs."""
        # `window` gives the minimum or the maximum of the square around each pixel.
        is_flat = window(values, np.minimum, _FLAT_RADIUS) == window(values, np.maximum, _FLAT_RADIUS)
        noise_margin = _span(runs.distinct) / 24  # A smaller step between neighbors makes no slope.
        is_unsloped = ~on_slope(values, margin=noise_margin)

        distinct, inverse = np.unique(np.concatenate([self.values, runs.distinct]), return_inverse=True)

        def summed(earlier: np.ndarray, own: np.ndarray) -> np.ndarray:
            """The counts of the `distinct` values, from those so far and those of this mask."""
            return np.bincount(inverse, weights=np.concatenate([earlier, own]))

        counts = summed(self.counts, runs.counts)
        flat_counts = summed(self.flat_counts, _count_by_value(is_flat, runs))
        unsloped_counts = summed(self.unsloped_counts, _count_by_value(is_unsloped, runs))

        commonest = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
        self.values = distinct[commonest]
        self.counts = counts[commonest]
        self.flat_counts = flat_counts[commonest]
        self.unsloped_counts = unsloped_counts[commonest]
        self.pixels += values.size
        self.runs += len(runs.starts)
        self.files += 1
        self.jpegs += is_jpeg

    def classes(self, known: Sequence[int]) -> list[int]:
        """The `known` classes, which clean masks have shown, and those that these masks add."""
        span = _span(np.array([*self.values, *known]))
        classes = self._with_large_objects(known, span)
        # In masks of class numbers, noise is as large as the steps between classes, so peaks are not used.
        if span >= SMALL_INDICES:
            classes = self._with_small_objects(classes, span)
        classes = self._with_thin_lines(classes, span)

        added = classes[len(known) :]
        # JPEG shifts values a little, so a class found at 253 was most likely drawn as 255.
        if self.jpegs and span >= _FULL_CONTRAST_SPAN:
            added = [_saturated(value, margin=_JPEG_MARGIN) for value in added]
        return sorted({*known, *added})

    def is_of_photographs(self, classes: Sequence[int]) -> bool:
        """Whether the files look like photographs. In real masks, most pixels are near a class's value."""
        most_neighbors_differ = self.runs > 0.8 * self.pixels  # Nearly every pixel starts a new run.
        has_many_shades = len(self.values) > 64
        if not classes or (has_many_shades and most_neighbors_differ):
            return True

        gaps = np.stack([distances(self.values, value) for value in classes])  # [K, V]
        is_close = gaps.min(axis=0) <= max(_span(self.values) / 16, 2)
        close_per_class = np.bincount(gaps.argmin(axis=0), weights=self.counts * is_close)
        far_pixels = self.pixels - close_per_class.sum()
        if far_pixels > 0.5 * self.pixels:
            return True

        # In a mask, the far pixels are blends and lie on slopes. Far pixels on no slope suggest shading.
        shaded_pixels = self.unsloped_counts[~is_close].sum()
        if shaded_pixels > 0.2 * self.pixels:
            return True

        # A photograph with a plain background passes the tests above, since the background is one large
        # class. So also compare the far pixels with those that are close to any of the other classes.
        close_outside_largest = close_per_class.sum() - close_per_class.max()
        return bool(far_pixels > max(0.2 * self.pixels, 5 * close_outside_largest))

    def _with_large_objects(self, known: Sequence[int], span: int) -> list[int]:
        """The known classes, followed by the values that fill flat areas, from the largest area down."""
        classes = list(known)
        for place in np.argsort(-self.flat_counts, kind="stable")[:_MOST_FLAT_CANDIDATES]:
            # Few of a blend's pixels lie in flat areas.
            if self.flat_counts[place] < max(_FEWEST_PIXELS, 0.15 * self.counts[place]):
                continue
            value = int(self.values[place])
            if not classes or distances(classes, value).min() > self._least_gap(place, span):
                classes.append(value)
        return classes

    def _least_gap(self, place: np.intp, span: int) -> float:
        """How far `self.values[place]` must lie from every class's value, to be another class.

        The gap is larger for a value with less flat area, since that is weaker evidence of a class. Class
        numbers need no gap, unless JPEG may have added noise to them.
        """
        flat_pixels = self.flat_counts[place]
        is_large = flat_pixels >= 0.002 * self.pixels
        is_often_flat = flat_pixels >= 0.4 * self.counts[place]  # as a share of this value's own pixels
        if is_large and is_often_flat:
            is_class_index = self.values[place] < SMALL_INDICES and not self.jpegs
            return 0 if is_class_index else span / 32
        if flat_pixels >= 4 * _FEWEST_PIXELS:
            return span / 10
        return span / 6

    def _with_small_objects(self, known: Sequence[int], span: int) -> list[int]:
        """The known classes, followed by the peaks of the histogram that lie well apart from them.

        A value is a peak if the pixels that are close to it, and on no slope, make up at least half of all
        the pixels in a wider range of values around it.
        """
        # The radii are distances between values, and not between pixels.
        peak_radius = span / 20
        surroundings_radius = 3 * span / 20
        class_radius = span / 5  # No other class is looked for this close to one.
        fewest_pixels = max(2 * _FEWEST_PIXELS, self._most_artifacts())

        classes = list(known)
        is_candidate = np.ones(len(self.values), dtype=bool)
        for value in classes:
            is_candidate &= distances(self.values, value) > class_radius

        for _ in range(_MOST_PEAK_CANDIDATES):
            if not is_candidate.any():
                break
            value = self._commonest_unsloped(is_candidate)
            gaps = distances(self.values, value)
            peak_pixels = self.unsloped_counts[gaps <= peak_radius].sum()
            surrounding_pixels = self.counts[gaps <= surroundings_radius].sum()
            is_peak = peak_pixels >= max(fewest_pixels, 0.5 * surrounding_pixels)
            if is_peak:
                # Blur pulls a small object's value inwards, so a channel near 0 or 255 is set to that.
                classes.append(_saturated(value, margin=span // 32))
                is_candidate &= gaps > class_radius
            else:
                is_candidate &= gaps > peak_radius
        return classes

    def _with_thin_lines(self, known: Sequence[int], span: int) -> list[int]:
        """The known classes, followed by those that explain the values which are no blend of two others."""
        # In masks of class numbers, a thin line cannot be told from noise. There, lines are looked for only
        # if a second class is still missing.
        most_classes = _MOST_CLASSES_WITH_LINES if span >= SMALL_INDICES else 2
        classes = list(known)
        while classes and len(classes) < most_classes:
            value = self._unexplained_value(classes, span)
            if value is None or value in classes:
                break
            classes.append(value)
        return classes

    def _unexplained_value(self, classes: Sequence[int], span: int) -> int | None:
        """The value of a further class, or None if blends of these classes explain nearly all the pixels.

        A thin line is closest to its true value where it differs most from those blends. So the result is
        taken from among the values that are farthest from them.
        """
        is_colored = self.values.max() >= COLOR
        gaps = _distances_to_blends(self.values, classes)
        tolerance = span * (0.4 if is_colored else 0.3)
        unexplained_pixels = self.counts[gaps > tolerance].sum()
        # A mask needs a second class, so one pixel is enough for that.
        fewest_pixels = 1 if len(classes) == 1 else max(_FEWEST_PIXELS, self._most_artifacts())
        if unexplained_pixels < fewest_pixels:
            return None

        is_among_farthest = gaps >= 0.9 * gaps.max()
        farthest = _saturated(self._commonest_unsloped(is_among_farthest), margin=span // 10)
        if self.jpegs and not is_colored and farthest not in (0, 255):
            # JPEG can push a gray line beyond its true value, unless that is 0 or 255. The farthest values
            # may then be such overshoot, so choose from a wider range.
            return self._commonest_unsloped(gaps >= 0.5 * gaps.max())
        return farthest

    def _commonest_unsloped(self, is_candidate: np.ndarray) -> int:
        """Among the candidates [V], the value with the most pixels that are on no slope."""
        return int(self.values[np.argmax(np.where(is_candidate, self.unsloped_counts, -1))])

    def _most_artifacts(self) -> float:
        """How many pixels compression may have spoiled. That grows with the number of pixels on slopes."""
        sloped_pixels = float(self.counts.sum() - self.unsloped_counts.sum())
        return _ARTIFACT_SHARE * sloped_pixels


def _count_by_value(is_counted: np.ndarray, runs: Runs) -> np.ndarray:
    """How many of the marked pixels [H, W] have each of a mask's distinct values."""
    per_run = np.add.reduceat(is_counted.ravel(), runs.starts, dtype=np.int64)
    return np.bincount(runs.inverse, weights=per_run)


def _span(values: np.ndarray) -> int:
    """The widest range of any channel among values [V]."""
    return int(np.ptp(unpacked(values), axis=0).max())


def _saturated(value: int, margin: int) -> int:
    """The value, with each channel that lies within the margin of 0 or 255 set to that."""
    channels = unpacked(value)
    channels[channels <= margin] = 0
    channels[np.abs(channels - 255) <= margin] = 255
    return int(packed(channels))


def _distances_to_blends(values: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """How far each of the values [V] lies from the nearest blend of two classes, in its farthest channel.

    The blends of two classes form the line segment between their colors.
    """
    colors = unpacked(values).astype(np.float32)  # [V, 3]
    class_colors = unpacked(classes).astype(np.float32)  # [K, 3]
    nearest = np.full(len(colors), np.inf)
    for start, end in itertools.combinations_with_replacement(class_colors, 2):
        direction = end - start
        from_start = colors - start
        share_of_the_way = (from_start @ direction / max(direction @ direction, 1)).clip(0, 1)
        from_segment = from_start - share_of_the_way[:, None] * direction
        nearest = np.minimum(nearest, np.abs(from_segment).max(axis=1))
    return nearest
