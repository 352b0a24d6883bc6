"""From a batch of pixels to the head's input: resizing, views, normalization and the backbones."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._backbones.tracing import Box, Trace, Traceable, TracedLayer, trace_of
from .._backbones.trials import attributes_restored
from .._common.messages import described, warn
from .._common.precision import is_being_captured
from .._features import MultiLayerFeatures
from .._passes.models import first_weight, parameters_of
from .._pictures.batching import default_batch_size
from .._pictures.depth import Ranges
from .._pictures.rasters import Bands
from .._pictures.resizing import Size
from .._pictures.streaming import Reading
from .pretrained import Pretrained, is_of_transformers, usable_sizes
from .resizing import resized

MOST_VIEWS = 5
LARGEST_SIDE = 2048
_TEST_SIZE = (96, 160)
_CROP_SHARE = 7 / 8
# Each view's place after the whole picture, as (bottom, right). Opposite corners come first.
_CORNERS = ((0, 0), (1, 1), (0, 1), (1, 0))


class Encoder(nn.Module):
    """One backbone with its input size and its normalization."""

    mean: Tensor
    std: Tensor
    # Defaults for a pickle of release 0.5.
    is_blue_first = False
    _shuffles_patches = False

    def __init__(
        self, pretrained: Pretrained, size: Size, layers: list[str] | None, pooling: list[str]
    ) -> None:
        super().__init__()
        self.size = size
        model: Any = pretrained.model.float().cpu().eval().requires_grad_(False)
        for weight in model.parameters():
            if weight.ndim == 4:  # Convolutions are about a quarter faster this way.
                weight.data = weight.data.contiguous(memory_format=torch.channels_last)
        # Without this argument, most vision transformers of transformers take one size only.
        self._interpolates = is_of_transformers(model) and "interpolate_pos_encoding" in parameters_of(model)
        self._shuffles_patches = is_of_transformers(model) and "noise" in parameters_of(model)
        self.is_blue_first = pretrained.normalization.is_blue_first
        self.register_buffer(
            "mean", torch.tensor(pretrained.normalization.mean).view(3, 1, 1), persistent=False
        )
        self.register_buffer(
            "std", torch.tensor(pretrained.normalization.std).view(3, 1, 1), persistent=False
        )
        if self._shuffles_patches:
            self._patches = math.prod(side // model.config.patch_size for side in size)
        with attributes_restored(model):  # A size that fails must not leave Swin with smaller windows.
            self.layers = self._reader_of(model, self.inputs(test_picture(size)), layers, pooling)

    @staticmethod
    def choosing(pretrained: Pretrained, size: Size) -> "Encoder":
        """The encoder with the best size and pooling that the backbone allows."""
        poolings = (["mean", "center"], ["mean"])  # Some transformers' tokens lie on no grid.
        builders = [partial(Encoder, pretrained, layers=None, pooling=pooling) for pooling in poolings]
        return Encoder.first_that_works(pretrained, size, builders)

    @staticmethod
    def first_that_works(
        pretrained: Pretrained, size: Size, builders: Sequence[Callable[[Size], "Encoder"]]
    ) -> "Encoder":
        """Try each of the builders at the sizes that the backbone may take, the best size first."""
        name = type(pretrained.model).__name__
        sizes = usable_sizes(pretrained.model, size)
        failures = []
        for candidate in sizes:
            for build in builders:
                try:
                    encoder = build(candidate)
                except (AssertionError, RuntimeError, ValueError) as error:
                    failures.append(error)
                    continue
                if candidate not in (sizes[0], size):
                    warn(f"This {name} does not take pictures of {size} pixels, so it gets {candidate}.")
                return encoder
        raise ValueError(
            f"This {name} cannot embed RGB pictures of {size} pixels. Choose another image size or another "
            f"backbone. The cause: {failures[0]}"
        ) from failures[0]

    def at_own_size(self, pixels: Tensor) -> Tensor:
        return pixels if pixels.shape[2:] == self.size else resized(pixels, self.size)

    def inputs(self, pixels: Tensor) -> Any:
        """What the backbone takes, from pixels [N, 3, H, W] from 0 to 255."""
        pixels = self.at_own_size(pixels)
        if self.is_blue_first:
            pixels = pixels.flip(1)
        images = ((pixels / 255 - self.mean) / self.std).to(self.mean.dtype)
        if not is_being_captured():
            images = images.contiguous(memory_format=torch.channels_last)
        named: dict[str, Any] = {}
        if self._interpolates:
            named["interpolate_pos_encoding"] = True
        if self._shuffles_patches:  # MAE sorts its patches by this noise, which is otherwise random.
            order = torch.arange(self._patches, device=images.device).float()
            named["noise"] = order.expand(images.shape[0], -1)
        return {"pixel_values": images, **named} if named else images

    @torch.no_grad()
    def test_features(self) -> Tensor:
        """The features [p] of a fixed picture, which show whether two encoders are the same."""
        pixels = test_picture(self.size).to(self.mean.device)
        return self.layers(self.inputs(pixels))[0].float().cpu()

    def _reader_of(self, model: Any, example: Any, layers: list[str] | None, pooling: list[str]) -> Any:
        return MultiLayerFeatures(model, example, layers, pooling=pooling)


class View(NamedTuple):
    """A part of the pictures, once they have the working size."""

    rows: slice
    columns: slice


class ImageFeatures(nn.Module, Traceable):
    """Embeds pictures [N, 3, H, W] of any size, as `uint8` or from 0 to 1. It is always in eval mode.

    Attributes:
        image_size: The (height, width) of each view.
        views: The number of views whose features are averaged: the whole picture, and then corner crops.
        working_size: The size to which pictures are resized first. It leaves room for the crops.
        blocks: The widths of all the backbones' blocks of features.
        out_features: Their sum.
        batch_size: How many pictures from files are embedded at once. If None, it follows the device.
    """

    batch_size: int | None = None

    def __init__(self, encoders: Sequence[Encoder], image_size: Size, views: int, center_crop: bool) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(encoders)
        self.image_size = image_size
        self.views = views
        self.center_crop = center_crop
        self._crop_size = tuple(max(sides) for sides in zip(*(one.size for one in encoders), strict=True))
        height, width = (side if views == 1 else round(side / _CROP_SHARE) for side in self._crop_size)
        self.working_size = (height, width)
        self.blocks = tuple(width for one in encoders for width in one.layers.blocks)
        self.out_features = sum(self.blocks)
        self.eval()

    @property
    def device(self) -> torch.device:
        weight = first_weight(self)
        assert weight is not None
        return weight.device

    @property
    def pictures_at_once(self) -> int:
        return self.batch_size or default_batch_size(self.working_size, is_on_cpu=self.device.type == "cpu")

    def reading(self, ranges: Ranges, bands: Bands) -> Reading:
        """How pictures become its input."""
        return Reading(self.working_size, ranges, bands, self.center_crop)

    def train(self, mode: bool = True) -> "ImageFeatures":
        return super().train(False)

    def forward(self, images: Tensor) -> Tensor:
        return self.embed(self._working_pixels(images))

    def embed(self, pixels: Tensor) -> Tensor:
        """The features of float32 pixels [N, 3, *working_size] from 0 to 255."""
        if self.views > 1 and is_being_captured():
            return self._joined_in_one_pass(pixels)
        return self._joined(pixels, lambda layers, inputs, _: layers(inputs))

    @torch.no_grad()
    def test_features(self) -> Tensor:
        """The features [p] of a fixed picture, which show whether backbones and views are the same."""
        return self(test_picture(_TEST_SIZE) / 255)[0].float().cpu()

    def _trace_layers(self, images: Tensor) -> Trace:
        traced: list[TracedLayer] = []

        def read(layers: MultiLayerFeatures, inputs: Any, view: View) -> Tensor:
            trace = trace_of(layers, inputs)
            traced.extend(
                layer._replace(box=layer.box.inside(self._box_of(view, images))) for layer in trace.layers
            )
            return trace.features

        return Trace(self._joined(self._working_pixels(images), read), traced)

    def _joined(self, pixels: Tensor, read: Callable[[MultiLayerFeatures, Any, View], Tensor]) -> Tensor:
        """Each backbone's features, averaged over the views, side by side. `read` embeds one view."""
        parts = []
        for encoder in self.encoders:
            assert isinstance(encoder, Encoder)
            of_views = []
            for view in self._views():
                inputs = encoder.inputs(pixels[:, :, view.rows, view.columns])
                of_views.append(read(encoder.layers, inputs, view))
            parts.append(torch.stack(of_views).mean(0))
        return torch.cat(parts, 1)

    def _joined_in_one_pass(self, pixels: Tensor) -> Tensor:
        """The same features from one batch of all the views, so that a graph holds each backbone once."""
        parts = []
        for encoder in self.encoders:
            assert isinstance(encoder, Encoder)
            views = [encoder.at_own_size(pixels[:, :, view.rows, view.columns]) for view in self._views()]
            x = encoder.layers(encoder.inputs(torch.cat(views)))
            parts.append(x.unflatten(0, (self.views, -1)).mean(0))
        return torch.cat(parts, 1)

    def _box_of(self, view: View, images: Tensor) -> Box:
        """The part of the images that a view shows."""
        if self.center_crop:
            top, left = ((1 - min(images.shape[2:]) / side) / 2 for side in images.shape[2:])
            return Box(top, left, 1 - top, 1 - left)
        height, width = self.working_size
        rows, columns = view
        return Box(rows.start / height, columns.start / width, rows.stop / height, columns.stop / width)

    def _views(self) -> Iterator[View]:
        yield View(slice(0, self.working_size[0]), slice(0, self.working_size[1]))
        height, width = self._crop_size
        for bottom, right in _CORNERS[: self.views - 1]:
            top = bottom * (self.working_size[0] - height)
            left = right * (self.working_size[1] - width)
            yield View(slice(top, top + height), slice(left, left + width))

    def _working_pixels(self, images: Tensor) -> Tensor:
        """[N, 3, *working_size], in float32 from 0 to 255, on the backbones' device."""
        _check_images(images)
        if images.dtype == torch.uint8:
            pixels = images.to(self.device).float()
        else:
            pixels = 255 * images.float().to(self.device)
        if not is_being_captured() and pixels.shape[2:] == self.working_size:
            return pixels
        return resized(pixels, self.working_size, self.center_crop)


