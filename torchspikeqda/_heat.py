"""Heat maps: which parts of an image are evidence for a class."""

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

    A position's heat is what it adds to the class's logit beyond an average position of its layer, to first
    order, summed over the layers. It takes one pass of the backbone in eval mode, and no backward pass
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
    if not is_traceable(features):
        raise TypeError(
            "features must be a MultiLayerFeatures or an ImageClassifier's features, got a "
            f"{described(features)}."
        )
    if isinstance(head, SpikedQDAHead2d) or not isinstance(head, SpikedQDAHead | SpikedQDAMultilabelHead):
        raise TypeError(
            f"head must be a SpikedQDAHead or a SpikedQDAMultilabelHead, got a {described(head)}."
        )
    pixels = images.get(main_key(images)) if isinstance(images, Mapping) else images
    if not isinstance(pixels, Tensor) or pixels.ndim != 4 or not len(pixels):
        raise ValueError(
            f"Heat maps need a batch of images [N, C, H, W], got {described(images)}. For one image, pass "
            "x[None]."
        )
    classes = None if labels is None else _classes(labels, head, len(pixels))
    weight = first_weight(features)
    device = pixels.device if weight is None else weight.device

    parts = []
    with undisturbed(features, device), torch.inference_mode(False), torch.enable_grad():
        for start in range(0, len(pixels), _IMAGES_AT_ONCE):
            some = slice(start, start + _IMAGES_AT_ONCE)
            batch = to_device(_part(images, some, len(pixels)), device, keep_double=device.type == "cpu")
            trace = trace_of(features, batch)
            parts.append(_heat(trace, head, None if classes is None else classes[some], pixels.shape[2:]))
    return torch.cat(parts)


def _classes(labels: Any, head: SpikedQDAHead | SpikedQDAMultilabelHead, count: int) -> Tensor:
    indices = as_labels(labels, head.class_names)
    is_outside = (indices < 0) | (indices >= head.num_classes) | (indices != indices.long())
    if indices.shape not in ((), (count,)) or is_outside.any():
        raise ValueError(
            f"labels must be one class, or one for each of the {count} images, as names or as indices "
            f"from 0 to {head.num_classes - 1}. Leave them out to explain the predictions."
        )
    return indices.long().expand(count)


def _part(images: Any, some: slice, count: int) -> Any:
    if not isinstance(images, Mapping):
        return images[some]
    is_batched = {name: getattr(value, "shape", ())[:1] == (count,) for name, value in images.items()}
    return {name: value[some] if is_batched[name] else value for name, value in images.items()}


def _heat(trace: Trace, head: nn.Module, classes: Tensor | None, size: torch.Size) -> Tensor:
    if not trace.layers:
        raise ValueError(
            "None of the features' layers has positions on a grid of the image, so there is no heat map. Use "
            "a CNN or a vision transformer, and layers before its pooling."
        )
    logits = head(trace.features.to(next(head.buffers()).device))
    if not isinstance(head, SpikedQDAMultilabelHead):  # Softmax ignores what all the logits share.
        logits = logits - logits.mean(1, keepdim=True)
    classes = logits.argmax(1) if classes is None else classes.to(logits.device, copy=True)
    chosen = logits.gather(1, classes[:, None]).sum()
    gradients = torch.autograd.grad(chosen, [layer.output for layer in trace.layers])

    heat = logits.new_zeros(len(logits), *size)
    for layer, gradient in zip(trace.layers, gradients, strict=True):
        values = layer.as_map(layer.output.detach()).to(heat)
        deviations = values - values.mean((1, 2), keepdim=True)
        _add_resized(heat, (layer.as_map(gradient).to(heat) * deviations).sum(3), layer.box)
    return heat


def _add_resized(heat: Tensor, part: Tensor, box: Box) -> None:
    """Stretch a map [N, h, w] over a box of the heat [N, H, W], keeping its sum, and add it there."""
    _, height, width = heat.shape
    top, bottom = (round(share * height) for share in (box.top, box.bottom))
    left, right = (round(share * width) for share in (box.left, box.right))
    size = (max(bottom - top, 1), max(right - left, 1))
    region = heat[:, top:bottom, left:right]
    resized = F.interpolate(part[:, None], size, mode="bilinear")[:, 0, : region.shape[1], : region.shape[2]]
    region += resized * (part[0].numel() / (size[0] * size[1]))
