"""Resize pictures for the backbone, and maps and masks back to a picture's size, with Pillow and NumPy.

`_vision/resizing.py` resizes tensors in the same way as `resized_picture`.
"""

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

    # With `center_crop`, `size` is a square. The picture's shorter side is scaled to its side, `height`.
    shorter_side = min(image.size)
    scaled_width = image.width * height // shorter_side
    scaled_height = image.height * height // shorter_side
    scaled = image.resize((scaled_width, scaled_height), Image.Resampling.BILINEAR)
    left = round((scaled_width - width) / 2)
    top = round((scaled_height - height) / 2)
    return scaled.crop((left, top, left + width, top + height))


def resized_map(values: np.ndarray, size: Size) -> np.ndarray:
    """A map [h, w] of numbers at this size, in float32, by bilinear interpolation."""
    height, width = size
    image = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.array(image.resize((width, height), Image.Resampling.BILINEAR))


def resized_indices(indices: np.ndarray, size: Size) -> np.ndarray:
    """Class indices [h, w] at this size, each from the nearest pixel."""
    if indices.shape == size:
        return indices
    old_height, old_width = indices.shape
    height, width = size
    rows = _nearest_pixels(old_height, height)
    columns = _nearest_pixels(old_width, width)
    return indices[rows][:, columns]


def _nearest_pixels(old_length: int, new_length: int) -> np.ndarray:
    """The old pixel under the center of each new pixel i: floor((i + 1/2) * old / new), in integers."""
    return (2 * np.arange(new_length) + 1) * old_length // (2 * new_length)


def with_longer_side(size: Size, side: int) -> Size:
    """The size with the same aspect ratio whose longer side has this many pixels."""
    height, width = (max(round(length * side / max(size)), 1) for length in size)
    return height, width
