"""Calibrate the quantization of activations: measure them on some pictures, and choose their `uint8` levels.

`convolutions.py` and `linear_layers.py` take the same steps for each activation, that is, each tensor inside
the float graph that they quantize:

1. `activations_in` runs the graph, and `ChannelStatistics` collects each channel's extremes.
2. `channel_scales_for` chooses a divisor for each channel. All the channels of a tensor share the same 256
   levels, so a weak channel would otherwise get very few of them.
3. `ChannelStatistics.range_after` chooses the levels, which span the extremes of the divided channels.

Axes: N pictures, C channels.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor

from .files import opened
from .graphs import PIXELS

_PIXELS_PER_BATCH = 4 * 128**2  # Batches are small, because all their activations are in memory at once.
_MAX_LEVEL = 255
_MIN_SCALE = 1e-12  # avoids a division by zero for a tensor that is all zero
# A channel that is silent on these pictures may not be on others. So its magnitude counts as at least this
# share of the strongest channel's.
_MIN_RELATIVE_MAGNITUDE = 0.02


class Range(NamedTuple):
    """The levels of a quantized tensor. A level from 0 to 255 stands for `scale * (level - zero_point)`."""

    scale: float
    zero_point: int


def activations_in(
    model: ModelProto, names: Sequence[str], pixels: np.ndarray
) -> Iterator[dict[str, Tensor]]:
    """Run a graph on pixels [N, 3, H, W], and yield the named activations for a few pictures at a time."""
    _, _, height, width = pixels.shape
    batch_size = max(_PIXELS_PER_BATCH // (height * width), 1)
    with opened(model, more_outputs=names) as session:  # an onnxruntime session on the CPU
        for start in range(0, len(pixels), batch_size):
            arrays = session.run(names, {PIXELS: pixels[start : start + batch_size]})
            yield {name: torch.from_numpy(array) for name, array in zip(names, arrays, strict=True)}


class ChannelStatistics:
    """Collects the mean and the extremes of each channel of one activation. The extremes enclose zero."""

    def __init__(self) -> None:
        # Each list gets one tensor [N, C] per batch.
        self._lows: list[Tensor] = []
        self._highs: list[Tensor] = []
        self._means: list[Tensor] = []

    def update(self, values: Tensor) -> None:
        """Add a batch of values [N, C, positions]."""
        self._lows.append(values.amin(2).clamp(max=0))
        self._highs.append(values.amax(2).clamp(min=0))
        self._means.append(values.mean(2))

    def means(self) -> Tensor:
        """Return each channel's mean, [C]."""
        return torch.cat(self._means).mean(0)

    def magnitudes(self) -> Tensor:
        """Return each channel's largest absolute value, [C]."""
        highest = torch.cat(self._highs).amax(0)
        lowest = torch.cat(self._lows).amin(0)
        return highest.maximum(-lowest)

    def range_after(self, channel_scales: Tensor) -> Range:
        """Return the levels that span the tensor once its channels are divided by these scales [C]."""
        low = float((torch.cat(self._lows) / channel_scales).min())
        high = float((torch.cat(self._highs) / channel_scales).max())
        scale = max((high - low) / _MAX_LEVEL, _MIN_SCALE)
        return Range(scale, zero_point=round(-low / scale))


def channel_scales_for(magnitudes: Tensor) -> Tensor:
    """Return divisors [C] that bring channels of these magnitudes [C] closer together.

    Dividing by the magnitudes themselves would use the levels best, but would make the weights that read the
    channels as unequal as the channels were. The square root goes halfway.
    """
    relative_magnitudes = magnitudes / magnitudes.max().clamp(min=_MIN_SCALE)
    return relative_magnitudes.clamp(min=_MIN_RELATIVE_MAGNITUDE).sqrt()
