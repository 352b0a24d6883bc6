"""Read one mask: as a class index for each pixel (`read_mask`), or as the pixels of defects (`read_defects`).

A pixel's *value* is one integer: its number or gray level, or `COLOR + 0xRRGGBB` for a color. Values below
`SMALL_INDICES` (32) look black, so they are taken for class numbers. Negative values belong to no class.

A `Coding` lists the values that the training masks used for the classes, and in `ignore` any value that marks
pixels without a label. A mask is *clean* if each class has exactly one value in it. Smoothed edges and JPEG
compression add other values.

`Pixels` is a decoded mask, which has `indices` beside its `values` if it has a palette. `Runs` is a mask's
run-length encoding. Its `expanded` turns an entry for each `distinct` value into one for each pixel. `packed`
turns red, green and blue into values, and `unpacked` turns them back.

Axes: H by W pixels.
"""

import numpy as np

from ..._common.labels import IGNORED_LABEL
from .codings import Coding
from .pixels import Mask, Pixels, pixels_of
from .smoothing import is_smoothed, nearest_classes
from .values import COLOR, SMALL_INDICES, Runs, distances, packed, runs_in, unpacked


def read_mask(mask: Mask, coding: Coding, size: tuple[int, int]) -> np.ndarray:
    """Class indices [H, W] at the mask's own size, with `IGNORED_LABEL` for the pixels of no class.

    `size` is the upright picture's height and width. Raises ValueError with the cause for a mask that is
    unreadable, or that has another aspect ratio.
    """
    pixels = pixels_of(mask)
    _check_aspect_ratio(pixels.values.shape, size)

    values, class_by_value = _values_and_their_classes(pixels, coding)
    runs = runs_in(values)
    distinct = runs.distinct.tolist()
    if coding.ignore is not None and coding.ignore >= 0:  # -1 says that no value is to be ignored.
        # `setdefault` lets a class keep the value. The lookup may be by color while `ignore` is the palette
        # index 255, and a class that is white has the value 255 too.
        class_by_value.setdefault(coding.ignore, IGNORED_LABEL)
    if not pixels.is_jpeg:  # In a JPEG, a 1 may be mere noise.
        class_by_value = _with_1_and_255_alike(class_by_value, distinct)

    are_all_known = all(value in class_by_value or value < 0 for value in distinct)
    is_clean = not pixels.is_jpeg and (are_all_known or not is_smoothed(values, runs))
    # A clean mask is looked up exactly. But a coding that was learned from smoothed masks has only estimates
    # of the values, such as 127 for 128. If the mask has other values than those, the nearest class is taken.
    if is_clean and (are_all_known or not coding.is_smoothed):
        return _by_exact_value(values, runs, class_by_value)
    return _by_nearest_value(values, runs, class_by_value, is_clean)


def read_defects(mask: Mask) -> np.ndarray:
    """Whether each pixel [H, W] is marked as a defect, which usually means that it is not black.

    Raises ValueError with the cause for an unreadable mask.
    """
    pixels = pixels_of(mask)
    values = pixels.values
    if pixels.indices is not None and not (values == 0).any():
        # This mask has a palette and no black pixel. The background is then the palette's first entry,
        # whatever its color. The exception is a mask that is white all over, which is one large defect.
        is_all_white = bool((values == 255).all())
        return values > 0 if is_all_white else pixels.indices > 0

    runs = runs_in(values)
    levels = unpacked(runs.distinct).max(axis=1)  # the brightest channel of each distinct value
    if pixels.is_jpeg and levels.max() < SMALL_INDICES:
        # Strong compression lifts black a little, so the commonest level is taken for the background.
        threshold = levels[runs.counts.argmax()]
    elif pixels.is_jpeg or is_smoothed(values, runs):
        threshold = levels.max() // 2  # A blurred edge is cut at half its height.
    else:
        threshold = 0
    return runs.expanded(levels > threshold, values.shape)


