"""Measure the values inside a float graph on some pictures, and choose how they become `uint8`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor

from .files import opened
from .graphs import PIXELS

_PIXELS_AT_ONCE = 4 * 128**2
_LEVELS = 255
_SMALLEST_SCALE = 1e-12
_SMALLEST_SHARE = 0.02  # of the largest channel's magnitude


class Range(NamedTuple):
    """A value is `scale * (level - zero_point)`, for a level from 0 to 255."""

    scale: float
    zero_point: int


class ChannelStatistics:
    """The mean and the extremes of each channel of a tensor. The extremes have zero between them."""

    def __init__(self) -> None:
        self._lows: list[Tensor] = []
        self._highs: list[Tensor] = []
        self._means: list[Tensor] = []

    def update(self, values: Tensor) -> None:
        """Take values [N, C, positions]."""
        self._lows.append(values.amin(2).clamp(max=0))
        self._highs.append(values.amax(2).clamp(min=0))
        self._means.append(values.mean(2))

    def means(self) -> Tensor:
        return torch.cat(self._means).mean(0)

    def magnitudes(self) -> Tensor:
        return torch.cat(self._highs).amax(0).maximum(-torch.cat(self._lows).amin(0))

    def range_after(self, channel_scales: Tensor) -> Range:
        """The range of the tensor once its channels are divided by these scales [C]."""
        low = float((torch.cat(self._lows) / channel_scales).min())
        high = float((torch.cat(self._highs) / channel_scales).max())
        scale = max((high - low) / _LEVELS, _SMALLEST_SCALE)
        return Range(scale, zero_point=round(-low / scale))


def channel_scales_for(magnitudes: Tensor) -> Tensor:
    """Scales [C] that bring channels of these magnitudes closer together.

    Equal channels would use the levels best, but would make the weights that read them as unequal as the
    channels were. A channel that is silent on these pictures may not be on others, so there is a floor.
    """
    shares = magnitudes / magnitudes.max().clamp(min=_SMALLEST_SCALE)
    return shares.clamp(min=_SMALLEST_SHARE).sqrt()


def values_in(model: ModelProto, names: Sequence[str], pixels: np.ndarray) -> Iterator[dict[str, Tensor]]:
    """The named values, for a few of the pixels [N, 3, H, W] at a time."""
    step = max(_PIXELS_AT_ONCE // pixels[0, 0].size, 1)
    with opened(model, more_outputs=names) as session:
        for start in range(0, len(pixels), step):
            found = session.run(names, {PIXELS: pixels[start : start + step]})
            yield dict(zip(names, map(torch.from_numpy, found), strict=True))
