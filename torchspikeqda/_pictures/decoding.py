"""Decode one picture as a viewer shows it: upright, in 8-bit sRGB, and with any transparency over white.

`decode` takes these steps:

1. Read the pixels as the file stores them. They come as a Pillow image, or as a `Raster`, which is an array
   of any bit depth and any number of *bands* (channels). A picture of more than eight bits is called *deep*.
2. Reduce them to eight bits of gray, RGB or CMYK, with any alpha channel as a separate image.
3. Convert the colors from the file's profile to sRGB.
4. Lay the picture over white, and turn it upright.

`Ranges` has the values that become black and white in deep pictures. It has one such pair for each *kind* of
deep picture, "integer" or "float", that a model was fitted on.
"""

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

# For each value of Exif's orientation tag, the turn or mirror that makes a picture upright.
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_ON_ITS_SIDE = (5, 6, 7, 8)  # These orientations swap the height and the width.
_GRAY_MODES = ("1", "L", "LA")
_DEEP_COLOR = re.compile(r"(RGBA?|LA);16B")  # as Pillow describes the data of a PNG file


class Guess(Enum):
    """What had to be guessed about a picture.

    Each value completes a warning that starts like "3 pictures, such as 'a.tif',".
    """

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
    orientation: object  # Exif's tag, which a file may fill with anything
    profile: object  # the ICC color profile, if it is bytes
    full_size: Size | None = None  # the picture's size, if it may have been decoded at a smaller one


def decode(picture: Picture, ranges: Ranges, side: int, bands: Bands = None) -> Decoded:
    """Decode a picture to RGB.

    Args:
        picture: A path, a file's bytes, or a Pillow image, which is not changed.
        ranges: The values that become black and white in a deep picture.
        side: The most pixels that the caller needs on either side. A larger JPEG may be decoded smaller.
        bands: The bands to show, numbered from 1. None takes the first three, or else the first.
    """
    with _stored(picture, bands, side) as stored:
        if isinstance(stored.pixels, Raster):
            guesses = _guesses_about(stored.pixels, ranges, bands)
            image, alpha = _colors_and_alpha_of_raster(stored.pixels, ranges, bands)
        else:
            guesses = []
            image, alpha = _colors_and_alpha_of_image(stored.pixels)

    # A profile describes the picture's own colors, and not a choice among its bands.
    image = _in_srgb(image, profile=stored.profile if bands is None else None)
    if alpha is not None:
        image = Image.composite(image, Image.new("RGB", image.size, "white"), alpha)

    height, width = stored.full_size or (image.height, image.width)
    if isinstance(stored.orientation, int) and stored.orientation in _UPRIGHT:
        image = image.transpose(_UPRIGHT[stored.orientation])
    if stored.orientation in _ON_ITS_SIDE:
        height, width = width, height
    return Decoded(image, guesses, size=(height, width))


def extremes_of(picture: Picture, bands: Bands = None) -> Extremes | None:
    """The darkest and the brightest values of a deep picture. Any other gives None, and is not decoded."""
    if _has_eight_bits(picture):
        return None
    with _stored(picture, bands, side=None) as stored:
        if isinstance(stored.pixels, Raster) and stored.pixels.is_deep:
            return extremes_in(stored.pixels.showing(bands))
    return None


def orientation_of(image: Image.Image) -> object:
    """Read Exif's orientation tag alone, since cameras write other tags that Pillow cannot handle."""
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except Exception:  # The picture is still good.
        return None


@contextmanager
def _stored(picture: Picture, bands: Bands, side: int | None) -> Iterator[_Stored]:
    """Read a picture with the library that suits it: a TIFF file with tifffile, and any other with Pillow.

    The pixels are a raster if tifffile read them, if they are deep, or if `bands` are chosen.
    """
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
        except Exception as error:  # Pillow knows a few more color spaces and compressions, so it tries next.
            tiff_error = error
        else:
            yield _Stored(tiff.raster, tiff.orientation, tiff.profile)
            return

    try:
        with opened(picture) as image:
            full_size = (image.height, image.width)
            if side:
                # A JPEG can be decoded at down to an eighth of its size, which is much faster. At least
                # twice the needed side is kept, which leaves the last of the shrinking to the caller.
                image.draft(None, (2 * side, 2 * side))
            deep_pixels = _read_deep_color_png(picture) if _is_deep_color_png(image) else None
            stored = _from_pillow(image, bands)._replace(full_size=full_size)
            yield stored if deep_pixels is None else stored._replace(pixels=deep_pixels)
    except (OSError, ValueError):
        if tiff_error is None:
            raise
        raise ValueError(f"this TIFF file is not supported, or is damaged: {tiff_error}") from None


