"""Decode one picture as a viewer shows it: upright, in 8-bit sRGB, and with any transparency over white."""

import functools
import io
from typing import NamedTuple

from PIL import ExifTags, Image, ImageCms

from .depth import Ranges, deep_pixels
from .opening import Picture, opened

_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_GRAY_MODES = ("1", "L", "LA")


class Decoded(NamedTuple):
    image: Image.Image  # in RGB
    has_guessed_range: bool  # whether it had more than eight bits, and no range was given for its kind


def decode(picture: Picture, ranges: Ranges, side: int) -> Decoded:
    """`side` is the most pixels that the caller needs on either side. A Pillow image is not changed."""
    if isinstance(picture, Image.Image):
        return _decoded(picture, ranges)
    with opened(picture) as image:
        # A JPEG can be decoded at down to an eighth of its size, which is much faster.
        image.draft(None, (2 * side, 2 * side))
        return _decoded(image, ranges)


def _decoded(image: Image.Image, ranges: Ranges) -> Decoded:
    deep = deep_pixels(image)
    image.load()
    turn = _turn_to_upright(image)
    profile = image.info.get("icc_profile")
    if deep:
        image = deep.in_eight_bits(ranges)
    colors_mode = "L" if image.mode in _GRAY_MODES else "CMYK" if image.mode == "CMYK" else "RGB"
    alpha = None
    if image.has_transparency_data:
        image = image.convert("RGBA")
        alpha = image.getchannel("A")
    image = image.convert(colors_mode)
    to_srgb = _transform(profile, colors_mode) if isinstance(profile, bytes) else None
    image = image.convert("RGB") if to_srgb is None else to_srgb.apply(image)
    if alpha:
        image = Image.composite(image, Image.new("RGB", image.size, "white"), alpha)
    if turn is not None:
        image = image.transpose(turn)
    return Decoded(image, has_guessed_range=deep is not None and deep.kind not in ranges)


@functools.lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """The transform from a color profile to sRGB. Like viewers, it ignores an unusable profile."""
    try:
        return ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    except (ImageCms.PyCMSError, OSError):
        return None


def _turn_to_upright(image: Image.Image) -> Image.Transpose | None:
    """Reads the orientation tag alone, since cameras write other tags that Pillow cannot handle."""
    try:
        return _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # The picture is still good.
        return None
