"""Read one mask as class indices, or as the pixels of defects."""

import numpy as np

from ..._common.labels import IGNORED_LABEL
from .codings import Coding
from .pixels import Mask, Pixels, pixels_of
from .smoothing import is_smoothed, nearest_classes
from .values import COLOR, SMALL_INDICES, distances, packed, runs_in, unpacked


def read_mask(mask: Mask, coding: Coding, size: tuple[int, int]) -> np.ndarray:
    """Class indices [H, W] at the mask's own size, with `IGNORED_LABEL` for the pixels of no class.

    `size` is the upright picture's height and width. Raises ValueError with the cause for a mask that is
    unreadable, or that has another aspect ratio.
    """
    pixels = pixels_of(mask)
    _check_shape(pixels.values.shape, size)
    values, classes = _comparable(pixels, coding)
    runs = runs_in(values)
    distinct = runs.distinct.tolist()
    if coding.ignore is not None and coding.ignore >= 0:
        classes[coding.ignore] = IGNORED_LABEL
    if not pixels.is_jpeg:
        classes = _with_binary_synonym(classes, distinct)
    table = np.array([classes.get(value, IGNORED_LABEL) for value in distinct], dtype=np.int16)
    is_known = all(value in classes or value < 0 for value in distinct)
    is_clean = not pixels.is_jpeg and (is_known or not is_smoothed(values, runs))
    if is_clean and (is_known or not coding.is_smoothed):
        return runs.expanded(table, values.shape)

    nearest = nearest_classes(values, runs, classes=list(classes))
    indices = np.array(list(classes.values()), dtype=np.int16)[nearest]
    if is_clean:  # The classes' values are estimates, but an area of a very different value is none of them.
        gaps = np.min([distances(runs.distinct, value) for value in classes], axis=0)
        indices[runs.expanded(~runs.are_thin & (gaps >= SMALL_INDICES), values.shape)] = IGNORED_LABEL
    return indices


def read_defects(mask: Mask) -> np.ndarray:
    """Whether each pixel is marked, [H, W]. Raises ValueError with the cause for an unreadable mask."""
    pixels = pixels_of(mask)
    values = pixels.values
    if pixels.indices is not None and not (values == 0).any():  # The background has a color.
        is_all_white = bool((values == 255).all())
        return values > 0 if is_all_white else pixels.indices > 0
    runs = runs_in(values)
    levels = unpacked(runs.distinct).max(axis=1)
    threshold = 0
    if pixels.is_jpeg and levels.max() < SMALL_INDICES:  # Strong compression lifts black a little.
        threshold = levels[runs.counts.argmax()]
    elif pixels.is_jpeg or is_smoothed(values, runs):
        threshold = levels.max() // 2
    return runs.expanded(levels > threshold, values.shape)


def _check_shape(shape: tuple[int, ...], size: tuple[int, int]) -> None:
    """The smaller of the two may have been rounded by a pixel when it was scaled."""
    (height, width), (larger_height, larger_width) = sorted([tuple(shape), tuple(size)])
    if abs(height * larger_width - width * larger_height) >= max(larger_height, larger_width):
        raise ValueError(
            f"its mask is {shape[1]} by {shape[0]} pixels, but it is {size[1]} by {size[0]} itself"
        )


def _comparable(pixels: Pixels, coding: Coding) -> tuple[np.ndarray, dict[int, int]]:
    """A mask's values, and each class's index by its value, both as colors or both as a palette's indices."""
    classes = {value: index for index, value in enumerate(coding.values)}
    if coding.mode != "P":
        if pixels.indices is not None and max(coding.values) < SMALL_INDICES <= pixels.values.max():
            return pixels.indices, classes
        return pixels.values, classes
    by_color = {value: index for index, value in enumerate(packed(coding.palette_colors).tolist())}
    if pixels.indices is None:
        is_colored = pixels.values.max() >= COLOR or pixels.values.max() in by_color.keys() - classes.keys()
        return pixels.values, by_color if is_colored else classes
    shared = min(len(pixels.palette), len(coding.palette))
    if pixels.palette[:shared] != coding.palette[:shared] and len(by_color) == len(classes):
        colors = set(runs_in(pixels.values).distinct.tolist())
        if colors <= by_color.keys():  # The palette was renumbered.
            return pixels.values, by_color
    return pixels.indices, classes


def _with_binary_synonym(classes: dict[int, int], distinct: list[int]) -> dict[int, int]:
    """A mask of 0 and 1 means the same as one of 0 and 255."""
    for value, synonym in ((1, 255), (255, 1)):
        if set(classes) == {0, synonym} and set(distinct) <= {0, value}:
            return {0: classes[0], value: classes[synonym]}
    return classes