def _from_pillow(image: Image.Image, bands: Bands) -> _Stored:
    image.load()
    pixels: Image.Image | Raster = image
    if _is_deep_gray(image):
        values = np.asarray(image)
        transparent_value = image.info.get("transparency")
        opacity = None if transparent_value is None else 255 * (values != transparent_value).astype(np.uint8)
        pixels = Raster(values[..., None], opacity)
    elif bands:
        pixels = Raster(np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")))
    return _Stored(pixels, orientation=orientation_of(image), profile=image.info.get("icc_profile"))


def _read_deep_color_png(source: Encoded) -> Raster:
    """Decode a 16-bit PNG with imagecodecs, since Pillow would keep only the high byte of each value."""
    import imagecodecs

    with as_file(source) as file:
        values = imagecodecs.png_decode(file.read())
    band_count = values.shape[2]
    if band_count == 3:
        return Raster(values)
    return with_alpha(values, band=band_count - 1, opaque=65_535)  # The last of two or four bands is alpha.


def _guesses_about(raster: Raster, ranges: Ranges, bands: Bands) -> list[Guess]:
    guesses = []
    if bands is None and raster.has_unshown_bands:
        guesses.append(Guess.BANDS)
    if raster.is_deep and kind_of(raster) not in ranges:
        guesses.append(Guess.RANGE)
    return guesses


def _colors_and_alpha_of_raster(
    raster: Raster, ranges: Ranges, bands: Bands
) -> tuple[Image.Image, Image.Image | None]:
    """The bands to show as an image of eight bits in the mode L, RGB or CMYK, and any alpha channel."""
    shown = raster.showing(bands)
    if shown.is_deep:
        shown = in_eight_bits(shown, ranges)
    colors = shown.as_image()
    alpha = None if shown.opacity is None else Image.fromarray(shown.opacity)
    return colors, alpha


def _colors_and_alpha_of_image(image: Image.Image) -> tuple[Image.Image, Image.Image | None]:
    """A copy of an image of eight bits in the mode L, RGB or CMYK, and any alpha channel."""
    if image.mode in _GRAY_MODES:
        mode = "L"
    elif image.mode == "CMYK":
        mode = "CMYK"
    else:
        mode = "RGB"
    if not image.has_transparency_data:
        return image.convert(mode), None
    image = image.convert("RGBA")
    return image.convert(mode), image.getchannel("A")


def _in_srgb(image: Image.Image, profile: object) -> Image.Image:
    """The image in RGB, converted from its color profile if it has a usable one."""
    transform = _transform_to_srgb(profile, image.mode) if isinstance(profile, bytes) else None
    return image.convert("RGB") if transform is None else transform.apply(image)


@functools.lru_cache(maxsize=16)
def _transform_to_srgb(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """The transform from a color profile, or None for an unusable profile, which viewers ignore too."""
    try:
        return ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    except (ImageCms.PyCMSError, OSError):
        return None


def _has_eight_bits(picture: Picture) -> bool:
    """Whether a picture is not deep, which its file's header tells."""
    if isinstance(picture, Image.Image):
        return not _is_deep_gray(picture)
    if is_tiff(picture):
        from .tiff import has_eight_bits

        with suppress(Exception):  # Pillow may still know it.
            return has_eight_bits(picture)
    with opened(picture) as image:
        return not (_is_deep_gray(image) or _is_deep_color_png(image))


def _is_deep_gray(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))  # Pillow's modes for integers of 16 or 32 bits, and for floats


def _is_deep_color_png(image: Image.Image) -> bool:
    """Pillow's mode does not tell. Only `tile`, its description of the undecoded data, has the bit depth."""
    return image.format == "PNG" and bool(_DEEP_COLOR.search(str(getattr(image, "tile", ""))))
