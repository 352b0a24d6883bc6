"""From a batch of pixels to feature maps, for the tasks that judge each position of a picture."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._maps import MultiLayerMaps
from .._pictures.resizing import Size
from .features import Encoder, ImageFeatures, test_picture
from .pretrained import Pretrained, patch_size_of

_LARGEST_STEM = 7  # ConvNeXt and Swin start with patches as small as this, and have stages like a CNN's.


class Grid(NamedTuple):
    """How a backbone's layers become one map."""

    stride: int  # the side of a position, in pixels
    layer_count: int | None = None  # how many of the usual layers to keep, from the first. None keeps all.
    smoothing: float = 0  # how far each position moves toward the mean of the 3 by 3 around it


GridFor = Callable[[int | None], Grid]  # from the side of a transformer's patch, or None for a CNN


class MapEncoder(Encoder):
    """One backbone, whose layers keep their positions."""

    def __init__(self, pretrained: Pretrained, size: Size, layers: list[str] | None, grid: Grid) -> None:
        self.grid = grid
        super().__init__(pretrained, size, layers, pooling=[])

    @staticmethod
    def on_grid(pretrained: Pretrained, size: Size, grid_for: GridFor) -> Encoder:
        """The encoder with the best size that the backbone allows."""
        patch = max(patch_size_of(pretrained.model))
        grid = grid_for(patch if patch > _LARGEST_STEM else None)
        return Encoder.first_that_works(
            pretrained, size, [lambda own: MapEncoder(pretrained, own, None, grid)]
        )

    def maps(self, pixels: Tensor) -> Tensor:
        """[N, p, h, w], from pixels [N, 3, H, W] from 0 to 255."""
        maps = self.layers(self.inputs(pixels))
        if not self.grid.smoothing:
            return maps
        means = F.avg_pool2d(maps, 3, stride=1, padding=1, count_include_pad=False)
        return maps + self.grid.smoothing * (means - maps)

    @torch.no_grad()
    def test_features(self) -> Tensor:
        return self.maps(test_picture(self.size).to(self.mean.device))[0].mean((1, 2)).float().cpu()

    def _reader_of(self, model: Any, example: Any, layers: list[str] | None, pooling: list[str]) -> Any:
        reader = MultiLayerMaps(model, example, layers, stride=self.grid.stride)
        kept = reader.layers[: self.grid.layer_count]
        return (
            reader if kept == reader.layers else MultiLayerMaps(model, example, kept, stride=self.grid.stride)
        )


class MapFeatures(ImageFeatures):
    """Takes pictures as `ImageFeatures` does, and gives maps [N, p, h, w] on the first backbone's grid."""

    def __init__(self, encoders: Sequence[Encoder], image_size: Size) -> None:
        super().__init__(encoders, image_size, views=1, center_crop=False)

    def embed(self, pixels: Tensor) -> Tensor:
        first, *others = [one.maps(pixels) for one in self.encoders if isinstance(one, MapEncoder)]
        if not others:
            return first
        resized = [F.interpolate(maps, first.shape[2:], mode="bilinear") for maps in others]
        return torch.cat([first, *resized], 1)
