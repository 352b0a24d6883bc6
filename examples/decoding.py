"""Decode one image file to upright 8-bit RGB."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

with suppress(ImportError):
    from pillow_heif import register_heif_opener

    register_heif_opener()

# The values that become black and white in images of more than eight bits: "integer" and "float" have a pair.
Ranges = Mapping[str, Sequence[float]]

_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_DEEP_COLOR = re.compile(r"(RGB[AX]?;16)([BLN])")


def read_image(path: Path, size: int | None = None, ranges: Ranges | None = None) -> Image.Image:
    """With any transparency over white, and reduced so that its shorter side is at most `size`."""
    with Image.open(path) as image:
        if size:
            image.draft(None, (2 * size, 2 * size))  # JPEG can decode at an eighth of its size, much faster.
        pixels = deep_pixels(image)
        image.load()
        turn = _turn_to_upright(image)
    if pixels is not None:
        image = _in_eight_bits(pixels, ranges or {})
    if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    if size and min(image.size) > size:
        width, height = (side * size // min(image.size) for side in image.size)
        image = image.resize((width, height), Image.Resampling.BILINEAR)
    return image if turn is None else image.transpose(turn)


def deep_pixels(image: Image.Image) -> np.ndarray | None:
    """The values of an opened file that has more than eight bits a channel. Any other is not decoded."""
    if image.mode.startswith(("I", "F")):
        return np.nan_to_num(np.asarray(image), posinf=0, neginf=0)
    if not _DEEP_COLOR.search(str(image.tile)):
        return None
    # Pillow keeps only the high byte of a 16-bit color. Under the other byte order it gives the low one.
    with Image.open(image.filename) as other:
        other.tile = [tile._replace(args=_in_other_byte_order(tile.args)) for tile in other.tile]
        values = 256 * np.asarray(image, np.uint16) + np.asarray(other)
    return values[..., :3]


def kind_of(pixels: np.ndarray) -> str:
    return "float" if pixels.dtype.kind == "f" else "integer"


def _in_other_byte_order(arguments: str | tuple) -> str | tuple:
    if isinstance(arguments, tuple):
        return _in_other_byte_order(arguments[0]), *arguments[1:]
    return arguments[:-1] + ("L" if arguments.endswith("B") else "B")


def _in_eight_bits(pixels: np.ndarray, ranges: Ranges) -> Image.Image:
    """Without a range, integers span 16 bits, and floats the first of 1, 255 and 65,535 that holds them."""
    usual = 65_535
    if kind_of(pixels) == "float":
        usual = next((white for white in (1, 255) if pixels.max() <= white), usual)
    black, white = ranges.get(kind_of(pixels), (0, usual))
    shares = (pixels.astype(np.float32) - black) / (white - black)
    return Image.fromarray((255 * shares.clip(0, 1)).round().astype(np.uint8))


def _turn_to_upright(image: Image.Image) -> Image.Transpose | None:
    """Reads the one tag alone, since cameras write others that Pillow cannot handle."""
    try:
        return _UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation))
    except Exception:  # The picture is still good.
        return None
