"""Recognize masks with smoothed edges or JPEG's noise, and give their pixels back to their classes.

A clean mask has one value for each class. Resizing or blurring it adds *blends*, which are values between two
classes along their edge, and JPEG adds noise. `is_smoothed` recognizes such a mask. `nearest_classes` repairs
it in two steps:

1. Give each pixel the class with the nearest value.
2. Decide the doubtful pixels again, among only the classes that are certain nearby.

A *value* is one integer for a pixel: its number or gray level, or `COLOR + 0xRRGGBB` for a color. `unpacked`
turns values into red, green and blue. Values below `SMALL_INDICES` (32) look black, so they are taken for
class numbers, where 1 between 0 and 2 is a class and no blend.

`Runs` is a mask's run-length encoding. It has each run's first pixel in `starts`, the sorted values in
`distinct`, each run's index into those in `inverse`, and each value's number of pixels in `counts`. Its
`expanded` turns an entry for each distinct value into one for each pixel. A value is *thin* if its runs are
under three pixels long on average. A pixel is *on a slope* if it has both a lower and a higher neighbor.

Axes: H by W pixels, V distinct values, and K classes.
"""

from collections.abc import Sequence

import numpy as np

from .values import COLOR, SMALL_INDICES, Runs, distances, unpacked

_MOST_SAMPLED_RUNS = 50_000
_FEWEST_BLENDS = 3
_FEWEST_VALUES_WITH_BLENDS = 5  # those blends and two classes
_MOST_NOISE_VALUES = 64  # Faint noise adds at most this many distinct values.
_FAINT_DIFFERENCE = 8  # Two values differ only faintly if no channel differs by more than this.
_WIDE_BLUR_VALUES = 100  # A wide blur has more distinct values than this.
# Two tolerances, as shares of the distance between a class's value and the closest other class's.
_CLOSE_SHARE = 0.25  # A certain pixel is at most this far from its class's value.
_SLOPE_SHARE = 0.04  # A smaller step between neighbors makes no slope.
_SEARCH_RADII = (2, 4, 8)  # in pixels, for the certain classes around a doubtful pixel
_JPEG_BLOCK = 8  # JPEG compresses squares of this many pixels a side, each on its own.
# Overshoot is the specks above the largest class's value that JPEG leaves near edges. It makes up less than
# this share of the pixels outside the background, which is the smallest value.
_OVERSHOOT_SHARE = 0.1
# Among the 3 by 3 pixels around such a speck, less than this share are below half of its value. Around a
# class that is a real outline, about a third are, since the background lies on one side of it.
_LOW_NEIGHBORS_SHARE = 0.2
_UNCERTAIN = -1  # in place of a class index


def is_smoothed(values: np.ndarray, runs: Runs) -> bool:
    """Whether most of the distinct values of a mask [H, W] are blends or noise."""
    distinct = runs.distinct
    if len(distinct) < 3 or unpacked(distinct).max() < SMALL_INDICES:
        return False
    if _has_faint_noise(runs):
        return True
    if len(distinct) < _FEWEST_VALUES_WITH_BLENDS:
        return False
    if _is_widely_blurred(runs):
        return True
    blends = int(are_blends(values, runs).sum())
    return blends >= max(_FEWEST_BLENDS, len(distinct) / 2)


def are_blends(values: np.ndarray, runs: Runs) -> np.ndarray:
    """Whether each distinct value [V] is a blend: it is thin, and mostly touches two or more other values.

    A thin line of a real class touches only one other value. The neighbors are counted around the first pixel
    of a sample of the runs, and "mostly" means in at least three quarters of them.
    """
    step = 1 + len(runs.starts) // _MOST_SAMPLED_RUNS
    around = _neighborhoods(values, pixels=runs.starts[::step])  # [9, sampled runs]
    is_extreme = (around == around.min(axis=0)) | (around == around.max(axis=0))
    is_sharp_edge = is_extreme.all(axis=0)  # The neighborhood holds at most two values.

    value_of_run = runs.inverse[::step]
    sharp_runs = np.bincount(value_of_run, weights=is_sharp_edge, minlength=len(runs.distinct))
    sampled_runs = np.bincount(value_of_run, minlength=len(runs.distinct))
    return runs.are_thin & (sharp_runs <= sampled_runs / 4)


