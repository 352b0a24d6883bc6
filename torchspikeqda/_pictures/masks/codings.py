"""Learn how a set of masks writes its classes: which pixel values are classes, and in what kind of file.

The result is a `Coding`. A segmentation model saves it, to read other masks and to write its predictions in
the same way. `coding_of` finds it in these steps:

1. Count the values in all the masks with a `Census`, whose `values` lists those that are more than noise. Its
   `modes` counts the masks of each of Pillow's modes. Its `smoothed` covers the masks that are JPEG files or
   have blurred edges: `smoothed.files` is their number, and `smoothed.jpegs` that of the JPEG files.
2. Leave out the values that mark pixels without a label.
3. Check the number of classes that remain, and choose the kind of file that can hold them.

A pixel's *value* is one integer: a number, a gray level, or `COLOR + 0xRRGGBB` for a color. `unpacked` turns
values into red, green and blue, and `distances` gives their largest difference in any channel. *Small
indices* are the values below `SMALL_INDICES` (32). They look black, so they are taken for class numbers.

Axes: H by W pixels, and K classes.
"""

import colorsys
import operator
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from PIL import Image

from ..._common.messages import listed, warn
from .census import MOST_CLASSES, Census
from .pixels import Mask, pixels_of
from .values import COLOR, SMALL_INDICES, distances, unpacked

_IGNORE_FLAG = "--ignore-value (ignore_value= in Python)"
_MODES = ("1", "L", "I;16", "P", "RGB", "RGBA", "alpha")
_VOID_VALUES = (255, 65_535)  # The largest value of 8 or 16 bits often marks the pixels without a label.
_JPEG_TOLERANCE = 4  # With JPEG masks, the values this close to the ignored one are no classes either.
_MANY_CLASSES = 64  # More than these give a warning.
_GOLDEN_RATIO = 0.618  # Steps of this share around the hues keep any number of them apart.


