"""Compute feature maps, for the picture models that judge each position: those of masks and of anomalies.

These are the counterparts of the classes in `features.py`. Where those pool each layer of a backbone into one
vector, these resample the layers to one grid of h by w positions and concatenate their channels.

They inherit the resizing and the normalization. In an encoder, `inputs` prepares pixels for the backbone, and
`layers` is the module that runs it and reads its layers. `Encoder.__init__` gets that from `_layer_reader`.

Axes: N pictures of H by W pixels, and p features at each position.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._maps import MultiLayerMaps
from .._pictures.resizing import Size
from .features import Encoder, ImageFeatures, test_picture
from .pretrained import Pretrained, patch_size_of

# A backbone whose patches are no larger than this is treated as a CNN. ConvNeXt and Swin start with such
# small patches, and have stages like a CNN's.
_MAX_CNN_PATCH = 7


class Grid(NamedTuple):
    """How a backbone's layers become one map."""

    stride: int  # the side of a position, in pixels
    layer_count: int | None = None  # how many of the backbone's stages to keep, from the first, or all
    smoothing: float = 0  # from 0 to 1: how far each position moves toward the mean of the 3 by 3 around it


# Chooses a task's grid. It is given the side of a transformer's patch, or None for a CNN.
GridFor = Callable[[int | None], Grid]


class MapEncoder(Encoder):
    """One backbone, whose layers keep their positions."""

    def __init__(self, pretrained: Pretrained, size: Size, layers: list[str] | None, grid: Grid) -> None:
        self.grid = grid  # This comes first, because the base class calls `_layer_reader`.
        super().__init__(pretrained, size, layers, pooling=[])

    @staticmethod
    def on_grid(pretrained: Pretrained, size: Size, grid_for: GridFor) -> Encoder:
        """Build an encoder with the best size that the backbone allows."""
        patch_side = max(patch_size_of(pretrained.model))
        grid = grid_for(patch_side if patch_side > _MAX_CNN_PATCH else None)

        def build(candidate_size: Size) -> Encoder:
            return MapEncoder(pretrained, candidate_size, layers=None, grid=grid)

        return Encoder.first_that_works(pretrained, size, [build])

    def maps(self, pixels: Tensor) -> Tensor:
        """Compute the maps [N, p, h, w] of pixels [N, 3, H, W] from 0 to 255."""
        maps = self.layers(self.inputs(pixels))
        if not self.grid.smoothing:
            return maps
        means = F.avg_pool2d(maps, 3, stride=1, padding=1, count_include_pad=False)
        return maps + self.grid.smoothing * (means - maps)

    @torch.no_grad()
    def test_features(self) -> Tensor:
        """Return the mean [p] of a fixed picture's map, which shows whether two encoders are the same."""
        maps = self.maps(test_picture(self.size).to(self.mean.device))
        return maps[0].mean((1, 2)).float().cpu()

    def _layer_reader(self, model: Any, example: Any, layers: list[str] | None, pooling: list[str]) -> Any:
        # Building a reader is what finds the layers' names. If some must be dropped, a second one is built.
        reader = MultiLayerMaps(model, example, layers, stride=self.grid.stride)
        kept_layers = reader.layers[: self.grid.layer_count]
        if kept_layers == reader.layers:
            return reader
        return MultiLayerMaps(model, example, kept_layers, stride=self.grid.stride)


class MapFeatures(ImageFeatures):
    """Takes pictures as `ImageFeatures` does, and gives maps [N, p, h, w] on the first backbone's grid."""

    def __init__(self, encoders: Sequence[Encoder], image_size: Size) -> None:
        super().__init__(encoders, image_size, views=1, center_crop=False)

    def embed(self, pixels: Tensor) -> Tensor:
        first, *others = [
            encoder.maps(pixels) for encoder in self.encoders if isinstance(encoder, MapEncoder)
        ]
        if not others:
            return first
        resized = [F.interpolate(maps, first.shape[2:], mode="bilinear") for maps in others]
        return torch.cat([first, *resized], 1)
