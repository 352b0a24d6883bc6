"""Resize a picture to the size that the backbones work at. `_vision/resizing.py` does the same to tensors."""

import numpy as np
from PIL import Image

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


def resized_map(values: np.ndarray, size: Size) -> np.ndarray:
    """A map [h, w] of numbers at this size, in float32, by bilinear interpolation."""
    height, width = size
    image = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.array(image.resize((width, height), Image.Resampling.BILINEAR))


def resized_indices(indices: np.ndarray, size: Size) -> np.ndarray:
    """Class indices [h, w] at this size, each from the nearest pixel."""
    if indices.shape == size:
        return indices
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(indices.shape, size, strict=True)
    )
    return indices[rows][:, columns]


def with_longer_side(size: Size, side: int) -> Size:
    """The size of the same shape whose longer side has this many pixels."""
    height, width = (max(round(own * side / max(size)), 1) for own in size)
    return height, width
