"""Resize pictures in the same way as files, as tensors and in an exported graph.

Files go through Pillow's bicubic filter. `resized` repeats its arithmetic as two matrix products, which every
device and every ONNX runtime has, and on whose result they agree. Their own resizing operators differ.
"""

import torch
from PIL import Image
from torch import Tensor

from .._common.precision import without_autocast

Size = tuple[int, int]  # height, width


def resized_picture(image: Image.Image, size: Size, center_crop: bool) -> Image.Image:
    """The whole picture at this size, or with `center_crop` the largest square in its middle."""
    height, width = size
    if not center_crop:
        # One axis at a time, because Pillow rounds between its passes and may choose their order.
        image = image.resize((width, image.height), Image.Resampling.BICUBIC)
        return image.resize((width, height), Image.Resampling.BICUBIC)
    wide, tall = (side * height // min(image.size) for side in image.size)
    left = round((wide - width) / 2)
    top = round((tall - height) / 2)
    return image.resize((wide, tall), Image.Resampling.BILINEAR).crop((left, top, left + width, top + height))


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
    near = (1.5 * distance - 2.5) * distance * distance + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    weights = torch.where(distance < 1, near, far * (distance < 2))
    return weights / weights.sum(1, keepdim=True)


def _in_levels(pixels: Tensor) -> Tensor:
    """Round to eight bits as Pillow does after each pass, but let gradients through."""
    levels = (pixels.detach() + 0.5).floor().clamp(0, 255)
    return pixels + (levels - pixels).detach() if pixels.requires_grad else levels
