"""What heat maps need of a feature extractor: its features, and the layers that they were pooled from.

`heat_maps` differentiates a logit with respect to those layers' outputs. It asks for them with `trace_of`,
which `MultiLayerFeatures` and the features of the picture models can answer.

Axes: N images, p features, and H by W positions of a layer's map.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Box(NamedTuple):
    """A part of an image, in fractions of its height and width."""

    top: float = 0
    left: float = 0
    bottom: float = 1
    right: float = 1

    def inside(self, outer: "Box") -> "Box":
        """Take this box as fractions of `outer`, and return it in fractions of the whole image."""
        height = outer.bottom - outer.top
        width = outer.right - outer.left
        return Box(
            top=outer.top + self.top * height,
            left=outer.left + self.left * width,
            bottom=outer.top + self.bottom * height,
            right=outer.left + self.right * width,
        )


class TracedLayer(NamedTuple):
    """One layer's output, and where its positions lie on the image."""

    output: Tensor  # a leaf of the features' autograd graph, [N, ..., channels]
    as_map: Callable[[Tensor], Tensor]  # takes the output or its gradient to [N, H, W, channels]
    box: Box = Box()  # the part of the images that the map covers. Padding can take it beyond them.


class Trace(NamedTuple):
    """Features that can be differentiated with respect to the outputs of their layers."""

    features: Tensor  # [N, p]
    layers: list[TracedLayer]  # those with positions on the image


class Traceable:
    """The base of the feature extractors that can give a `Trace`."""

    def _trace_layers(self, batch: Any, /) -> Trace:
        raise NotImplementedError


def is_traceable(features: object) -> bool:
    """Whether it is a `Traceable`, or a wrapper of one that forwards attributes, as torch.compile's does."""
    return hasattr(features, "_trace_layers")


def trace_of(features: Any, batch: Any) -> Trace:
    """The trace of a batch of images, for features that pass `is_traceable`."""
    return features._trace_layers(batch)
