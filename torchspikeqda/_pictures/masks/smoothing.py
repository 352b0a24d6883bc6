"""Recognize masks with smoothed edges or JPEG's noise, and give their pixels back to their classes."""

from collections.abc import Sequence

import numpy as np

from .values import COLOR, SMALL_INDICES, Runs, distances, unpacked

_MOST_SAMPLED_RUNS = 50_000
_SEARCH_RADII = (2, 4, 8)


def is_smoothed(values: np.ndarray, runs: Runs) -> bool:
    """Whether most of a mask's distinct values are blends or noise."""
    distinct = runs.distinct
    if len(distinct) < 3 or unpacked(distinct).max() < SMALL_INDICES:
        return False
    if _has_faint_noise(runs):
        return True
    if len(distinct) < 5:
        return False
    if len(distinct) > 100:  # A wide blur has long runs, but only small steps between them.
        levels = unpacked(distinct[runs.inverse[:_MOST_SAMPLED_RUNS]])
        if np.percentile(np.abs(np.diff(levels, axis=0)).max(axis=1), 75) <= 8:
            return True
    return int(are_blends(values, runs).sum()) >= max(3, len(distinct) / 2)


def are_blends(values: np.ndarray, runs: Runs) -> np.ndarray:
    """For each distinct value, whether it is thin and mostly touches two others. A thin line touches one."""
    step = 1 + len(runs.starts) // _MOST_SAMPLED_RUNS
    height, width = values.shape
    rows, columns = np.divmod(runs.starts[::step], width)
    around = np.stack(
        [
            values[(rows + down).clip(0, height - 1), (columns + right).clip(0, width - 1)]
            for down in (-1, 0, 1)
            for right in (-1, 0, 1)
        ]
    )
    is_sharp = ((around == around.min(axis=0)) | (around == around.max(axis=0))).all(axis=0)
    sharp = np.bincount(runs.inverse[::step], weights=is_sharp, minlength=len(runs.distinct))
    sampled = np.bincount(runs.inverse[::step], minlength=len(runs.distinct))
    return runs.are_thin & (4 * sharp <= sampled)


def _has_faint_noise(runs: Runs) -> bool:
    """A JPEG of high quality that was saved again as PNG has specks of 254 in 255, and few real blends."""
    thin = runs.distinct[runs.are_thin]
    solid = runs.distinct[~runs.are_thin]
    if not len(solid) <= len(thin) <= 64 or not len(solid):
        return False
    gaps = np.min([distances(thin, value) for value in solid], axis=0)
    return bool(gaps.max() <= 8 and unpacked(thin).max() >= SMALL_INDICES)


def nearest_classes(values: np.ndarray, runs: Runs, classes: Sequence[int]) -> np.ndarray:
    """Each pixel's index into `classes`.

    The edge between 0 and 255 passes through 128, which may be a class. So a pixel on a slope, or far from
    every class's value, chooses only among the classes that are certain nearby.
    """
    centers = unpacked(classes).astype(np.float32)  # [K, 3]
    levels = unpacked(runs.distinct).astype(np.float32)  # [V, 3]
    errors = np.stack([np.linalg.norm(levels - center, axis=1) for center in centers], axis=1)  # [V, K]
    nearest = runs.expanded(errors.argmin(axis=1).astype(np.int16), values.shape)
    if len(classes) < 3:
        return nearest
    between = np.linalg.norm(centers[:, None] - centers, axis=2)
    gaps = np.sort(between, axis=1)[:, 1]  # [K], to each class's closest other
    is_close = errors.min(axis=1) <= 0.25 * gaps[errors.argmin(axis=1)]
    is_sloped = on_slope(values, margin=0.04 * float(gaps.min()))
    is_certain = runs.expanded(is_close, values.shape) & ~is_sloped
    certain = np.where(is_certain, nearest, -1)
    present = np.flatnonzero(np.bincount(nearest[is_certain]))
    if len(present) < 2:
        return nearest

    places = np.flatnonzero(~is_certain)
    for radius in _SEARCH_RADII:
        is_near = np.stack(
            [window(certain == index, np.maximum, radius).ravel()[places] for index in present], axis=1
        )
        is_between = is_near.sum(axis=1) > 1
        own = errors[:, present][np.searchsorted(runs.distinct, values.ravel()[places[is_between]])]
        nearest.flat[places[is_between]] = present[np.where(is_near[is_between], own, np.inf).argmin(axis=1)]
        places = places[~is_between]
    return nearest


def on_slope(values: np.ndarray, margin: float) -> np.ndarray:
    """The pixels that have both a lower and a higher neighbor, by more than `margin` in some channel."""
    if values.max() < COLOR:
        channels = [values]
    else:
        is_color = values >= COLOR
        channels = [np.where(is_color, values >> shift, values).astype(np.uint8) for shift in (16, 8, 0)]
    found = np.zeros(values.shape, dtype=bool)
    for channel in channels:
        above = window(channel, np.maximum, radius=1) - channel
        below = channel - window(channel, np.minimum, radius=1)
        found |= np.minimum(above, below) > int(margin)
    return found


def window(values: np.ndarray, extreme: np.ufunc, radius: int) -> np.ndarray:
    """The minimum or the maximum of the square around each pixel."""
    result = values.copy()
    for view in (result, result.T):
        for _ in range(radius):
            extreme(view[1:], view[:-1], out=view[1:])
            extreme(view[:-1], view[1:], out=view[:-1])
    return result
