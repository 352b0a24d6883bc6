"""Decode one picture as a viewer shows it: upright, in 8-bit sRGB, and with any transparency over white."""

import functools
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageCms

from .depth import Extremes, Ranges, extremes_in, in_eight_bits, kind_of
from .opening import Encoded, Picture, as_file, is_tiff, opened
from .rasters import Bands, Raster, with_alpha
from .resizing import Size

_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_ON_ITS_SIDE = (5, 6, 7, 8)
_GRAY_MODES = ("1", "L", "LA")
_DEEP_COLOR = re.compile(r"(RGBA?|LA);16B")  # as Pillow describes the data of a PNG file


class Guess(Enum):
    """What had to be guessed about a picture, as the end of a warning's first sentence and its remedy."""

    RANGE = (
        "have more than eight bits, but the model was fitted on none of their kind. So their brightness is a "
        "guess. Fit on such pictures, or convert these to eight bits."
    )
    BANDS = (
        "have two bands, or more than three. Only the first, or the first three, are used. Choose them in "
        "the fit, with --bands (bands= in Python)."
    )


class Decoded(NamedTuple):
    image: Image.Image  # in RGB. A JPEG may have been decoded at less than its full size.
    guesses: list[Guess]
    size: Size  # of the upright picture


class _Stored(NamedTuple):
    """A picture as its file holds it."""

    pixels: Image.Image | Raster
    orientation: object
    profile: object
    full_size: Size | None = None  # the picture's size, if it may have been decoded at a smaller one


def decode(picture: Picture, ranges: Ranges, side: int, bands: Bands = None) -> Decoded:
    """`side` is the most pixels that the caller needs on either side. A Pillow image is not changed."""
    with _stored(picture, bands, side) as (pixels, orientation, profile, full_size):
        guesses = []
        if isinstance(pixels, Raster):
            if bands is None and pixels.has_unshown_bands:
                guesses.append(Guess.BANDS)
            raster = pixels.showing(bands)
            if raster.is_deep:
                if kind_of(raster) not in ranges:
                    guesses.append(Guess.RANGE)
                raster = in_eight_bits(raster, ranges)
            image = raster.as_image()
            alpha = None if raster.opacity is None else Image.fromarray(raster.opacity)
        else:
            image, alpha = _colors_and_alpha(pixels)

    # A profile describes the picture's own colors, and not a choice among its bands.
    to_srgb = _transform(profile, image.mode) if isinstance(profile, bytes) and bands is None else None
    image = image.convert("RGB") if to_srgb is None else to_srgb.apply(image)
    if alpha:
        image = Image.composite(image, Image.new("RGB", image.size, "white"), alpha)
    height, width = full_size or (image.height, image.width)
    if isinstance(orientation, int) and orientation in _UPRIGHT:
        image = image.transpose(_UPRIGHT[orientation])
    return Decoded(image, guesses, size=(width, height) if orientation in _ON_ITS_SIDE else (height, width))


def extremes_of(picture: Picture, bands: Bands = None) -> Extremes | None:
    """Those of a picture of more than eight bits. Any other gives None, and is not decoded."""
    if _has_eight_bits(picture):
        return None
    with _stored(picture, bands, side=None) as stored:
        if isinstance(stored.pixels, Raster) and stored.pixels.is_deep:
            return extremes_in(stored.pixels.showing(bands))
    return None


def orientation_of(image: Image.Image) -> object:
    """Reads the orientation tag alone, since cameras write other tags that Pillow cannot handle."""
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except Exception:  # The picture is still good.
        return None


def _has_eight_bits(picture: Picture) -> bool:
    if isinstance(picture, Image.Image):
        return not _is_deep_gray(picture)
    if is_tiff(picture):
        from .tiff import has_eight_bits

        with suppress(Exception):  # Pillow may still know it.
            return has_eight_bits(picture)
    with opened(picture) as image:
        return not (_is_deep_gray(image) or _is_deep_color_png(image))


@contextmanager
def _stored(picture: Picture, bands: Bands, side: int | None) -> Iterator[_Stored]:
    """Read a picture with the library that suits it. The result is a raster if it is deep or has `bands`."""
    if isinstance(picture, Image.Image):
        yield _from_pillow(picture, bands)
        return
    tiff_error = None
    if is_tiff(picture):
        from .tiff import read_tiff  # Most commands meet no TIFF file, and start sooner without tifffile.

        try:
            tiff = read_tiff(picture, pages_as_bands=bands is not None)
        except MemoryError:
            raise
        except Exception as error:  # Pillow knows a few more color spaces and compressions.
            tiff_error = error
        else:
            yield _Stored(*tiff)
            return
    try:
        with opened(picture) as image:
            full_size = (image.height, image.width)
            if side:  # A JPEG can be decoded at down to an eighth of its size, which is much faster.
                image.draft(None, (2 * side, 2 * side))
            deep = _deep_color_of(picture) if _is_deep_color_png(image) else None
            stored = _from_pillow(image, bands)._replace(full_size=full_size)
            yield stored if deep is None else stored._replace(pixels=deep)
    except (OSError, ValueError):
        if tiff_error is None:
            raise
        raise ValueError(f"this TIFF file is not supported, or is damaged: {tiff_error}") from None


def _from_pillow(image: Image.Image, bands: Bands) -> _Stored:
    image.load()
    pixels: Image.Image | Raster = image
    if _is_deep_gray(image):
        values = np.asarray(image)
        hidden = image.info.get("transparency")
        opacity = None if hidden is None else 255 * (values != hidden).astype(np.uint8)
        pixels = Raster(values[..., None], opacity)
    elif bands:
        pixels = Raster(np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")))
    return _Stored(pixels, orientation_of(image), image.info.get("icc_profile"))


def _is_deep_gray(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def _is_deep_color_png(image: Image.Image) -> bool:
    return image.format == "PNG" and bool(_DEEP_COLOR.search(str(getattr(image, "tile", ""))))


def _deep_color_of(source: Encoded) -> Raster:
    """Pillow would keep only the high byte of each value."""
    import imagecodecs

    with as_file(source) as file:
        values = imagecodecs.png_decode(file.read())
    count = values.shape[2]
    return Raster(values) if count == 3 else with_alpha(values, count - 1, opaque=65_535)


def _colors_and_alpha(image: Image.Image) -> tuple[Image.Image, Image.Image | None]:
    """A copy of an image of eight bits in the mode L, RGB or CMYK, and its alpha channel."""
    mode = "L" if image.mode in _GRAY_MODES else "CMYK" if image.mode == "CMYK" else "RGB"
    if not image.has_transparency_data:
        return image.convert(mode), None
    image = image.convert("RGBA")
    return image.convert(mode), image.getchannel("A")


@functools.lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """The transform from a color profile to sRGB. Like viewers, it ignores an unusable profile."""
    try:
        return ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    except (ImageCms.PyCMSError, OSError):
        return None
