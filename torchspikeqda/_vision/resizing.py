"""Resize pictures in the same way as files, as tensors and in an exported graph.

Files go through Pillow's bicubic filter. `resized` repeats its arithmetic as two matrix products, which every
device and every ONNX runtime has, and on whose result they agree. Their own resizing operators differ.
"""

import torch
from torch import Tensor

from .._common.precision import without_autocast
from .._pictures.resizing import Size


def resized(pixels: Tensor, size: Size, center_crop: bool = False) -> Tensor:
    """`resized_picture` for float32 pixels [N, 3, H, W] from 0 to 255."""
    rows, columns = (torch.arange(side, device=pixels.device).float() for side in pixels.shape[2:])
    height = rows[-1] + 1  # as tensors, so that an exported graph works at any size
    width = columns[-1] + 1
    if center_crop:
        side = height.minimum(width)
        rows = rows - (height - side) / 2
        columns = columns - (width - side) / 2
        height = width = side
    with without_autocast(pixels.device):
        pixels = _in_levels(pixels @ _filter(columns, width, size[1]).T)
        return _in_levels(_filter(rows, height, size[0]) @ pixels)


def _filter(places: Tensor, extent: Tensor, count: int) -> Tensor:
    """Weights [count, n] that take the pixels at `places` [n] to `count` pixels, which span 0 to `extent`.

    The kernel is Keys' cubic with a = -0.5. It widens when the picture shrinks, so that it does not alias.
    """
    step = extent / count
    centers = (torch.arange(count, device=places.device).float() + 0.5) * step
    distance = (places + 0.5 - centers[:, None]).abs() / step.clamp(min=1)
    distance = distance.clamp(max=2)  # The kernel ends there, and a larger cube would overflow in float16.
    near = (1.5 * distance - 2.5) * distance * distance + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    weights = torch.where(distance < 1, near, far)
    return weights / weights.sum(1, keepdim=True)


def _in_levels(pixels: Tensor) -> Tensor:
    """Round to eight bits as Pillow does after each pass, but let gradients through."""
    levels = (pixels.detach() + 0.5).floor().clamp(0, 255)
    return pixels + (levels - pixels).detach() if pixels.requires_grad else levels
