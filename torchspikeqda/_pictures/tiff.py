"""Read TIFF files through tifffile, which knows the bit depths and the channels that Pillow does not.

A file holds one or more *pages*, each a picture. `read_tiff` decodes the main page's values. It then
interprets them by the page's *photometric* tag, which names their color space, and by its alpha channel. The
result is a `Raster`: an array of any bit depth, with its opacity from 0 to 255 if it has an alpha channel.

Axes: H by W pixels, and B bands (channels).
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from .opening import MOST_PIXELS, TOO_LARGE, Encoded, as_file
from .rasters import Raster, with_alpha

_MOST_VALUES = 4 * MOST_PIXELS
# These color spaces hold levels of gray or of red, green and blue.
_PLAIN_SPACES = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.LINEAR_RAW)
_NO_DATA_TAG = 42113  # GDAL's tag for the value that marks missing data


class Tiff(NamedTuple):
    raster: Raster
    orientation: int  # as in Exif
    profile: bytes | None  # the ICC color profile


def read_tiff(source: Encoded, pages_as_bands: bool) -> Tiff:
    """Read the first full-size page. With `pages_as_bands`, a stack of gray pages gives a band each.

    Raises for a file that is damaged, and for a color space or a compression that only Pillow may know.
    """
    with _main_page(source) as page:
        values = _values_of(page)
        if pages_as_bands and values.shape[2] == 1:
            values = _with_other_pages(values, page)
        raster = _raster_of(values, page)
        with suppress(TypeError, ValueError):  # The tag may be absent, or no number.
            raster = raster._replace(no_data=float(page.tags.valueof(_NO_DATA_TAG)))
        orientation = page.tags.valueof("Orientation", default=1)
        return Tiff(raster, orientation, profile=page.tags.valueof("InterColorProfile"))


def has_eight_bits(source: Encoded) -> bool:
    """Whether `read_tiff` would give a raster of eight bits. Nothing is decoded."""
    with _main_page(source) as page:
        return _becomes_eight_bits(page)


@contextmanager
def _main_page(source: Encoded) -> Iterator[Any]:
    """Open the first page that is no reduced preview of another."""
    with as_file(source) as file, tifffile.TiffFile(file) as tiff:
        pages: Any = tiff.pages
        yield next((page for page in pages if not page.is_reduced), pages[0])


def _values_of(page: Any) -> np.ndarray:
    """Decode a page to [H, W, B], whether its bands are interleaved or lie in separate planes."""
    planes, _, height, width, interleaved = page.shaped  # The second axis counts a volume's slices.
    if height * width > MOST_PIXELS or np.prod(page.shaped, dtype=float) > _MOST_VALUES:
        raise ValueError(TOO_LARGE)
    first_slice = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # [planes, H, W, interleaved]
    return np.moveaxis(first_slice, 0, 2).reshape(height, width, planes * interleaved)


def _with_other_pages(values: np.ndarray, page: Any) -> np.ndarray:
    """The file's first stack of pages as bands [H, W, B], or just `values` if the stack does not fit."""
    stack, *_ = page.parent.series
    height, width = values.shape[:2]
    if stack.shape[-2:] != (height, width) or stack.size > _MOST_VALUES:
        return values
    bands_first = stack.asarray(maxworkers=1).reshape(-1, height, width)
    return np.moveaxis(bands_first, 0, 2)


def _raster_of(values: np.ndarray, page: Any) -> Raster:
    """Interpret a page's values [H, W, B] as gray, RGB or CMYK with an opacity. They may be overwritten."""
    photometric = page.photometric
    if photometric == PHOTOMETRIC.PALETTE:
        return _raster_of_palette(values, page)
    is_cmyk = photometric == PHOTOMETRIC.SEPARATED and values.shape[2] >= 4
    is_decoded_to_rgb = photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
    if not (photometric in _PLAIN_SPACES or is_cmyk or is_decoded_to_rgb):
        raise ValueError(f"its color space {getattr(photometric, 'name', photometric)} is not supported")

    white = _white_of(page)
    if values.dtype.kind == "c":  # Complex numbers are shown by their magnitude.
        values = abs(values)
    if _becomes_eight_bits(page) and (values.dtype != np.uint8 or white != 255):
        values = (values * np.float32(255 / white)).round().astype(np.uint8)
        white = 255

    # The raster shares its array with `values`, so the changes in place below apply to it.
    alpha_band = _alpha_band(values, page)
    raster = Raster(values) if alpha_band is None else with_alpha(values, alpha_band, opaque=white)
    if raster.opacity is not None and EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        _undo_premultiplied_alpha(values[..., :alpha_band], raster.opacity, white)
    if photometric == PHOTOMETRIC.MINISWHITE:  # The gray levels are stored inverted.
        is_signed = values.dtype.kind == "i"
        # For signed integers, ~ swaps the type's least and largest values. A subtraction could overflow.
        values[..., 0] = ~values[..., 0] if is_signed else white - values[..., 0]
    return raster._replace(is_cmyk=is_cmyk)


def _raster_of_palette(values: np.ndarray, page: Any) -> Raster:
    """Look up the first band in the page's palette. A second band may be the alpha."""
    # A palette [3, entries] should have 16 bits, but some files use only eight.
    palette = page.colormap if page.colormap.max() < 256 else page.colormap >> 8
    colors = palette.T.astype(np.uint8)[values[..., 0].astype(np.intp)]
    if _alpha_band(values, page) is None:
        return Raster(colors)
    return Raster(colors, opacity=with_alpha(values, band=1, opaque=_white_of(page)).opacity)


def _undo_premultiplied_alpha(colors: np.ndarray, opacity: np.ndarray, white: float) -> None:
    """Divide colors [H, W, B] in place by the opacity [H, W] that they were stored multiplied by."""
    divided = colors * (np.float32(255) / opacity.clip(min=1))[..., None]
    colors[...] = divided if colors.dtype.kind == "f" else divided.round().clip(max=white)


def _becomes_eight_bits(page: Any) -> bool:
    """Whether the page is scaled to eight bits here. Other pages wait for the range of a whole data set.

    It is if it has at most eight unsigned bits, or holds CMYK inks or a palette, whose scale is fixed.
    """
    is_unsigned = page.dtype is not None and page.dtype.kind in "bu"
    has_no_range = page.photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
    return has_no_range or (is_unsigned and page.dtype.itemsize == 1)


def _white_of(page: Any) -> float:
    """The value of full brightness or opacity: 1 for floats, or else the largest that the bits can hold."""
    if page.dtype.kind in "fc":
        return 1
    bits = page.bitspersample
    if not isinstance(bits, int):  # tifffile has scaled bands of different depths to the whole type.
        bits = 8 * page.dtype.itemsize
    if page.dtype.kind == "i":  # One bit is the sign.
        bits -= 1
    return 2**bits - 1


def _alpha_band(values: np.ndarray, page: Any) -> int | None:
    """The index of the first band that the page declares as alpha, among its extra bands after the colors."""
    extras = page.extrasamples
    if not extras and page.photometric == PHOTOMETRIC.RGB and values.shape[2] == 4:
        return 3  # Viewers take an undeclared fourth band as alpha.
    for band, meaning in enumerate(extras, start=page.samplesperpixel - len(extras)):
        if meaning != EXTRASAMPLE.UNSPECIFIED:
            return band
    return None