def checked_size(image_size: Any) -> Size:
    sides = tuple(image_size) if isinstance(image_size, list | tuple) else (image_size, image_size)
    with suppress(TypeError, ValueError):
        height, width = map(operator.index, sides)
        if min(height, width) >= 8 and max(height, width) <= LARGEST_SIDE:
            return height, width
    raise ValueError(
        f"The image size must be a side or (height, width), from 8 to {LARGEST_SIDE} pixels; got "
        f"{image_size!r:.100}."
    )


def checked_views(views: Any) -> int:
    if isinstance(views, bool) or views not in range(1, MOST_VIEWS + 1):
        raise ValueError(
            f"views must be from 1 to {MOST_VIEWS}: the whole picture and up to four corners. Got "
            f"{views!r:.100}."
        )
    return int(views)


def test_picture(size: Size) -> Tensor:
    """Fixed pixels [1, 3, *size] with detail at every scale. Saved files depend on these values."""
    places = torch.arange(3 * size[0] * size[1], dtype=torch.float64, device="cpu")
    return (127.5 + 127.5 * places.sqrt().sin()).float().view(1, 3, *size)


def _check_images(images: Any) -> None:
    if not isinstance(images, Tensor) or not (images.dtype == torch.uint8 or images.is_floating_point()):
        raise TypeError(
            f"Expected a tensor of uint8, or of floats from 0 to 1; got {described(images)}. For paths and "
            "Pillow images, call predict."
        )
    if images.ndim != 4 or images.shape[1] != 3:
        raise ValueError(
            f"Expected RGB images of shape [N, 3, H, W], got {list(images.shape)}. Add a batch axis with "
            "x[None], move channels with x.permute(0, 3, 1, 2), or repeat a gray channel three times."
        )
    if images.is_floating_point() and not is_being_captured() and ((images - 0.5).abs() > 1).any():
        raise ValueError(
            f"The images have values from {images.min():.3g} to {images.max():.3g}, but floats must be from "
            "0 to 1. Do not normalize them, since the model does that. Pass values up to 255 as uint8."
        )
