"""How a set of masks writes its classes, so that others can be read and predictions written alike."""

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
_VOID_VALUES = (255, 65_535)
_MANY_CLASSES = 64
_GOLDEN_RATIO = 0.618  # Steps of this share around the hues keep any number of them apart.


@dataclass(frozen=True)
class Coding:
    values: tuple[int, ...]  # of each class, as `values.py` describes them
    mode: str  # as in `Pixels`. With "P", the values are indices into the palette.
    palette: tuple[int, ...] = ()
    ignore: int | None = None
    is_smoothed: bool = False  # whether some of the masks were

    @property
    def class_names(self) -> tuple[str, ...]:
        if max(self.values) < COLOR:
            return tuple(map(str, self.values))
        return tuple("#{:02x}{:02x}{:02x}".format(*color) for color in unpacked(self.values).tolist())

    @property
    def colors(self) -> tuple[tuple[int, int, int], ...]:
        """For overlays: the masks' own colors if they have any. Otherwise black, and then distinct hues."""
        own = self.palette_colors if self.mode == "P" else unpacked(self.values)
        is_colored = bool(np.ptp(own, axis=1).max() >= SMALL_INDICES)
        if is_colored and len(np.unique(own, axis=0)) == len(own):
            return tuple((red, green, blue) for red, green, blue in own.tolist())
        hues = [colorsys.hsv_to_rgb(_GOLDEN_RATIO * step % 1, 0.9, 255) for step in range(len(own) - 1)]
        return ((0, 0, 0), *((round(red), round(green), round(blue)) for red, green, blue in hues))

    @property
    def palette_colors(self) -> np.ndarray:
        """Each class's color in the palette, [K, 3]."""
        return np.reshape(self.palette, (-1, 3))[list(self.values)]

    def values_of(self, indices: np.ndarray) -> np.ndarray:
        """From class indices [H, W] to a mask's values: [H, W], or [H, W, 3] for colors."""
        if self.mode in ("RGB", "RGBA"):
            return unpacked(self.values).astype(np.uint8)[indices]
        dtype = {"1": "bool", "I;16": "uint16"}.get(self.mode, "uint8")
        return np.array(self.values, dtype=dtype)[indices]

    def image_of(self, indices: np.ndarray) -> Image.Image:
        """From class indices [H, W] to a mask that can be saved as PNG."""
        values = self.values_of(indices)
        if self.mode == "alpha":
            values = np.dstack([np.zeros((*values.shape, 3), dtype=np.uint8), values])
        elif self.mode == "RGBA":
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
    """Unreadable masks are skipped. With `ignore=None`, 255 is ignored if it lies beside small indices."""
    census = _census_of(masks)
    by_index = census.goes_by_index()
    values = census.values(by_index)
    _refuse_photographs(census, values)
    values = _without_negative(values, ignore)
    if ignore is not None:
        ignore = operator.index(ignore)
    elif values == [0, 1, 255] and not census.has_1_beside_255 and not by_index:
        warn(
            "Some masks hold 0 and 1, and others 0 and 255, so 1 and 255 were taken as one class. To ignore "
            f"255, set {_IGNORE_FLAG} to 255. To make it a class of its own, set that option to -1."
        )
        values = [0, 255]
    else:
        ignore = _void_among(values)
    if ignore is not None and ignore >= 0:
        tolerance = 4 if census.smoothed.jpegs and ignore >= SMALL_INDICES else 0
        values = [value for value in values if distances(value, ignore) > tolerance]
    _check_count(values, ignore, has_jpegs=census.smoothed.jpegs > 0)

    palette = census.palette + (0,) * (3 * max(values) + 3 - len(census.palette)) if by_index else ()
    coding = Coding(
        values=tuple(sorted(values, key=lambda value: unpacked(value).tolist())),
        mode="P" if by_index else _mode_for(values, census),
        palette=palette,
        ignore=ignore,
        is_smoothed=census.smoothed.files > 0,
    )
    if coding.is_smoothed:
        warn(
            f"{census.smoothed.files} masks were saved as JPEG or have smoothed edges. The classes were "
            f"taken to be {listed(coding.class_names, 30)}, and each pixel goes to the nearest of them. If "
            "that is wrong, save the masks as PNG, without smoothing."
        )
    return coding


def _census_of(masks: Sequence[Mask]) -> Census:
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
    is_mostly_smoothed = 2 * census.smoothed.files >= census.modes.total()
    if len(values) > MOST_CLASSES or (is_mostly_smoothed and census.smoothed.is_of_photographs(values)):
        raise ValueError(
            "The masks look like photographs: they have many shades, and not one value for each class. Check "
            "that --masks names the masks, and that the pictures come first."
        )


def _without_negative(values: list[int], ignore: int | None) -> list[int]:
    if negative := [value for value in values if value < 0 and value != ignore]:
        warn(f"Pixels with the negative values {listed(negative)} are ignored. Number the classes from 0.")
    return [value for value in values if value >= 0]


def _void_among(values: list[int]) -> int | None:
    """Pascal VOC and Cityscapes mark the pixels without a label by the largest value."""
    if len(values) < 3 or values[-1] not in _VOID_VALUES:
        return None
    if values[-2] >= min(max(SMALL_INDICES, 4 * len(values)), values[-1] - 1):
        return None
    warn(
        f"The masks hold {values[-1]} beside small indices, so its pixels are ignored, as in Pascal VOC. To "
        f"confirm that, set {_IGNORE_FLAG} to {values[-1]}. To make it a class, set that option to -1."
    )
    return values[-1]


def _check_count(values: list[int], ignore: int | None, has_jpegs: bool) -> None:
    if len(values) < 2:
        found = f"only the class {Coding(tuple(values), 'L').class_names[0]}" if values else "no class"
        remedy = "Add masks that mark something" + ("" if ignore is None else f", or check {_IGNORE_FLAG}")
        remedy += ". JPEG wipes out small values, so save masks of indices as PNG" * has_jpegs
        raise ValueError(f"The masks hold {found}, but at least two classes are needed. {remedy}.")
    if len(values) > _MANY_CLASSES:
        warn(
            f"The masks hold {len(values)} values, and each becomes a class. If they number single objects, "
            "give all objects of a kind one value."
        )


def _mode_for(values: list[int], census: Census) -> str:
    """The most common mode of the masks that can hold all the values."""
    if max(values) >= COLOR:
        possible = ["RGB", "RGBA"]
    elif max(values) > 255:
        possible = ["I;16"]
    else:
        possible = ["L", "RGB", "RGBA", "alpha"] + ["1"] * (values == [0, 1])
    return max(possible, key=lambda mode: census.modes[mode])
