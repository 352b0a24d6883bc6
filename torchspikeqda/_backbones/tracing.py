"""Features together with the layers' outputs that they were pooled from, for heat maps."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Box(NamedTuple):
    """A part of an image, in shares of its height and width."""

    top: float = 0
    left: float = 0
    bottom: float = 1
    right: float = 1


class TracedLayer(NamedTuple):
    output: Tensor  # a leaf of the features' graph, [N, ..., channels]
    as_map: Callable[[Tensor], Tensor]  # takes the output or its gradient to [N, H, W, channels]
    box: Box = Box()  # the part of the images that the map covers


class Trace(NamedTuple):
    features: Tensor  # [N, p]
    layers: list[TracedLayer]  # those with positions on the image


Tracer = Callable[[Any], Trace]  # from a batch of images
