"""Compute a picture model's features: the module that takes a batch of images to the head's input.

`ImageFeatures` is that module, and it has an `Encoder` for each backbone. Its `forward` takes these steps:

1. Resize the images to the working size, which is the backbones' input size plus any room for crops.
2. Cut out the views. The first is the whole picture, and any others are crops at its corners.
3. Have each encoder resize and normalize each view, run its backbone, and pool several of its layers.
4. Average each encoder's features over the views, and concatenate the encoders' results.

"Images" are a user's tensor, in `uint8` or from 0 to 1. "Pixels" are float32 from 0 to 255. The code also
runs while a compiler or the ONNX exporter records it, which `is_being_captured` detects.

Axes: N pictures of H by W pixels, and p features.
"""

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

MAX_VIEWS = 5
_SMALLEST_SIDE = 8
LARGEST_SIDE = 2048
_TEST_SIZE = (96, 160)  # of the fixed picture behind `ImageFeatures.test_features`
_CROP_SHARE = 7 / 8  # A corner crop has this share of the whole picture's height and width.
# The crops' corners as (vertical, horizontal), where 0 is the top or the left. Opposite corners come first.
_CORNERS = ((0, 0), (1, 1), (0, 1), (1, 0))


class View(NamedTuple):
    """The region of a picture at the working size that one view shows."""

    rows: slice
    columns: slice


class ImageFeatures(nn.Module, Traceable):
    """Embeds pictures [N, 3, H, W] of any size, as `uint8` or from 0 to 1. It is always in eval mode.

    Attributes:
        image_size: The (height, width) of each view.
        views: The number of views whose features are averaged: the whole picture, and then corner crops.
        working_size: The size to which pictures are resized first. It leaves room for the crops.
        center_crop: Whether only the central square of each picture is used. Only the oldest saved models
            do that, and they have one view.
        blocks: The widths of the blocks of features. Each pooling of each layer of each backbone is a block.
        out_features: Their sum.
        batch_size: How many pictures from files are embedded at once. If None, it follows the device.
    """

    batch_size: int | None = None

    def __init__(
        self, encoders: Sequence["Encoder"], image_size: Size, views: int, center_crop: bool
    ) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(encoders)
        self.image_size = image_size
        self.views = views
        self.center_crop = center_crop
        # The encoders' sizes can differ, and a crop must be large enough for each of them.
        crop_height = max(encoder.size[0] for encoder in encoders)
        crop_width = max(encoder.size[1] for encoder in encoders)
        self._crop_size = (crop_height, crop_width)
        if views == 1:
            self.working_size = (crop_height, crop_width)
        else:
            self.working_size = (round(crop_height / _CROP_SHARE), round(crop_width / _CROP_SHARE))
        self.blocks = tuple(width for encoder in encoders for width in encoder.layers.blocks)
        self.out_features = sum(self.blocks)
        self.eval()

    @property
    def device(self) -> torch.device:
        weight = first_weight(self)
        assert weight is not None
        return weight.device

    @property
    def pictures_at_once(self) -> int:
        """The batch size in effect: the user's, or else the default for the size and the device."""
        return self.batch_size or default_batch_size(self.working_size, is_on_cpu=self.device.type == "cpu")

    def reading(self, ranges: Ranges, bands: Bands) -> Reading:
        """Describe how picture files must be read to become this module's input.

        `ranges` are the values that become black and white in pictures of more than eight bits. `bands` are
        the channels to read from pictures that have more than three.
        """
        return Reading(self.working_size, ranges, bands, self.center_crop)

    def train(self, mode: bool = True) -> "ImageFeatures":
        return super().train(False)

    def forward(self, images: Tensor) -> Tensor:
        return self.embed(self._working_pixels(images))

    def embed(self, pixels: Tensor) -> Tensor:
        """Compute the features [N, p] of pixels that already have the working size."""
        if self.views > 1 and is_being_captured():
            return self._embed_views_in_one_batch(pixels)
        return self._embed_view_by_view(pixels, run=lambda layers, inputs, view: layers(inputs))

    @torch.no_grad()
    def test_features(self) -> Tensor:
        """Return the features [p] of a fixed picture, to check whether another model embeds in this way."""
        return self(test_picture(_TEST_SIZE) / 255)[0].float().cpu()

    def _working_pixels(self, images: Tensor) -> Tensor:
        """Convert images to pixels [N, 3, *working_size] on the backbones' device."""
        _check_images(images)
        if images.dtype == torch.uint8:
            pixels = images.to(self.device).float()
        else:
            pixels = 255 * images.float().to(self.device)
        # A captured graph must work at any size, so it always resizes.
        if not is_being_captured() and pixels.shape[2:] == self.working_size:
            return pixels
        return resized(pixels, self.working_size, self.center_crop)

    def _views(self) -> Iterator[View]:
        height, width = self.working_size
        yield View(rows=slice(0, height), columns=slice(0, width))
        crop_height, crop_width = self._crop_size
        for vertical, horizontal in _CORNERS[: self.views - 1]:
            top = vertical * (height - crop_height)
            left = horizontal * (width - crop_width)
            yield View(rows=slice(top, top + crop_height), columns=slice(left, left + crop_width))

    def _embed_view_by_view(
        self, pixels: Tensor, run: Callable[[MultiLayerFeatures, Any, View], Tensor]
    ) -> Tensor:
        """Compute the features [N, p]. `run` calls an encoder's layers on its inputs for one view."""
        per_encoder = []
        for encoder in self.encoders:
            assert isinstance(encoder, Encoder)
            per_view = []
            for view in self._views():
                inputs = encoder.inputs(pixels[:, :, view.rows, view.columns])
                per_view.append(run(encoder.layers, inputs, view))
            per_encoder.append(torch.stack(per_view).mean(0))
        return torch.cat(per_encoder, 1)

    def _embed_views_in_one_batch(self, pixels: Tensor) -> Tensor:
        """Compute the same features with one call of each backbone, so that a graph holds it only once."""
        per_encoder = []
        for encoder in self.encoders:
            assert isinstance(encoder, Encoder)
            views = [encoder.at_own_size(pixels[:, :, view.rows, view.columns]) for view in self._views()]
            x = encoder.layers(encoder.inputs(torch.cat(views)))
            per_encoder.append(x.unflatten(0, (self.views, -1)).mean(0))
        return torch.cat(per_encoder, 1)

    def _trace_layers(self, images: Tensor) -> Trace:
        """Compute the features, and keep each layer's output with the part of the images that it covers.

        This implements `Traceable`, from which heat maps are made. A layer's `box` is first relative to its
        view, and `inside` makes it relative to the whole image.
        """
        traced: list[TracedLayer] = []

        def run_and_trace(layers: MultiLayerFeatures, inputs: Any, view: View) -> Tensor:
            trace = trace_of(layers, inputs)
            view_box = self._box_of(view, images)
            traced.extend(layer._replace(box=layer.box.inside(view_box)) for layer in trace.layers)
            return trace.features

        features = self._embed_view_by_view(self._working_pixels(images), run_and_trace)
        return Trace(features, traced)

    def _box_of(self, view: View, images: Tensor) -> Box:
        """Return the part of the images that a view shows, in shares of their height and width."""
        if self.center_crop:
            height, width = images.shape[2:]
            side = min(height, width)
            top = (1 - side / height) / 2
            left = (1 - side / width) / 2
            return Box(top=top, left=left, bottom=1 - top, right=1 - left)
        height, width = self.working_size
        return Box(
            top=view.rows.start / height,
            left=view.columns.start / width,
            bottom=view.rows.stop / height,
            right=view.columns.stop / width,
        )


