"""Heat maps: which parts of an image are evidence for a class.

Let z be the class's logit minus the mean of all the classes' logits. The mean is subtracted because softmax
ignores what the logits share. A multi-label head has no softmax, so there z is the label's logit itself. Let
a_i be the output of one of the backbone's layers at its position i. Then

    heat_i = dz/da_i . (a_i - mean of a over the positions)

Each layer's heat is stretched to the size of the image, and the layers are summed.

`trace_of` runs the backbone and returns a `Trace`. Its `features` are the head's input, as a differentiable
function of its `layers`. Each layer has an `output`, a function `as_map` that lays that output out on a grid,
and a `box`, which is the part of the image that the grid covers, in fractions of the height and width.

Axes: N images of C channels and H by W pixels, and h by w positions of a layer.
"""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.calling import main_key
from ._backbones.tracing import Box, Trace, is_traceable, trace_of
from ._common.messages import described
from ._head import SpikedQDAHead
from ._head2d import SpikedQDAHead2d
from ._inputs.labels import as_labels
from ._multilabel import SpikedQDAMultilabelHead
from ._passes.models import first_weight, to_device, undisturbed

_IMAGES_AT_ONCE = 16


def heat_maps(
    features: nn.Module, head: SpikedQDAHead | SpikedQDAMultilabelHead, images: Any, labels: Any = None
) -> Tensor:
    """Find which parts of each image count for a class, and which against it.

    A position's heat is what it adds to the class's logit, to first order, beyond what an average position of
    its layer adds. Unless the head is multi-label, the logit is measured from the mean logit of all classes.
    The layers' heats are summed. It takes one pass of the backbone in eval mode, and no backward pass
    through it.

    Args:
        features: A `MultiLayerFeatures` of images, or the `features` of an `ImageClassifier`.
        head: The head that was fitted on them.
        images: A batch [N, C, H, W] as `features` takes it, or a mapping that holds one.
        labels: The class to explain, as an index or a name: one for all images, or one for each. If None,
            each image's most probable class.

    Returns:
        Heat [N, H, W], which is positive for the class.

    Raises:
        RuntimeError: If the head is not fitted.
        TypeError, ValueError: If the features have no positions on an image, or a label is no class.
    """
    _require_supported(features, head)
    pixels = _pixels_in(images)
    count = len(pixels)
    classes = None if labels is None else _class_indices(labels, head, count)
    weight = first_weight(features)  # The backbone runs where its weights are, if it has any.
    device = pixels.device if weight is None else weight.device

    parts = []
    # `undisturbed` sets eval mode for the length of the block. It also turns grad off, and the caller may be
    # in inference mode. The heat needs gradients, so the other two contexts undo both.
    with undisturbed(features, device), torch.inference_mode(False), torch.enable_grad():
        for start in range(0, count, _IMAGES_AT_ONCE):
            chunk = slice(start, start + _IMAGES_AT_ONCE)
            # Images in float64 stay so only on the CPU. For another device they become float32.
            batch = to_device(_chunk_of(images, chunk, count), device, keep_double=device.type == "cpu")
            trace = trace_of(features, batch)
            chunk_classes = None if classes is None else classes[chunk]
            parts.append(_heat_of(trace, head, chunk_classes, image_size=pixels.shape[2:]))
    return torch.cat(parts)


def _require_supported(features: nn.Module, head: nn.Module) -> None:
    if not is_traceable(features):
        raise TypeError(
            "features must be a MultiLayerFeatures or an ImageClassifier's features, got a "
            f"{described(features)}."
        )
    # The head for segmentation, `SpikedQDAHead2d`, is a subclass of `SpikedQDAHead`, so it is refused first.
    if isinstance(head, SpikedQDAHead2d) or not isinstance(head, SpikedQDAHead | SpikedQDAMultilabelHead):
        raise TypeError(
            f"head must be a SpikedQDAHead or a SpikedQDAMultilabelHead, got a {described(head)}."
        )


