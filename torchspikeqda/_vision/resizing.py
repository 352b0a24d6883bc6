"""Resize pictures in the same way as files, as tensors and in an exported graph.

Files go through Pillow's bicubic filter. `resized` repeats its arithmetic as two matrix products, which every
device and every ONNX runtime has, and on whose result they agree. Their own resizing operators differ.
"""

import torch
from torch import Tensor

from .._common.precision import without_autocast
from .._pictures.resizing import Size

_LARGEST_UNIT = 30_000  # Twice this still fits in float16.


def resized(pixels: Tensor, size: Size, center_crop: bool = False) -> Tensor:
    """`resized_picture` for float32 pixels [N, 3, H, W] from 0 to 255."""
    rows, columns = (torch.arange(side, device=pixels.device) for side in pixels.shape[2:])
    height = rows[-1] + 1  # as tensors, so that an exported graph works at any size
    width = columns[-1] + 1
    kept_height = height.minimum(width) if center_crop else height
    kept_width = kept_height if center_crop else width
    across = _filter(2 * columns + 1 - (width - kept_width), kept_width, size[1])
    down = _filter(2 * rows + 1 - (height - kept_height), kept_height, size[0])
    with without_autocast(pixels.device):
        pixels = _in_levels(pixels @ across.T)
        return _in_levels(down @ pixels)


def _filter(centers: Tensor, extent: Tensor, count: int) -> Tensor:
    """Weights [count, n] that take n pixels to `count` pixels, which span 0 to `extent`.

    The kernel is Keys' cubic with a = -0.5. It widens when the picture shrinks, so that it does not alias.
    The pixels' `centers` [n] are in half pixels. Coordinates stay integers until they have been subtracted,
    because float16 cannot tell neighbors apart beyond 2048.
    """
    targets = 2 * torch.arange(count, device=centers.device) + 1
    offsets = (count * centers - extent * targets[:, None]).abs()
    unit = 2 * extent.clamp(min=count)
    offsets = offsets.minimum(2 * unit)  # The kernel ends there.
    divisor = unit // _LARGEST_UNIT + 1
    distance = (offsets // divisor).float() / (unit // divisor).float()
    near = (1.5 * distance - 2.5) * distance * distance + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    weights = torch.where(distance < 1, near, far)
    return weights / weights.sum(1, keepdim=True)


def _in_levels(pixels: Tensor) -> Tensor:
    """Round to eight bits as Pillow does after each pass, but let gradients through."""
    levels = (pixels.detach() + 0.5).floor().clamp(0, 255)
    return pixels + (levels - pixels).detach() if pixels.requires_grad else levels
