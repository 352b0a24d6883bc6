"""Find the true classes of smoothed or JPEG masks, as the peaks in the histogram of their values."""

import itertools
from collections.abc import Sequence

import numpy as np

from .smoothing import on_slope, window
from .values import COLOR, SMALL_INDICES, Runs, distances, packed, unpacked

_MOST_VALUES = 30_000  # The rarest of any more are dropped, which bounds the memory.
_MOST_CANDIDATES = 300
_FEWEST_PIXELS = 16


class Histogram:
    """Counts the pixels of each value: all of them, those in flat areas, and those that are on no slope."""

    def __init__(self) -> None:
        self.values: np.ndarray = np.zeros(0, dtype=np.int32)  # [V]
        self.counts: np.ndarray = np.zeros((3, 0))  # [3, V]
        self.pixels = 0
        self.runs = 0
        self.files = 0
        self.jpegs = 0

    def add(self, values: np.ndarray, runs: Runs, is_jpeg: bool) -> None:
        is_flat = window(values, np.minimum, radius=2) == window(values, np.maximum, radius=2)
        is_level = ~on_slope(values, margin=_span(runs.distinct) / 24)
        per_run = [np.add.reduceat(one.ravel(), runs.starts, dtype=np.int64) for one in (is_flat, is_level)]
        own = [np.bincount(runs.inverse, weights=weights) for weights in (runs.lengths, *per_run)]
        joined, inverse = np.unique(np.concatenate([self.values, runs.distinct]), return_inverse=True)
        counts = np.stack([np.bincount(inverse, weights=row) for row in np.hstack([self.counts, own])])
        kept = np.argsort(-counts[0], kind="stable")[:_MOST_VALUES]
        self.values = joined[kept]
        self.counts = counts[:, kept]
        self.pixels += values.size
        self.runs += len(runs.starts)
        self.files += 1
        self.jpegs += is_jpeg

    def classes(self, known: Sequence[int]) -> list[int]:
        """The `known` classes, which clean masks have shown, and those that these masks add."""
        span = _span(np.array([*self.values, *known]))
        classes = list(known)
        self._add_flat_areas(classes, span)
        if span >= SMALL_INDICES:
            self._add_peaks(classes, span)
        self._add_outlying(classes, span)
        added = classes[len(known) :]
        if self.jpegs and span >= 128:
            added = [_saturated(value, margin=4) for value in added]
        return sorted({*known, *added})

    def is_of_photographs(self, classes: Sequence[int]) -> bool:
        """In masks, most pixels are close to a class's value, also outside the largest class."""
        if not classes or (len(self.values) > 64 and self.runs > 0.8 * self.pixels):
            return True
        errors = np.stack([distances(self.values, value) for value in classes])
        is_close = errors.min(axis=0) <= max(_span(self.values) / 16, 2)
        close = np.bincount(errors.argmin(axis=0), weights=self.counts[0] * is_close)
        far = self.pixels - close.sum()
        shaded = self.counts[2][~is_close].sum()  # A blend would lie on a slope.
        outside = close.sum() - close.max()
        return (
            far > 0.5 * self.pixels or shaded > 0.2 * self.pixels or far > max(0.2 * self.pixels, 5 * outside)
        )

    def _add_flat_areas(self, classes: list[int], span: int) -> None:
        """The closer a flat area's value is to a class, the larger the area must be to make another."""
        every, flat, _ = self.counts
        for place in np.argsort(-flat, kind="stable")[:_MOST_CANDIDATES]:
            if flat[place] < max(_FEWEST_PIXELS, 0.15 * every[place]):
                continue
            value = int(self.values[place])
            gap = _gap(value, classes)
            is_large = flat[place] >= max(0.002 * self.pixels, 0.4 * every[place])
            is_index = value < SMALL_INDICES and not self.jpegs
            if is_large:
                smallest_gap = 0 if is_index else span / 32
            else:
                smallest_gap = span / (10 if flat[place] >= 4 * _FEWEST_PIXELS else 6)
            if gap > smallest_gap:
                classes.append(value)

    def _add_peaks(self, classes: list[int], span: int) -> None:
        """Small and thin objects have no flat area, but their values crowd around one."""
        every, _, level = self.counts
        free = np.ones(len(self.values), dtype=bool)
        for value in classes:
            free &= distances(self.values, value) > span / 5
        for _ in range(_MOST_CANDIDATES // 10):
            if not free.any():
                return
            value = int(self.values[np.argmax(np.where(free, level, -1))])
            errors = distances(self.values, value)
            is_inside = errors <= span / 20
            peak = level[is_inside].sum()
            surroundings = every[errors <= 3 * span / 20].sum()
            is_peak = peak >= max(2 * _FEWEST_PIXELS, 0.5 * surroundings, 0.02 * self._on_edges())
            if is_peak:
                classes.append(_saturated(value, margin=span // 32))
            free &= errors > (span / 5 if is_peak else span / 20)

    def _add_outlying(self, classes: list[int], span: int) -> None:
        """Thin lines lose contrast. They show as values that no blend of two classes explains."""
        levels = unpacked(self.values).astype(np.float32)
        is_colored = self.values.max() >= COLOR
        while 0 < len(classes) < (8 if span >= SMALL_INDICES else 2):
            errors = _distances_to_blends(levels, unpacked(classes).astype(np.float32))
            is_outlying = errors > span * (0.4 if is_colored else 0.3)
            weights = self.counts[0] * is_outlying
            if weights.sum() < (1 if len(classes) == 1 else max(_FEWEST_PIXELS, 0.02 * self._on_edges())):
                return
            value = _saturated(self._most_common(errors >= 0.9 * errors.max()), margin=span // 10)
            if self.jpegs and not is_colored and value not in (0, 255):  # JPEG overshoots, unless it clips.
                value = self._most_common(errors >= 0.5 * errors.max())
            if value in classes:
                return
            classes.append(value)

    def _most_common(self, is_candidate: np.ndarray) -> int:
        """By its pixels on no slope."""
        return int(self.values[np.argmax((self.counts[2] + 1) * is_candidate)])

    def _on_edges(self) -> float:
        """The pixels on slopes. The artifacts of compression grow with their number."""
        return float(self.counts[0].sum() - self.counts[2].sum())


def _span(values: np.ndarray) -> int:
    """The widest range of any channel. All tolerances are shares of it."""
    return int(np.ptp(unpacked(values), axis=0).max())


def _gap(value: int, classes: Sequence[int]) -> float:
    return float(distances(classes, value).min()) if classes else np.inf


def _saturated(value: int, margin: int) -> int:
    """With the channels that are nearly 0 or 255 at those."""
    channels = unpacked(value)
    channels[channels <= margin] = 0
    channels[np.abs(channels - 255) <= margin] = 255
    return int(packed(channels))


def _distances_to_blends(levels: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """From each of the levels [V, 3] to the nearest line between two of the centers [K, 3]."""
    found = np.full(len(levels), np.inf)
    for start, end in itertools.combinations_with_replacement(centers, 2):
        direction = end - start
        shares = ((levels - start) @ direction / max(direction @ direction, 1)).clip(0, 1)
        found = np.minimum(found, np.abs(levels - start - shares[:, None] * direction).max(axis=1))
    return found