def _pixels_in(images: Any) -> Tensor:
    """The images [N, C, H, W]: the batch itself, or a mapping's main entry, such as "pixel_values"."""
    pixels = images.get(main_key(images)) if isinstance(images, Mapping) else images
    if not isinstance(pixels, Tensor) or pixels.ndim != 4 or len(pixels) == 0:
        raise ValueError(
            f"Heat maps need a batch of images [N, C, H, W], got {described(images)}. For one image, pass "
            "x[None]."
        )
    return pixels


def _class_indices(labels: Any, head: SpikedQDAHead | SpikedQDAMultilabelHead, count: int) -> Tensor:
    """The class [N] to explain in each of `count` images."""
    indices = as_labels(labels, head.class_names)  # a tensor, with any names turned into indices
    is_no_class = (indices < 0) | (indices >= head.num_classes) | (indices != indices.long())
    if indices.shape not in ((), (count,)) or is_no_class.any():
        raise ValueError(
            f"labels must be one class, or one for each of the {count} images, as names or as indices "
            f"from 0 to {head.num_classes - 1}. Leave them out to explain the predictions."
        )
    return indices.long().expand(count)


def _chunk_of(images: Any, chunk: slice, count: int) -> Any:
    """Some of a batch's `count` images. A mapping's entries without a batch axis are kept whole."""
    if not isinstance(images, Mapping):
        return images[chunk]
    entries = {}
    for name, value in images.items():
        has_batch_axis = getattr(value, "shape", ())[:1] == (count,)
        entries[name] = value[chunk] if has_batch_axis else value
    return entries


def _heat_of(trace: Trace, head: nn.Module, classes: Tensor | None, image_size: torch.Size) -> Tensor:
    """The heat [N, H, W] for these classes [N], or else for the predicted ones."""
    if not trace.layers:
        raise ValueError(
            "None of the features' layers has positions on a grid of the image, so there is no heat map. Use "
            "a CNN or a vision transformer, and layers before its pooling."
        )
    head_device = next(head.buffers()).device
    logits = head(trace.features.to(head_device))
    if not isinstance(head, SpikedQDAMultilabelHead):  # Softmax ignores what all the logits share.
        logits = logits - logits.mean(1, keepdim=True)
    # The classes are copied, because autograd refuses a tensor that the caller made in inference mode.
    classes = logits.argmax(1) if classes is None else classes.to(logits.device, copy=True)
    # Each logit depends on its own image alone, so the gradient of their sum serves all the images.
    total = logits.gather(1, classes[:, None]).sum()
    gradients = torch.autograd.grad(total, [layer.output for layer in trace.layers])

    heat = logits.new_zeros(len(logits), *image_size)
    for layer, gradient in zip(trace.layers, gradients, strict=True):
        activations = layer.as_map(layer.output.detach()).to(heat)  # [N, h, w, channels]
        deviations = activations - activations.mean((1, 2), keepdim=True)
        layer_heat = (layer.as_map(gradient).to(heat) * deviations).sum(3)
        _add_resized(heat, layer_heat, layer.box)
    return heat


def _add_resized(heat: Tensor, layer_heat: Tensor, box: Box) -> None:
    """Stretch a layer's heat [N, h, w] over a box, keeping its sum, and add it to `heat` [N, H, W]."""
    _, height, width = heat.shape
    top = round(box.top * height)
    bottom = round(box.bottom * height)
    left = round(box.left * width)
    right = round(box.right * width)
    box_height = max(bottom - top, 1)
    box_width = max(right - left, 1)
    stretched = F.interpolate(layer_heat[:, None], (box_height, box_width), mode="bilinear")[:, 0]
    # Stretching repeats each position's heat over many pixels, so this factor is needed to keep the sum.
    positions_per_pixel = layer_heat[0].numel() / (box_height * box_width)

    # If the backbone pads the image, the box reaches past its bottom or right edge. That part is cut off.
    region = heat[:, top:bottom, left:right]
    _, region_height, region_width = region.shape
    region += stretched[:, :region_height, :region_width] * positions_per_pixel