@dataclass(frozen=True)
class Coding:
    """How masks write their classes.

    Attributes:
        values: Each class's value. With the mode "P", these are indices into the palette.
        mode: Pillow's name for the kind of pixels, or "alpha" for masks that are drawn only in opacity.
        palette: The red, green and blue of each index in turn.
        ignore: The value of the pixels without a label. None or -1 if there is no such value.
        is_smoothed: Whether some masks were JPEG files or had smoothed edges, so that `values` are estimates.
    """

    values: tuple[int, ...]
    mode: str
    palette: tuple[int, ...] = ()
    ignore: int | None = None
    is_smoothed: bool = False

    @property
    def class_names(self) -> tuple[str, ...]:
        """Each class is named by its value: as a number, or as "#rrggbb" if any class is a color."""
        if max(self.values) < COLOR:
            return tuple(map(str, self.values))
        return tuple("#{:02x}{:02x}{:02x}".format(*color) for color in unpacked(self.values).tolist())

    @property
    def colors(self) -> tuple[tuple[int, int, int], ...]:
        """Each class's color in overlays.

        These are the masks' own colors if they all differ and are not all gray. Otherwise the first class is
        black, and the others get bright hues.
        """
        own = self.palette_colors if self.mode == "P" else unpacked(self.values)  # [K, 3]
        is_colored = bool(np.ptp(own, axis=1).max() >= SMALL_INDICES)  # Some class is visibly not gray.
        if is_colored and len(np.unique(own, axis=0)) == len(own):
            return tuple((red, green, blue) for red, green, blue in own.tolist())

        colors = [(0, 0, 0)]
        for step in range(len(own) - 1):
            red, green, blue = colorsys.hsv_to_rgb(h=(_GOLDEN_RATIO * step) % 1, s=0.9, v=255)
            colors.append((round(red), round(green), round(blue)))
        return tuple(colors)

    @property
    def palette_colors(self) -> np.ndarray:
        """Each class's color in the palette, [K, 3]."""
        return np.reshape(self.palette, (-1, 3))[list(self.values)]

    def values_of(self, indices: np.ndarray) -> np.ndarray:
        """Turn class indices [H, W] into a mask's pixels: [H, W], or [H, W, 3] for colors."""
        if self.mode in ("RGB", "RGBA"):
            return unpacked(self.values).astype(np.uint8)[indices]
        dtype = {"1": "bool", "I;16": "uint16"}.get(self.mode, "uint8")
        return np.array(self.values, dtype=dtype)[indices]

    def image_of(self, indices: np.ndarray) -> Image.Image:
        """Turn class indices [H, W] into a mask that can be saved as PNG."""
        values = self.values_of(indices)
        if self.mode == "alpha":  # All pixels are black, and the value is their opacity.
            values = np.dstack([np.zeros((*values.shape, 3), dtype=np.uint8), values])
        elif self.mode == "RGBA":  # Black pixels are transparent, and the others opaque.
            values = np.dstack([values, 255 * values.any(axis=2).astype(np.uint8)])
        image = Image.fromarray(values)
        if self.mode == "P":
            image.putpalette(self.palette)
        return image

    def as_json(self) -> dict[str, Any]:
        return {**asdict(self), "values": list(self.values), "palette": list(self.palette)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Coding":
        if saved["mode"] not in _MODES:
            raise ValueError(f"Masks of the mode {saved['mode']!r} are unknown. Upgrade torchspikeqda.")
        return cls(
            values=tuple(saved["values"]),
            mode=saved["mode"],
            palette=tuple(saved["palette"]),
            ignore=saved["ignore"],
            is_smoothed=saved["is_smoothed"],
        )


def coding_of(masks: Sequence[Mask], ignore: int | None = None) -> Coding:
    """Learn the coding of these masks. Unreadable ones are skipped.

    `ignore` is the value of the pixels without a label, or -1 for none. With None, it is guessed: 255 or
    65,535 is ignored if the masks hold at least two other values, and all of those look like class numbers.
    """
    census = _census_of(masks)
    by_index = census.goes_by_index()  # whether the classes are a palette's indices, and not its colors
    values = census.values(by_index)
    _refuse_photographs(census, values)

    values = _without_negative(values, ignore)
    if ignore is not None:
        ignore = operator.index(ignore)
    # `has_1_beside_255` says whether any single mask holds both. If none does, both may mean the foreground.
    elif values == [0, 1, 255] and not census.has_1_beside_255 and not by_index:
        warn(
            "Some masks hold 0 and 1, and others 0 and 255, so 1 and 255 were taken as one class. To ignore "
            f"255, set {_IGNORE_FLAG} to 255. To make it a class of its own, set that option to -1."
        )
        values = [0, 255]
    else:
        ignore = _guess_ignored_value(values)
    has_jpegs = census.smoothed.jpegs > 0
    values = _without_ignored(values, ignore, has_jpegs)
    _check_class_count(values, ignore, has_jpegs)

    coding = Coding(
        values=tuple(sorted(values, key=lambda value: unpacked(value).tolist())),
        mode="P" if by_index else _mode_for(values, census),
        palette=_padded_palette(census.palette, entries=max(values) + 1) if by_index else (),
        ignore=ignore,
        is_smoothed=census.smoothed.files > 0,
    )
    if coding.is_smoothed:
        warn(
            f"{census.smoothed.files} masks were saved as JPEG or have smoothed edges. The classes were "
            f"taken to be {listed(coding.class_names, 30)}, and each pixel goes to the nearest of them. If "
            "that is wrong, save the masks as PNG, without smoothing."
        )
    elif census.is_overshoot(max(values)):  # JPEG leaves specks above the largest class, near its edges.
        warn(
            f"The class {max(values)} occurs only as specks near the edges of other classes. "
            "That happens when masks of indices were once saved as JPEG, or resized with smoothing, which "
            "also spoils their edges. If so, export them again as PNG from your labeling tool."
        )
    return coding


def _census_of(masks: Sequence[Mask]) -> Census:
    """Count the values of all the readable masks. Raises if there is none."""
    census = Census()
    cause = "none was given"
    for mask in masks:
        try:
            pixels = pixels_of(mask)
        except ValueError as error:
            cause = str(error).removeprefix("its mask cannot be read: ")
        else:
            census.add(pixels)
    if not census.modes:
        raise ValueError(f"None of the masks can be read. For the last one, {cause}. Save them as PNG.")
    return census


def _refuse_photographs(census: Census, values: list[int]) -> None:
    """Raise if there are far too many values, or if most masks are smoothed and look like photographs."""
    is_mostly_smoothed = 2 * census.smoothed.files >= census.modes.total()
    if len(values) > MOST_CLASSES or (is_mostly_smoothed and census.smoothed.is_of_photographs(values)):
        raise ValueError(
            "The masks look like photographs: they have many shades, and not one value for each class. Check "
            "that --masks names the masks, and that the pictures come first."
        )


def _without_negative(values: list[int], ignore: int | None) -> list[int]:
    negative = [value for value in values if value < 0 and value != ignore]
    if negative:
        warn(f"Pixels with the negative values {listed(negative)} are ignored. Number the classes from 0.")
    return [value for value in values if value >= 0]


def _guess_ignored_value(values: list[int]) -> int | None:
    """Guess which of the ascending values marks the pixels without a label. Return None if none seems to.

    Pascal VOC and Cityscapes number their classes from 0, and mark such pixels with 255. So the largest value
    is taken if it is 255 or 65,535, and lies apart from at least two others that look like class numbers.
    Beside only one other value, as in a mask of 0 and 255, it is the second class.
    """
    if len(values) < 3 or values[-1] not in _VOID_VALUES:
        return None
    second_largest, largest = values[-2:]
    # Many classes need numbers above the small indices, and the factor 4 allows for gaps in their numbering.
    index_limit = max(SMALL_INDICES, 4 * len(values))
    # With very many classes, the numbering may run up to 254 and 255, and then 255 is just the last class.
    continues_numbering = second_largest >= largest - 1
    if second_largest >= index_limit or continues_numbering:
        return None
    warn(
        f"The masks hold {largest} beside small indices, so its pixels are ignored, as in Pascal VOC. To "
        f"confirm that, set {_IGNORE_FLAG} to {largest}. To make it a class, set that option to -1."
    )
    return largest


def _without_ignored(values: list[int], ignore: int | None, has_jpegs: bool) -> list[int]:
    if ignore is None or ignore < 0:
        return values
    # JPEG scatters the ignored value over those near it, which must go too. But if it is a small index, the
    # values near it are real classes.
    tolerance = _JPEG_TOLERANCE if has_jpegs and ignore >= SMALL_INDICES else 0
    return [value for value in values if distances(value, ignore) > tolerance]


def _check_class_count(values: list[int], ignore: int | None, has_jpegs: bool) -> None:
    """Raise for fewer than two classes, and warn of very many."""
    if len(values) < 2:
        found = "no class"
        if values:
            found = f"only the class {Coding(tuple(values), mode='L').class_names[0]}"
        remedy = "Add masks that mark something"
        if ignore is not None:
            remedy += f", or check {_IGNORE_FLAG}"
        if has_jpegs:
            remedy += ". JPEG wipes out small values, so save masks of indices as PNG"
        raise ValueError(f"The masks hold {found}, but at least two classes are needed. {remedy}.")
    if len(values) > _MANY_CLASSES:
        warn(
            f"The masks hold {len(values)} values, and each becomes a class. If they number single objects, "
            "give all objects of a kind one value."
        )


def _mode_for(values: list[int], census: Census) -> str:
    """Among the modes that can hold all the values, the one that most masks have."""
    if max(values) >= COLOR:
        possible = ["RGB", "RGBA"]
    elif max(values) > 255:
        possible = ["I;16"]
    else:
        possible = ["L", "RGB", "RGBA", "alpha"]
        if values == [0, 1]:
            possible.append("1")
    return max(possible, key=lambda mode: census.modes[mode])


def _padded_palette(palette: tuple[int, ...], entries: int) -> tuple[int, ...]:
    """The palette, filled up with black to at least this number of colors."""
    missing_channels = 3 * entries - len(palette)
    return palette + (0,) * missing_channels
