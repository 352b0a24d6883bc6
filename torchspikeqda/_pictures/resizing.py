"""Resize a picture to the size that the backbones work at. `_vision/resizing.py` does the same to tensors."""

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
