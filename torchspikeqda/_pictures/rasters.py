"""Hold a picture as an array of any bit depth and any number of channels, and choose the channels to show.

Pillow cannot hold pictures such as a satellite's, with a dozen channels of 16 bits. As in remote sensing,
such an array is called a *raster* here, and a channel a *band*.

Axes: H by W pixels, and B bands.
"""

import operator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

Bands = tuple[int, ...] | None  # one for gray, or three for red, green and blue. They are numbered from 1.


class Raster(NamedTuple):
    """A picture's values as its file stores them, with what the file says about them."""

    values: np.ndarray  # [H, W, B]
    opacity: np.ndarray | None = None  # [H, W], from 0 to 255
    alpha_band: int | None = None  # the index of the band that the opacity comes from
    no_data: float | None = None  # the value that the file declares for missing data
    is_cmyk: bool = False

    @property
    def is_deep(self) -> bool:
        """Whether the values must still be converted to eight bits."""
        return self.values.dtype != np.uint8

    @property
    def has_unshown_bands(self) -> bool:
        """Whether some bands would be left out if none were chosen."""
        return not self.is_cmyk and len(self._color_bands) not in (1, 3)

    def showing(self, bands: Bands) -> "Raster":
        """The raster with only the bands to show: the chosen ones, or else the default ones."""
        if bands is None:
            return self._replace(values=self.values[..., self._default_bands], alpha_band=None)
        count = self.values.shape[2]
        if max(bands) > count:
            raise ValueError(f"the bands {list(bands)} were chosen, but it has only {count}")
        shown = [band - 1 for band in bands]
        # The opacity is dropped, since many programs mark a fourth band as alpha even if it is infrared.
        return Raster(self.values[..., shown], no_data=self.no_data)

    def as_image(self) -> Image.Image:
        """Convert a raster of eight bits that has only the bands to show. The opacity is not applied."""
        height, width, count = self.values.shape
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[count]
        return Image.frombytes(mode, (width, height), self.values.tobytes())

    @property
    def _color_bands(self) -> list[int]:
        """The indices of all the bands but the alpha band."""
        return [band for band in range(self.values.shape[2]) if band != self.alpha_band]

    @property
    def _default_bands(self) -> list[int]:
        """The indices of the four inks of CMYK, or of the first three bands as RGB, or of one as gray."""
        bands = self._color_bands
        if self.is_cmyk:
            return bands[:4]
        return bands[:3] if len(bands) >= 3 else bands[:1]


def with_alpha(values: np.ndarray, band: int, opaque: float) -> Raster:
    """A raster of values [H, W, B], one of whose bands is the opacity from 0 to `opaque`."""
    shares = np.nan_to_num(values[..., band] / np.float32(opaque)).clip(0, 1)
    return Raster(values, opacity=(255 * shares).round().astype(np.uint8), alpha_band=band)


def checked_bands(bands: Any) -> Bands:
    """A user's choice of one band or three as a tuple, or None for no choice. Raises for anything else."""
    if bands is None:
        return None
    with suppress(TypeError):
        given = bands if hasattr(bands, "__len__") else [bands]
        numbers = tuple(operator.index(band) for band in given)
        if len(numbers) in (1, 3) and min(numbers) >= 1:
            return numbers
    raise ValueError(
        "The bands must be three numbers for red, green and blue, or one for gray, counted from 1. Got "
        f"{bands!r:.100}."
    )