def ends_in_overshoot(values: np.ndarray, runs: Runs) -> bool:
    """Whether the largest value of a mask [H, W] of small indices looks like JPEG's overshoot at edges.

    Such a mask cannot be repaired, since its noise is as large as the steps between its classes. Overshoot
    makes specks and streaks among slightly lower values, and only in JPEG's blocks that hold an edge.
    A real class of specks would also lie far from edges, and a real outline would touch the background.
    """
    largest = runs.distinct[-1]
    # Overshoot is a third value, above the background and a class, so it is at least 2.
    if not 2 <= largest < SMALL_INDICES or len(runs.distinct) < 3:
        return False
    is_rare = runs.counts[-1] < _OVERSHOOT_SHARE * runs.counts[1:].sum()
    # A value that fills a square of 5 by 5 pixels anywhere makes more than specks, and so is a real class.
    if not is_rare or window(values, np.minimum, radius=2).max() == largest:
        return False
    specks = np.flatnonzero(values == largest)[:_MOST_SAMPLED_RUNS]
    # Look for an edge within a block's reach of each speck. The class that a speck lies on may be just 1
    # lower than the speck, so only a value that is at least 2 lower shows an edge.
    is_near_edge = window(values, np.minimum, radius=_JPEG_BLOCK - 1).ravel()[specks] < largest - 1
    is_low_neighbor = _neighborhoods(values, specks) < largest / 2
    return bool(is_near_edge.all() and is_low_neighbor.mean() < _LOW_NEIGHBORS_SHARE)


def nearest_classes(values: np.ndarray, runs: Runs, classes: Sequence[int]) -> np.ndarray:
    """Each pixel's index [H, W] into `classes`, which lists the K classes' values.

    The edge between 0 and 255 passes through 128, which may be a class. So a pixel on a slope, or far from
    every class's value, chooses only among the classes that are certain nearby.
    """
    class_colors = unpacked(classes).astype(np.float32)  # [K, 3]
    colors = unpacked(runs.distinct).astype(np.float32)  # [V, 3]
    gaps = np.stack([np.linalg.norm(colors - color, axis=1) for color in class_colors], axis=1)  # [V, K]
    nearest = runs.expanded(gaps.argmin(axis=1).astype(np.int16), values.shape)
    if len(classes) >= 3:  # Otherwise no class lies between two others.
        is_certain = _certain_pixels(values, runs, gaps, class_colors)
        _decide_doubtful_pixels(nearest, is_certain, values, runs, gaps)
    return nearest


def on_slope(values: np.ndarray, margin: float) -> np.ndarray:
    """Whether each pixel [H, W] has a lower and a higher neighbor, by over `margin` in some channel."""
    is_sloped = np.zeros(values.shape, dtype=bool)
    for channel in _channels_of(values):
        rise = window(channel, np.maximum, radius=1) - channel
        fall = channel - window(channel, np.minimum, radius=1)
        is_sloped |= np.minimum(rise, fall) > int(margin)
    return is_sloped


def window(values: np.ndarray, extreme: np.ufunc, radius: int) -> np.ndarray:
    """The `np.minimum` or `np.maximum` [H, W] of the square of this radius around each pixel."""
    result = values.copy()
    # Each round spreads the extreme by one pixel in both directions: first along the height, and then,
    # through the transposed view, along the width.
    for view in (result, result.T):
        for _ in range(radius):
            extreme(view[1:], view[:-1], out=view[1:])
            extreme(view[:-1], view[1:], out=view[:-1])
    return result


