"""Resize image tensors as Pillow resizes picture files, in a way that can be exported.

A model must see the same pixels whether a picture comes as a file, as a tensor or through an ONNX graph.
Files go through Pillow's bicubic filter. `resized` repeats its arithmetic as two matrix products, which every
device and every ONNX runtime has, and on whose result they agree. Their own resizing operators differ.
"""

import torch
from torch import Tensor

from .._common.precision import without_autocast
from .._pictures.resizing import Size

_MAX_UNIT = 30_000  # bounds `unit` in `_bicubic_matrix`. Offsets reach twice this, which fits in float16.


def resized(pixels: Tensor, size: Size, center_crop: bool = False) -> Tensor:
    """Resize float32 pixels [N, 3, H, W] from 0 to 255. `center_crop` keeps only the central square."""
    rows = torch.arange(pixels.shape[2], device=pixels.device)
    columns = torch.arange(pixels.shape[3], device=pixels.device)
    height = rows[-1] + 1  # as tensors, so that an exported graph works at any size
    width = columns[-1] + 1
    if center_crop:
        kept_height = kept_width = height.minimum(width)
    else:
        kept_height, kept_width = height, width

    # Pixel i has its center at 2 i + 1 half pixels. The kept part starts at (side - kept side) half pixels.
    column_centers = 2 * columns + 1 - (width - kept_width)
    horizontal = _bicubic_matrix(column_centers, kept_width, new_side=size[1])
    row_centers = 2 * rows + 1 - (height - kept_height)
    vertical = _bicubic_matrix(row_centers, kept_height, new_side=size[0])
    with without_autocast(pixels.device):
        pixels = _round_to_eight_bits(pixels @ horizontal.T)
        return _round_to_eight_bits(vertical @ pixels)


def _bicubic_matrix(centers: Tensor, old_side: Tensor, new_side: int) -> Tensor:
    """Return the weights [new_side, n] that resample n pixels along one axis.

    The new pixels span `old_side` old ones. `centers` [n] are the old pixels' centers, in half pixels from
    the start of that span. A weight is Keys' cubic with a = -0.5, of the distance d between two centers:

        k(d) = 1.5 d^3 - 2.5 d^2 + 1            for d < 1
        k(d) = -0.5 d^3 + 2.5 d^2 - 4 d + 2     for 1 <= d <= 2, where it reaches 0

    d is measured in old or in new pixels, whichever are larger. So the kernel widens when the picture
    shrinks, and does not alias.
    """
    # Coordinates stay integers until they have been subtracted, because float16 cannot tell neighbors apart
    # beyond 2048. On their common axis, an old pixel is 2 * new_side wide, and a new one is 2 * old_side.
    new_centers = 2 * torch.arange(new_side, device=centers.device) + 1
    offsets = (new_side * centers - old_side * new_centers[:, None]).abs()
    unit = 2 * old_side.clamp(min=new_side)  # the width of the larger pixel, which is the offset at d = 1
    offsets = offsets.minimum(2 * unit)  # The kernel ends there.

    divisor = unit // _MAX_UNIT + 1  # brings the offsets and the unit into the range of float16
    distance = (offsets // divisor).float() / (unit // divisor).float()
    near = (1.5 * distance - 2.5) * distance * distance + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    weights = torch.where(distance < 1, near, far)
    return weights / weights.sum(1, keepdim=True)


def _round_to_eight_bits(pixels: Tensor) -> Tensor:
    """Round as Pillow does after each pass. Gradients pass through as if nothing had been rounded."""
    levels = (pixels.detach() + 0.5).floor().clamp(0, 255)
    if pixels.requires_grad:
        return pixels + (levels - pixels).detach()
    return levels
