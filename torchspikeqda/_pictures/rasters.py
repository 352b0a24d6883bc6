"""Pictures as arrays of any depth and any number of bands, and the choice of the bands to show."""

import operator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

Bands = tuple[int, ...] | None  # one for gray, or three for red, green and blue. They are numbered from 1.


class Raster(NamedTuple):
    values: np.ndarray  # [H, W, B]
    opacity: np.ndarray | None = None  # [H, W], from 0 to 255
    alpha_band: int | None = None  # the index of the band that the opacity comes from
    no_data: float | None = None  # the value that the file declares for gaps
    is_cmyk: bool = False

    @property
    def is_deep(self) -> bool:
        return self.values.dtype != np.uint8

    @property
    def has_unshown_bands(self) -> bool:
        """Whether some bands would be left out if none were chosen."""
        return not self.is_cmyk and len(self._color_bands) not in (1, 3)

    def showing(self, bands: Bands) -> "Raster":
        """The raster with only the bands to show. Without a choice, the first three or the first."""
        count = self.values.shape[2]
        if bands is None:
            colors = self._color_bands
            shown = colors[: 4 if self.is_cmyk else 3 if len(colors) > 2 else 1]
            return self._replace(values=self.values[..., shown], alpha_band=None)
        if max(bands) > count:
            raise ValueError(f"the bands {list(bands)} were chosen, but it has only {count}")
        shown = [band - 1 for band in bands]
        # Many programs mark a fourth band as alpha, even if it is infrared.
        return Raster(self.values[..., shown], no_data=self.no_data)

    def as_image(self) -> Image.Image:
        """For a raster of eight bits that has only the bands to show. The opacity is left to the caller."""
        height, width, count = self.values.shape
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[count]
        return Image.frombytes(mode, (width, height), self.values.tobytes())

    @property
    def _color_bands(self) -> list[int]:
        return [band for band in range(self.values.shape[2]) if band != self.alpha_band]


def with_alpha(values: np.ndarray, band: int, opaque: float) -> Raster:
    """A raster of values [H, W, B], one of whose bands is the opacity from 0 to `opaque`."""
    shares = np.nan_to_num(values[..., band] / np.float32(opaque)).clip(0, 1)
    return Raster(values, opacity=(255 * shares).round().astype(np.uint8), alpha_band=band)


def checked_bands(bands: Any) -> Bands:
    if bands is None:
        return None
    with suppress(TypeError):
        numbers = tuple(map(operator.index, bands if hasattr(bands, "__len__") else [bands]))
        if len(numbers) in (1, 3) and min(numbers) >= 1:
            return numbers
    raise ValueError(
        "The bands must be three numbers for red, green and blue, or one for gray, counted from 1. Got "
        f"{bands!r:.100}."
    )