def _has_faint_noise(runs: Runs) -> bool:
    """Whether there are many thin values, each close to a value that fills an area.

    A JPEG of high quality that was saved again as PNG has specks of 254 in 255, and few real blends. There
    must be at least as many thin values as others, and not all of them small indices, which could be classes.
    """
    thin = runs.distinct[runs.are_thin]
    solid = runs.distinct[~runs.are_thin]
    if len(solid) == 0 or len(thin) < len(solid) or len(thin) > _MOST_NOISE_VALUES:
        return False
    gaps_to_solid = np.min([distances(thin, value) for value in solid], axis=0)
    return bool(gaps_to_solid.max() <= _FAINT_DIFFERENCE and unpacked(thin).max() >= SMALL_INDICES)


def _is_widely_blurred(runs: Runs) -> bool:
    """Whether there are many values, and most steps from one run to the next are faint.

    A wide blur has long runs, so its values are not thin and do not count as blends.
    """
    if len(runs.distinct) <= _WIDE_BLUR_VALUES:
        return False
    run_colors = unpacked(runs.distinct[runs.inverse[:_MOST_SAMPLED_RUNS]])
    steps = np.abs(np.diff(run_colors, axis=0)).max(axis=1)
    return bool(np.percentile(steps, 75) <= _FAINT_DIFFERENCE)


def _neighborhoods(values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The 3 by 3 values [9, n] around some pixels [n], which are indices into the flattened mask [H, W]."""
    height, width = values.shape
    rows, columns = np.divmod(pixels, width)
    neighbors = []
    for down in (-1, 0, 1):
        for right in (-1, 0, 1):
            neighbor_rows = (rows + down).clip(0, height - 1)
            neighbor_columns = (columns + right).clip(0, width - 1)
            neighbors.append(values[neighbor_rows, neighbor_columns])
    return np.stack(neighbors)


def _certain_pixels(values: np.ndarray, runs: Runs, gaps: np.ndarray, class_colors: np.ndarray) -> np.ndarray:
    """Whether each pixel [H, W] is close to a class's value, and on no slope.

    `gaps` [V, K] are the distances from the mask's distinct values to the classes' colors [K, 3].
    """
    between_classes = np.linalg.norm(class_colors[:, None] - class_colors, axis=2)
    to_closest_other = np.sort(between_classes, axis=1)[:, 1]  # [K]
    is_close = gaps.min(axis=1) <= _CLOSE_SHARE * to_closest_other[gaps.argmin(axis=1)]
    is_sloped = on_slope(values, margin=_SLOPE_SHARE * float(to_closest_other.min()))
    return runs.expanded(is_close, values.shape) & ~is_sloped


def _decide_doubtful_pixels(
    nearest: np.ndarray, is_certain: np.ndarray, values: np.ndarray, runs: Runs, gaps: np.ndarray
) -> None:
    """Correct the classes `nearest` [H, W] in place, wherever a doubtful pixel lies between certain classes.

    The search around a pixel widens until it meets two classes. The pixel then takes the one among them with
    the least of its value's `gaps` [V, K].
    """
    certain_classes = np.where(is_certain, nearest, _UNCERTAIN)
    present = np.flatnonzero(np.bincount(nearest[is_certain]))
    if len(present) < 2:
        return

    undecided = np.flatnonzero(~is_certain)  # indices into the flattened mask, [n]
    for radius in _SEARCH_RADII:
        is_nearby = np.stack(
            [window(certain_classes == index, np.maximum, radius).ravel()[undecided] for index in present],
            axis=1,
        )  # [n, present classes]
        is_between = is_nearby.sum(axis=1) > 1
        decided = undecided[is_between]
        value_indices = np.searchsorted(runs.distinct, values.ravel()[decided])
        gaps_to_nearby = np.where(is_nearby[is_between], gaps[:, present][value_indices], np.inf)
        nearest.flat[decided] = present[gaps_to_nearby.argmin(axis=1)]
        undecided = undecided[~is_between]


def _channels_of(values: np.ndarray) -> list[np.ndarray]:
    """A mask [H, W] of numbers or grays as it is, and one with colors as its red, green and blue."""
    if values.max() < COLOR:
        return [values]
    is_color = values >= COLOR
    return [np.where(is_color, values >> shift, values).astype(np.uint8) for shift in (16, 8, 0)]