class Encoder(nn.Module):
    """One frozen backbone, with the input size and the normalization that it expects.

    Args:
        pretrained: The backbone and its normalization.
        size: The (height, width) at which the backbone sees a view.
        layers: The names of the layers to read, or None to choose them automatically.
        pooling: How each layer's positions become one vector, as in `MultiLayerFeatures`.

    Attributes:
        layers: The module that runs the backbone and gives the features. It takes the result of `inputs`.
    """

    mean: Tensor
    std: Tensor
    # These defaults serve encoders that release 0.5 pickled without the attributes.
    is_blue_first = False  # whether the backbone takes its channels as blue, green, red
    _shuffles_patches = False  # whether it is a masked autoencoder (MAE), which shuffles its patches

    def __init__(
        self, pretrained: Pretrained, size: Size, layers: list[str] | None, pooling: list[str]
    ) -> None:
        super().__init__()
        self.size = size
        model: Any = pretrained.model.float().cpu().eval().requires_grad_(False)
        for weight in model.parameters():
            if weight.ndim == 4:  # Convolutions are about a quarter faster this way.
                weight.data = weight.data.contiguous(memory_format=torch.channels_last)

        # Some models of the transformers library need more arguments, which `inputs` passes. `parameters_of`
        # gives the names of the arguments that a model's `forward` takes.
        self._interpolates = is_of_transformers(model) and "interpolate_pos_encoding" in parameters_of(model)
        self._shuffles_patches = is_of_transformers(model) and "noise" in parameters_of(model)
        if self._shuffles_patches:
            self._patches = math.prod(side // model.config.patch_size for side in size)

        normalization = pretrained.normalization
        self.is_blue_first = normalization.is_blue_first
        self.register_buffer("mean", torch.tensor(normalization.mean).view(3, 1, 1), persistent=False)
        self.register_buffer("std", torch.tensor(normalization.std).view(3, 1, 1), persistent=False)

        # Building `self.layers` runs the backbone. Some backbones, such as Swin, keep smaller attention
        # windows after a small input, which would spoil `first_that_works`'s trial of another size. So the
        # backbone's attributes are restored afterwards.
        with attributes_restored(model):
            example = self.inputs(test_picture(size))
            self.layers = self._layer_reader(model, example, layers, pooling)

    @staticmethod
    def best_for(pretrained: Pretrained, size: Size) -> "Encoder":
        """Build an encoder with the best size and pooling that the backbone allows."""
        # "center" is the mean over the middle half of each axis. It needs positions on a grid, which the
        # tokens of some transformers lack.
        poolings = (["mean", "center"], ["mean"])
        builders = [partial(Encoder, pretrained, layers=None, pooling=pooling) for pooling in poolings]
        return Encoder.first_that_works(pretrained, size, builders)

    @staticmethod
    def first_that_works(
        pretrained: Pretrained, size: Size, builders: Sequence[Callable[[Size], "Encoder"]]
    ) -> "Encoder":
        """Try each builder at each size that the backbone may take, the best size first."""
        name = type(pretrained.model).__name__
        # Up to three sizes, in this order: the wanted one rounded to whole patches of a vision transformer,
        # the wanted one as it is, and the one that the backbone was built for.
        sizes = usable_sizes(pretrained.model, size)
        failures = []
        for candidate in sizes:
            for build in builders:
                try:
                    encoder = build(candidate)
                except (AssertionError, RuntimeError, ValueError) as error:
                    failures.append(error)
                    continue
                # Only falling back on the backbone's own size needs a warning.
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
        """Resize and normalize pixels [N, 3, H, W]. Return them, or a dict of the backbone's arguments."""
        pixels = self.at_own_size(pixels)
        if self.is_blue_first:
            pixels = pixels.flip(1)
        images = ((pixels / 255 - self.mean) / self.std).to(self.mean.dtype)
        if not is_being_captured():
            images = images.contiguous(memory_format=torch.channels_last)
        arguments: dict[str, Any] = {}
        if self._interpolates:  # Without this, most vision transformers take only one size.
            arguments["interpolate_pos_encoding"] = True
        if self._shuffles_patches:  # MAE shuffles by sorting this noise, so ascending values keep the order.
            order = torch.arange(self._patches, device=images.device).float()
            arguments["noise"] = order.expand(images.shape[0], -1)
        return {"pixel_values": images, **arguments} if arguments else images

    @torch.no_grad()
    def test_features(self) -> Tensor:
        """Return the features [p] of a fixed picture, which show whether two encoders are the same."""
        pixels = test_picture(self.size).to(self.mean.device)
        return self.layers(self.inputs(pixels))[0].float().cpu()

    def _layer_reader(self, model: Any, example: Any, layers: list[str] | None, pooling: list[str]) -> Any:
        """Build the module for `self.layers`. `MapEncoder` overrides this to keep the positions."""
        return MultiLayerFeatures(model, example, layers, pooling=pooling)


def checked_size(image_size: Any) -> Size:
    """Return a user's side or pair of sides as (height, width)."""
    sides = tuple(image_size) if isinstance(image_size, list | tuple) else (image_size, image_size)
    with suppress(TypeError, ValueError):
        height, width = map(operator.index, sides)
        if min(height, width) >= _SMALLEST_SIDE and max(height, width) <= LARGEST_SIDE:
            return height, width
    raise ValueError(
        f"The image size must be a side or (height, width), from {_SMALLEST_SIDE} to {LARGEST_SIDE} "
        f"pixels; got {image_size!r:.100}."
    )


def checked_views(views: Any) -> int:
    if isinstance(views, bool) or views not in range(1, MAX_VIEWS + 1):
        raise ValueError(
            f"views must be from 1 to {MAX_VIEWS}: the whole picture and up to four corners. Got "
            f"{views!r:.100}."
        )
    return int(views)


def test_picture(size: Size) -> Tensor:
    """Return fixed pixels [1, 3, *size] with detail at every scale. Saved files depend on these values."""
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
    # The aim is to catch normalized images and those from 0 to 255, so anything from -0.5 to 1.5 passes. The
    # check reads the values, which a captured graph cannot do.
    if images.is_floating_point() and not is_being_captured() and ((images - 0.5).abs() > 1).any():
        raise ValueError(
            f"The images have values from {images.min():.3g} to {images.max():.3g}, but floats must be from "
            "0 to 1. Do not normalize them, since the model does that. Pass values up to 255 as uint8."
        )
