"""Convert pictures of more than eight bits a channel to eight, with one range of values for a whole set."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .opening import Picture, opened

# The values that become black and white, for "integer" pixels and for "float" ones.
Ranges = Mapping[str, Sequence[float]]

_DEEP_COLOR = re.compile(r"RGB[AX]?;16[BLN]")
_USUAL_WHITES = {"integer": (255, 4095, 65_535), "float": (1, 255, 65_535)}


class DeepPixels(NamedTuple):
    values: np.ndarray  # [H, W] or [H, W, 3]
    alpha: Image.Image | None

    @property
    def kind(self) -> str:
        return "float" if self.values.dtype.kind == "f" else "integer"

    def in_eight_bits(self, ranges: Ranges) -> Image.Image:
        """Without a range for this kind, white is the first of the usual maxima that holds the values."""
        largest = self.values.max()
        usual = next((white for white in _USUAL_WHITES[self.kind] if largest <= white), largest)
        black, white = ranges.get(self.kind, (0, usual))
        shares = (self.values.astype(np.float32) - black) / (white - black)
        image = Image.fromarray((255 * shares.clip(0, 1)).round().astype(np.uint8))
        if self.alpha:
            image.putalpha(self.alpha)
        return image


class Extremes(NamedTuple):
    kind: str
    low: float
    high: float


def deep_pixels(image: Image.Image) -> DeepPixels | None:
    """None for a picture of eight bits, which is then not decoded."""
    if image.mode.startswith(("I", "F")):
        values = np.nan_to_num(np.asarray(image), posinf=0, neginf=0)
    elif _DEEP_COLOR.search(str(getattr(image, "tile", ""))):
        values = _in_sixteen_bits(image)
    else:
        return None
    if image.mode == "RGBA":
        return DeepPixels(values[..., :3], image.getchannel("A"))
    if "transparency" not in image.info:
        return DeepPixels(values, None)
    is_opaque = np.atleast_3d(values != image.info["transparency"]).any(2)
    return DeepPixels(values, Image.fromarray(255 * is_opaque.astype(np.uint8)))


def extremes_of(picture: Picture) -> Extremes | None:
    """The darkest and the brightest values of a deep picture, apart from a few dead or hot pixels."""
    if isinstance(picture, Image.Image):
        pixels = deep_pixels(picture)
    else:
        with opened(picture) as image:
            pixels = deep_pixels(image)
    if pixels is None:
        return None
    low, high = np.percentile(pixels.values, [0.01, 99.99])
    return Extremes(pixels.kind, float(low), float(high))


def ranges_from(extremes: Iterable[Extremes]) -> Ranges:
    """One range for all the pictures of each kind, so that they keep their relative brightness."""
    ranges: dict[str, tuple[float, float]] = {}
    for kind, low, high in extremes:
        black, white = ranges.get(kind, (0, high))
        ranges[kind] = min(black, low), max(white, high)
    return {kind: (black, white) for kind, (black, white) in ranges.items() if white > black}


def _in_sixteen_bits(image: Any) -> np.ndarray:
    """Pillow decodes only the high byte of a 16-bit color, so decode again in the other byte order."""
    with Image.open(image.filename) as other:
        other.tile = [tile._replace(args=_in_other_byte_order(tile.args)) for tile in other.tile]
        return 256 * np.asarray(image, np.uint16) + np.asarray(other)


def _in_other_byte_order(arguments: Any) -> Any:
    """A decoder's arguments are its raw mode, such as "RGB;16B", or a tuple that starts with it."""
    if isinstance(arguments, tuple):
        return _in_other_byte_order(arguments[0]), *arguments[1:]
    return arguments[:-1] + ("L" if arguments.endswith("B") else "B")
