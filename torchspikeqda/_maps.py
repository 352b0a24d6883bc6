"""Feature maps from several layers of a backbone, on one grid."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.calling import Inputs
from ._backbones.hooks import read_blocks
from ._backbones.planning import plan_maps
from ._backbones.pooling import Block, as_map, grid_of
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
        super().__init__(backbone, example_input, layers, plan_maps, with_means=True)
        self.stride: int = int(stride)

    def _compute(self, inputs: Inputs) -> Tensor:
        layers = read_blocks(self.backbone, inputs, self._planned_blocks(), _copied_map)
        size = grid_of(inputs.main.shape[-2:], self.stride)
        covered = [
            _covered(layer, block, inputs.main, size)
            for layer, block in zip(layers, self._planned_blocks())  # noqa: B905
        ]
        if is_being_captured() or any(layer.requires_grad for layer in layers):
            parts = [_resized(layer, own, size, layers[-1]) for layer, own in zip(layers, covered)]  # noqa: B905
            return torch.cat(parts, 1)
        # Write each resized chunk straight into the result. Joining whole layers would triple the memory.
        count = len(layers[0])
        result = layers[-1].new_empty(count, *size, self.out_features).permute(0, 3, 1, 2)
        for layer, own, target in zip(layers, covered, result.split(self.blocks, 1), strict=True):
            for chunk in chunks(count, target.shape[1:].numel()):
                target[chunk] = _resized(layer[chunk], own, size, result, in_place=True)
        return result

    def _recipe(self) -> dict[str, Any]:
        return {"layers": list(self.layers), "stride": self.stride}


def _copied_map(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]) -> Tensor:
    """[N, channels, h, w]. It is a copy, because a later layer may overwrite this one's output."""
    return as_map(x, block, source_size).clone(memory_format=torch.contiguous_format).permute(0, 3, 1, 2)


def _covered(layer: Tensor, block: Block, images: Tensor, size: list[int]) -> list[int] | None:
    """How many positions of a grid of this size lie under a layer's patches, or None if it has no patches."""
    if not block.patch:
        return None
    pixels = images.shape[-2:]
    return [
        (2 * layer.shape[2 + axis] * block.patch[axis] * size[axis] + pixels[axis]) // (2 * pixels[axis])
        for axis in range(2)
    ]


def _resized(
    layer: Tensor, covered: list[int] | None, size: list[int], like: Tensor, in_place: bool = False
) -> Tensor:
    """A layer [N, channels, h, w] at this size, with positions of unit length, in the dtype of `like`.

    Beyond the part that it has `covered`, its last positions are repeated.
    """
    layer = layer.to(like.device, torch.promote_types(layer.dtype, torch.float32))
    # Bilinear interpolation reads two positions along each axis, and would skip any more.
    while layer.shape[2] > 2 * size[0] and layer.shape[3] > 2 * size[1]:
        layer = F.avg_pool2d(layer, 2, ceil_mode=True)
    layer = F.interpolate(layer, covered or size, mode="bilinear")
    if covered and (is_being_captured() or covered != size):
        for axis in range(2):
            places = torch.arange(size[axis], device=layer.device)
            layer = layer.index_select(2 + axis, places.clamp(max=covered[axis] - 1))
    return F.normalize(layer, out=layer if in_place else None).to(like.dtype)
