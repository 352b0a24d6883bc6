"""Decode one mask, from a file, a Pillow image or an array, to one integer value for each pixel.

A value is a number, a gray level, or `COLOR + 0xRRGGBB` for a color, which `packed` makes from the channels.
As a picture is, the mask is turned upright by its Exif orientation. Unlike a picture, it keeps its numbers
and colors exactly: they are neither scaled to eight bits nor converted to sRGB.

`runs_in` gives a mask's run-length encoding: each run's first pixel in `starts`, the sorted values in
`distinct`, and each run's index into those in `inverse`. Its `expanded` turns an entry for each distinct
value into one for each pixel.

Axes: H by W pixels, and V distinct values.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from ..decoding import orientation_of
from ..opening import is_tiff, opened
from .values import COLOR, packed, runs_in

Mask = Path | Image.Image | np.ndarray

_LOSSY_FORMATS = ("JPEG", "MPO")
_MOST_CHANNELS = 4
_MOST_DRAWN_COLORS = 1000  # More colors than this under a varying alpha are a photograph that was cut out.
_MOST_OPACITIES = 8  # More levels of alpha than this come from smoothed edges.


class Pixels(NamedTuple):
    """A decoded mask. Only a mask with a palette has `indices` and `palette`."""

    values: np.ndarray  # [H, W]. With a palette, these are the colors that it shows.
    mode: str  # Pillow's "1", "L", "I;16", "P", "RGB" or "RGBA", or "alpha" for a mask drawn only in alpha
    is_jpeg: bool = False
    indices: np.ndarray | None = None  # [H, W], into the palette
    palette: tuple[int, ...] = ()  # red, green and blue of each index in turn


def pixels_of(mask: Mask) -> Pixels:
    """Decode a mask. Raises ValueError with the cause for one that cannot be read."""
    try:
        if isinstance(mask, np.ndarray):
            return _of_array(mask)
        if isinstance(mask, Image.Image):
            return _of_image(mask)
        return _of_file(mask)
    except MemoryError:
        raise
    except Exception as error:  # Decoders raise errors of many types for a damaged file.
        raise ValueError(f"its mask cannot be read: {error}") from None


def _of_file(path: Path) -> Pixels:
    try:
        with opened(path) as image:
            return _of_image(image)
    except (OSError, ValueError):
        if not path.is_file() or not is_tiff(path):
            raise
    # Pillow has failed on a TIFF file. It cannot read 64-bit numbers, which NumPy's default dtypes give, so
    # try this package's own reader.
    from ..tiff import read_tiff

    raster = read_tiff(path, pages_as_bands=False).raster
    return _of_array(raster.values)


def _of_image(image: Image.Image) -> Pixels:
    is_jpeg = image.format in _LOSSY_FORMATS
    image.load()
    if orientation_of(image) not in (None, 1):  # In Exif, 1 means upright.
        image = ImageOps.exif_transpose(image)
    if image.mode == "P":
        return _of_palette_image(image)
    holds_numbers = image.mode.startswith(("I", "F"))  # integers of 16 or 32 bits, or floats
    if not holds_numbers and image.mode not in ("1", "L", "LA", "RGB", "RGBA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return _of_array(np.asarray(image))._replace(is_jpeg=is_jpeg)


def _of_palette_image(image: Image.Image) -> Pixels:
    """Find the color of each index in use from its first pixel, and spread that over all its pixels."""
    indices = np.asarray(image)
    runs = runs_in(indices)
    _, first_run_of_index = np.unique(runs.inverse, return_index=True)
    rows, columns = np.unravel_index(runs.starts[first_run_of_index], indices.shape)
    colors = np.asarray(image.convert("RGBA"))[rows, columns]  # [V, 4]
    value_of_index = _of_colors(colors[None]).values[0]  # as a mask of one row
    values = runs.expanded(value_of_index, indices.shape)
    return Pixels(values, mode="P", indices=indices, palette=tuple(image.getpalette() or ()))


def _of_array(array: np.ndarray) -> Pixels:
    array = _with_channels_last(array)
    if array.ndim == 2 and array.dtype == bool:
        return Pixels((array != 0).astype(np.uint8), mode="1")
    array = _as_integers(array)
    if array.ndim == 2:
        return Pixels(array, mode="L" if array.max() < 256 else "I;16")

    if array.min() < 0 or array.max() > 255:
        raise ValueError("its colors are not from 0 to 255")
    if array.shape[2] == 2:  # Gray and alpha become red, green, blue and alpha.
        return _of_colors(array[..., [0, 0, 0, 1]])
    return _of_colors(array)


def _with_channels_last(array: np.ndarray) -> np.ndarray:
    """The array as [H, W], or as [H, W, channels] with two to four channels. Raises if it is neither."""
    has_channels_first = array.ndim == 3 and array.shape[2] > _MOST_CHANNELS and array.shape[0] in (1, 3, 4)
    if has_channels_first:
        array = np.moveaxis(array, 0, 2)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    is_a_mask = array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= _MOST_CHANNELS)
    if not is_a_mask or not array.size:
        raise ValueError(f"it has the shape {list(array.shape)}, and not [H, W] or [H, W, 3]")
    return array


def _as_integers(array: np.ndarray) -> np.ndarray:
    """The array in uint8 or int32. NaN becomes -1, and negative values belong to no class."""
    if array.dtype == np.uint8:
        return array
    if array.dtype.kind == "f":
        array = np.nan_to_num(array.astype(np.float32), nan=-1)
        # Fractions up to 1 come from torchvision's ToTensor, which divides by 255.
        if array.max() <= 1 and (array != array.round()).any():
            array = 255 * array
        array = array.round()
    if int(array.max()) >= 2**16:
        raise ValueError("it has values above 65,535")
    # Limit very negative values to -2^24, so that the difference of two values cannot overflow int32.
    return np.maximum(array.astype(np.int32), -COLOR)


def _of_colors(channels: np.ndarray) -> Pixels:
    """Decode RGB [H, W, 3] or RGBA [H, W, 4], where the classes may be in the colors or in the alpha.

    If they are in the colors, transparent pixels count as black.
    """
    values = packed(channels)
    if channels.shape[2] == 3 or channels[..., 3].min() == 255:
        return Pixels(values, mode="RGB")

    alpha = channels[..., 3]
    is_one_color = values.min() == values.max()
    is_blank = is_one_color and alpha.max() == 0  # a transparent layer on which nothing was drawn
    if alpha.min() == alpha.max() and not is_blank:  # A constant alpha marks nothing.
        return Pixels(values, mode="RGB")

    # A smoothed edge is cut at half the highest opacity. Otherwise any opacity above 0 makes a pixel visible.
    has_smoothed_edges = len(runs_in(alpha).distinct) > _MOST_OPACITIES
    opacity_threshold = alpha.max() // 2 if has_smoothed_edges else 0
    is_visible = alpha > opacity_threshold
    visible_values = values[is_visible]
    is_black = not visible_values.any()
    # The colors cannot be the classes if all pixels have the same one, if all visible pixels are black, or if
    # there are as many colors as in a photograph. The classes are then in the alpha.
    if is_one_color or is_black or len(runs_in(visible_values).distinct) > _MOST_DRAWN_COLORS:
        return Pixels(alpha, mode="alpha")
    return Pixels(np.where(is_visible, values, 0), mode="RGBA")