def _check_aspect_ratio(mask_size: tuple[int, ...], picture_size: tuple[int, int]) -> None:
    """Raise unless one size is the other one scaled. The smaller may have been rounded by a pixel."""
    (height, width), (larger_height, larger_width) = sorted([tuple(mask_size), tuple(picture_size)])
    # If the ratios are equal, the two products below are too. Rounding a side of the smaller size by less
    # than a pixel changes its product by less than a side of the larger size.
    mismatch = abs(height * larger_width - width * larger_height)
    if mismatch >= max(larger_height, larger_width):
        raise ValueError(
            f"its mask is {mask_size[1]} by {mask_size[0]} pixels, but it is {picture_size[1]} by "
            f"{picture_size[0]} itself"
        )


def _values_and_their_classes(pixels: Pixels, coding: Coding) -> tuple[np.ndarray, dict[int, int]]:
    """The mask's values [H, W], and a lookup from such values to class indices.

    A palette gives each pixel both an index and a color. The mask or the coding may have a palette, so this
    chooses whether they are compared by indices or by colors.
    """
    class_by_value = {value: index for index, value in enumerate(coding.values)}
    if coding.mode != "P":  # The coding has no palette.
        # If the classes are small numbers but the mask shows visible colors, its palette is only for display,
        # and its indices are the classes.
        if pixels.indices is not None and max(coding.values) < SMALL_INDICES <= pixels.values.max():
            return pixels.indices, class_by_value
        return pixels.values, class_by_value

    # The coding has a palette, so its values are indices into that.
    class_by_color = {color: index for index, color in enumerate(packed(coding.palette_colors).tolist())}
    if pixels.indices is None:  # The mask has none, so its values may be either the colors or the indices.
        # They are colors if the largest is not gray, or is a gray that a class has as its color and that is
        # not also a class's index.
        largest = pixels.values.max()
        colors_that_are_no_index = class_by_color.keys() - class_by_value.keys()
        if largest >= COLOR or largest in colors_that_are_no_index:
            return pixels.values, class_by_color
        return pixels.values, class_by_value

    # Both have a palette, and normally the indices are compared. But a program may have renumbered the mask's
    # colors. So if the palettes differ, and each of the mask's colors is that of exactly one class, the
    # colors are compared instead.
    shared_length = min(len(pixels.palette), len(coding.palette))
    palettes_differ = pixels.palette[:shared_length] != coding.palette[:shared_length]
    has_a_color_per_class = len(class_by_color) == len(class_by_value)
    if palettes_differ and has_a_color_per_class:
        colors = set(runs_in(pixels.values).distinct.tolist())
        if colors <= class_by_color.keys():
            return pixels.values, class_by_color
    return pixels.indices, class_by_value


def _with_1_and_255_alike(class_by_value: dict[int, int], distinct: list[int]) -> dict[int, int]:
    """The lookup, changed to read a mask of 0 and 1 if the classes are 0 and 255, and the other way round."""
    for in_mask, in_coding in ((1, 255), (255, 1)):
        if set(class_by_value) == {0, in_coding} and set(distinct) <= {0, in_mask}:
            return {0: class_by_value[0], in_mask: class_by_value[in_coding]}
    return class_by_value


def _by_exact_value(values: np.ndarray, runs: Runs, class_by_value: dict[int, int]) -> np.ndarray:
    """Class indices [H, W], in which a pixel is ignored if its value is no class's."""
    classes = [class_by_value.get(value, IGNORED_LABEL) for value in runs.distinct.tolist()]
    return runs.expanded(np.array(classes, dtype=np.int16), values.shape)


def _by_nearest_value(
    values: np.ndarray, runs: Runs, class_by_value: dict[int, int], is_clean: bool
) -> np.ndarray:
    """Class indices [H, W], in which each pixel takes the class with the nearest value."""
    nearest = nearest_classes(values, runs, classes=list(class_by_value))
    indices = np.array(list(class_by_value.values()), dtype=np.int16)[nearest]
    if is_clean:
        # The classes' values are only estimates here. Still, a value that fills more than a thin line, and
        # differs visibly from them all, belongs to no class.
        to_nearest_class = np.min([distances(runs.distinct, value) for value in class_by_value], axis=0)
        is_unknown_area = ~runs.are_thin & (to_nearest_class >= SMALL_INDICES)
        indices[runs.expanded(is_unknown_area, values.shape)] = IGNORED_LABEL
    return indices
