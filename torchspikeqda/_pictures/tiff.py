"""Read TIFF files through tifffile, which knows the depths, planes and bands that Pillow does not."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from .opening import MOST_PIXELS, TOO_LARGE, Encoded, as_file
from .rasters import Raster, with_alpha

_MOST_VALUES = 4 * MOST_PIXELS
_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.LINEAR_RAW)
_NO_DATA_TAG = 42113  # GDAL's


class Tiff(NamedTuple):
    raster: Raster
    orientation: int  # as in Exif
    profile: bytes | None


def has_eight_bits(source: Encoded) -> bool:
    """Whether `read_tiff` would give a raster of eight bits. Nothing is decoded."""
    with _main_page(source) as page:
        return _is_shallow(page)


def read_tiff(source: Encoded, pages_as_bands: bool) -> Tiff:
    """The first full-size page. With `pages_as_bands`, a stack of gray pages gives a band each.

    Raises for a file that is damaged, and for a color space or a compression that only Pillow may know.
    """
    with _main_page(source) as page:
        values = _values_of(page)
        if pages_as_bands and values.shape[2] == 1:
            values = _with_other_pages(values, page)
        raster = _raster_of(values, page)
        with suppress(TypeError, ValueError):
            raster = raster._replace(no_data=float(page.tags.valueof(_NO_DATA_TAG)))
        return Tiff(raster, page.tags.valueof("Orientation", 1), page.tags.valueof("InterColorProfile"))


@contextmanager
def _main_page(source: Encoded) -> Iterator[Any]:
    with as_file(source) as file, tifffile.TiffFile(file) as tiff:
        pages: Any = tiff.pages
        yield next((page for page in pages if not page.is_reduced), pages[0])


def _values_of(page: Any) -> np.ndarray:
    """[H, W, B], whether the bands are interleaved or lie in planes. Of a volume, the first slice."""
    planes, _, height, width, interleaved = page.shaped
    if height * width > MOST_PIXELS or np.prod(page.shaped, dtype=float) > _MOST_VALUES:
        raise ValueError(TOO_LARGE)
    values = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    return np.moveaxis(values, 0, 2).reshape(height, width, planes * interleaved)


def _with_other_pages(values: np.ndarray, first: Any) -> np.ndarray:
    (series, *_) = first.parent.series
    if series.shape[-2:] != values.shape[:2] or series.size > _MOST_VALUES:
        return values
    return np.moveaxis(series.asarray(maxworkers=1).reshape(-1, *values.shape[:2]), 0, 2)


def _raster_of(values: np.ndarray, page: Any) -> Raster:
    photometric = page.photometric
    if photometric == PHOTOMETRIC.PALETTE:
        colors = page.colormap if page.colormap.max() < 256 else page.colormap >> 8
        shown = colors.T.astype(np.uint8)[values[..., 0].astype(np.intp)]
        has_alpha = _alpha_band(values, page) is not None
        return Raster(shown, with_alpha(values, 1, _white_of(page)).opacity if has_alpha else None)
    is_cmyk = photometric == PHOTOMETRIC.SEPARATED and values.shape[2] >= 4
    is_decoded_to_rgb = photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
    if not (photometric in _PLAIN or is_cmyk or is_decoded_to_rgb):
        raise ValueError(f"its color space {getattr(photometric, 'name', photometric)} is not supported")

    white = _white_of(page)
    if values.dtype.kind == "c":
        values = abs(values)
    if _is_shallow(page) and (values.dtype != np.uint8 or white != 255):
        values = (values * np.float32(255 / white)).round().astype(np.uint8)
        white = 255
    band = _alpha_band(values, page)
    raster = Raster(values) if band is None else with_alpha(values, band, white)
    if raster.opacity is not None and EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        # The colors are stored multiplied by the opacity.
        colors = values[..., :band] * (np.float32(255) / raster.opacity.clip(min=1))[..., None]
        values[..., :band] = colors if values.dtype.kind == "f" else colors.round().clip(max=white)
    if photometric == PHOTOMETRIC.MINISWHITE:
        values[..., 0] = white - values[..., 0] if values.dtype.kind != "i" else ~values[..., 0]
    return raster._replace(is_cmyk=is_cmyk)


def _is_shallow(page: Any) -> bool:
    """Whether the values have eight bits or fewer, or are inks or a palette, which have no range to find."""
    is_unsigned = page.dtype is not None and page.dtype.kind in "bu"
    has_no_range = page.photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
    return has_no_range or (is_unsigned and page.dtype.itemsize == 1)


def _white_of(page: Any) -> float:
    if page.dtype.kind in "fc":
        return 1
    bits = page.bitspersample
    if not isinstance(bits, int):  # tifffile has scaled bands of different depths to the whole type.
        bits = 8 * page.dtype.itemsize
    return 2 ** (bits - (page.dtype.kind == "i")) - 1


def _alpha_band(values: np.ndarray, page: Any) -> int | None:
    extras = page.extrasamples
    if not extras and page.photometric == PHOTOMETRIC.RGB and values.shape[2] == 4:
        return 3  # as viewers take it
    for place, meaning in enumerate(extras, page.samplesperpixel - len(extras)):
        if meaning != EXTRASAMPLE.UNSPECIFIED:
            return place
    return None
