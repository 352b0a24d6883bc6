"""`MultiLayerMaps`: feature maps from several layers of a backbone, resized to one grid.

The base class `LayerReader` finds the layers, and keeps a `Block` for each, which says how to read it. A
forward pass copies each layer's map, resizes it to the common grid, and joins the maps along their channels.

A backbone that cuts the image into patches drops a partial patch at the edge, or pads it. Its map then covers
less or more than the image. Such a map is resized to the part of the grid that it really covers.

In this file, `size` is the (height, width) of the common grid. A block's `patch` is the (height, width) in
pixels of one of its layer's positions, and is empty for a backbone without patches.

Axes: N images, and h by w positions of one layer's own map.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.calling import Inputs
from ._backbones.pooling import Block, as_map, grid_of
from ._backbones.reading import read_blocks
from ._backbones.selecting import plan_maps
from ._common.indexing import chunks
from ._common.precision import is_being_captured
from ._layers import LayerReader


class MultiLayerMaps(LayerReader):
    """Runs a backbone once, resizes several of its layers to one grid, and joins them for `SpikedQDAHead2d`.

    Images [N, C, H, W] give maps [N, out_features, H / stride, W / stride], rounded up, at any size that the
    backbone takes. Each position of each layer is scaled to unit length. A vision transformer's patches go
    back on their grid. In all else it is like `MultiLayerFeatures`.

    Args:
        backbone: A CNN or a vision transformer, with or without its classifier.
        example_input: One batch of images, or a mapping that holds one. One image is enough.
        layers: Names from `backbone.named_modules()`. If None, up to four are chosen: the last output at each
            resolution of a CNN, or evenly spaced layers of a transformer.
        stride: The side of a position, in pixels. A larger one saves time and memory, and loses thin classes.

    Attributes:
        layers: The names of the layers, in the order of their channels.
        blocks: Each layer's number of channels, for the head's `blocks`.
        out_features: Their sum, which is the head's `in_features`.

    Raises:
        TypeError, ValueError: If the backbone or a named layer has no positions on the image, or as in
            `MultiLayerFeatures`.

    Example:
        >>> import torch, torchvision
        >>> images = torch.randn(2, 3, 64, 96)
        >>> maps = MultiLayerMaps(torchvision.models.resnet18().eval(), images)
        >>> maps.blocks, maps(images).shape
        ((64, 128, 256, 512), torch.Size([2, 960, 16, 24]))
    """

    def __init__(
        self, backbone: nn.Module, example_input: Any, layers: Sequence[str] | None = None, *, stride: int = 4
    ) -> None:
        if isinstance(stride, bool) or not isinstance(stride, Integral) or stride < 1:
            raise ValueError(f"stride must be a positive whole number of pixels, such as 4; got {stride!r}.")
        # `with_means` only affects the search for a pooled embedding, which maps do not use.
        super().__init__(backbone, example_input, layers, plan_maps, with_means=True)
        self.stride: int = int(stride)

    def _compute(self, inputs: Inputs) -> Tensor:
        blocks = self._planned_blocks()
        layers = read_blocks(self.backbone, inputs, blocks, reduce=_copied_map)
        image_size = inputs.main.shape[-2:]
        size = grid_of(image_size, self.stride)
        covered_sizes = [
            _covered_size(layer, blocks[index], image_size, size) for index, layer in enumerate(layers)
        ]
        # Writing in place suits neither a graph that a compiler or an exporter captures, nor autograd.
        if is_being_captured() or any(layer.requires_grad for layer in layers):
            parts = [
                _resized(layer, covered_sizes[index], size, like=layers[-1])
                for index, layer in enumerate(layers)
            ]
            return torch.cat(parts, 1)
        return self._joined_in_place(layers, covered_sizes, size)

    def _joined_in_place(
        self, layers: list[Tensor], covered_sizes: list[list[int] | None], size: list[int]
    ) -> Tensor:
        """Resize a few images at a time, straight into the result. Whole layers would triple the memory."""
        count = len(layers[0])
        channels_last = layers[-1].new_empty(count, *size, self.out_features)
        result = channels_last.permute(0, 3, 1, 2)
        targets = result.split(self.blocks, 1)
        for layer, covered_size, target in zip(layers, covered_sizes, targets, strict=True):
            for chunk in chunks(count, target.shape[1:].numel()):
                target[chunk] = _resized(layer[chunk], covered_size, size, like=result, in_place=True)
        return result

    def _recipe(self) -> dict[str, Any]:
        """The arguments that decide what the maps are. The base class saves them with a state dict."""
        return {"layers": list(self.layers), "stride": self.stride}


def _copied_map(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]) -> Tensor:
    """A layer's output as a map [N, channels, h, w]. It is a copy, because a later layer may overwrite x.

    `read_blocks` calls this as soon as the layer has run. The grid of any tokens follows from `source_size`.
    """
    return as_map(x, block, source_size).clone(memory_format=torch.contiguous_format).permute(0, 3, 1, 2)


def _covered_size(
    layer: Tensor, block: Block, image_size: Sequence[int], size: list[int]
) -> list[int] | None:
    """How many rows and columns of a grid of `size` lie under a layer's patches. None without patches."""
    if not block.patch:
        return None
    covered_size = []
    for axis in range(2):
        covered_pixels = layer.shape[2 + axis] * block.patch[axis]
        pixels = image_size[axis]
        # This rounds size * covered_pixels / pixels to the nearest whole number, in integer arithmetic.
        covered_size.append((2 * covered_pixels * size[axis] + pixels) // (2 * pixels))
    return covered_size


def _resized(
    layer: Tensor, covered_size: list[int] | None, size: list[int], like: Tensor, in_place: bool = False
) -> Tensor:
    """A layer [N, channels, h, w] at this `size`, with positions of unit length.

    The result has the device and the dtype of `like`. With `in_place`, the scaling to unit length overwrites
    the resized copy.
    """
    layer = layer.to(like.device, torch.promote_types(layer.dtype, torch.float32))
    # Bilinear interpolation reads two positions along each axis, so it would skip some of a map that is more
    # than twice as fine as the grid. Such a map is averaged down first.
    while layer.shape[2] > 2 * size[0] and layer.shape[3] > 2 * size[1]:
        layer = F.avg_pool2d(layer, 2, ceil_mode=True)
    layer = F.interpolate(layer, covered_size or size, mode="bilinear")

    # Cut off what lies beyond the grid, or repeat the last row and column to fill it. A captured graph always
    # takes this step, because it must serve other image sizes too.
    if covered_size and (is_being_captured() or covered_size != size):
        for axis in range(2):
            positions = torch.arange(size[axis], device=layer.device)
            layer = layer.index_select(2 + axis, positions.clamp(max=covered_size[axis] - 1))
    return F.normalize(layer, out=layer if in_place else None).to(like.dtype)
