"""Decode one mask to its upright values. Unlike a picture's, they are never scaled or color-managed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from ..decoding import orientation_of
from ..opening import is_tiff, opened
from .values import COLOR, packed, runs_in

Mask = Path | Image.Image | np.ndarray

_LOSSY_FORMATS = ("JPEG", "MPO")
_MOST_DRAWN_COLORS = 1000  # More colors than this under a varying alpha are a photograph that was cut out.
_MOST_OPACITIES = 8  # More levels of alpha than this come from smoothed edges.


class Pixels(NamedTuple):
    values: np.ndarray  # [H, W], as the mask looks
    mode: str  # "1", "L", "I;16", "P", "RGB", "RGBA", or "alpha" for a mask that is drawn only in alpha
    is_jpeg: bool = False
    indices: np.ndarray | None = None  # [H, W], into the palette
    palette: tuple[int, ...] = ()  # red, green and blue of each index in turn


def pixels_of(mask: Mask) -> Pixels:
    """Raises ValueError with the cause for a mask that cannot be read."""
    try:
        if isinstance(mask, np.ndarray):
            return _of_array(mask)
        return _of_image(mask) if isinstance(mask, Image.Image) else _of_file(mask)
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
    # Pillow knows no TIFF files of 64-bit numbers, which is how NumPy's defaults get saved.
    from ..tiff import read_tiff

    stored = read_tiff(path, pages_as_bands=False)[0]
    return _of_image(stored) if isinstance(stored, Image.Image) else _of_array(stored.values)


def _of_image(image: Image.Image) -> Pixels:
    is_jpeg = image.format in _LOSSY_FORMATS
    image.load()
    if orientation_of(image) not in (None, 1):
        image = ImageOps.exif_transpose(image)
    if image.mode == "P":
        return _of_palette_image(image)
    if image.mode not in ("1", "L", "LA", "RGB", "RGBA") and not image.mode.startswith(("I", "F")):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return _of_array(np.asarray(image))._replace(is_jpeg=is_jpeg)


def _of_palette_image(image: Image.Image) -> Pixels:
    indices = np.asarray(image)
    runs = runs_in(indices)
    rows, columns = np.unravel_index(
        runs.starts[np.unique(runs.inverse, return_index=True)[1]], indices.shape
    )
    colors = np.asarray(image.convert("RGBA"))[rows, columns]  # [V, 4], of the indices in use
    values = runs.expanded(_of_colors(colors[None]).values[0], indices.shape)
    return Pixels(values, mode="P", indices=indices, palette=tuple(image.getpalette() or ()))


def _of_array(array: np.ndarray) -> Pixels:
    if array.ndim == 3 and array.shape[2] > 4 and array.shape[0] in (1, 3, 4):
        array = np.moveaxis(array, 0, 2)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if array.ndim not in (2, 3) or array.shape[2:] > (4,) or not array.size:
        raise ValueError(f"it has the shape {list(array.shape)}, and not [H, W] or [H, W, 3]")
    if array.ndim == 2 and array.dtype == bool:
        return Pixels((array != 0).astype(np.uint8), mode="1")
    array = _as_integers(array)
    if array.ndim == 2:
        return Pixels(array, mode="L" if array.max() < 256 else "I;16")
    if array.min() < 0 or array.max() > 255:
        raise ValueError("its colors are not from 0 to 255")
    return _of_colors(array[..., [0, 0, 0, 1]] if array.shape[2] == 2 else array)


def _as_integers(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.uint8:
        return array
    if array.dtype.kind == "f":
        array = np.nan_to_num(array.astype(np.float32), nan=-1)
        if array.max() <= 1 and (array != array.round()).any():  # as torchvision's ToTensor scales them
            array = 255 * array
        array = array.round()
    if int(array.max()) >= 2**16:
        raise ValueError("it has values above 65,535")
    return np.maximum(array.astype(np.int32), -COLOR)


def _of_colors(channels: np.ndarray) -> Pixels:
    """From [H, W, 3] or [H, W, 4]. Transparent pixels count as black."""
    values = packed(channels)
    if channels.shape[2] == 3 or channels[..., 3].min() == 255:
        return Pixels(values, mode="RGB")
    alpha = channels[..., 3]
    is_one_color = values.min() == values.max()
    if alpha.min() == alpha.max() and (alpha.max() > 0 or not is_one_color):
        return Pixels(values, mode="RGB")
    is_smoothed = len(runs_in(alpha).distinct) > _MOST_OPACITIES
    is_visible = alpha > (alpha.max() // 2 if is_smoothed else 0)
    visible = values[is_visible]
    if is_one_color or not visible.any() or len(runs_in(visible).distinct) > _MOST_DRAWN_COLORS:
        return Pixels(alpha, mode="alpha")
    return Pixels(np.where(is_visible, values, 0), mode="RGBA")
