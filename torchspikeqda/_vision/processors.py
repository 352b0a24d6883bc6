"""Find what an image processor of transformers does to the values of pixels."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

_PLAIN_PROCESSOR = "ViTImageProcessor"
_PLAIN_SETTINGS = ("do_rescale", "rescale_factor", "do_normalize", "image_mean", "image_std")
_SIDE = 64


class Normalization(NamedTuple):
    """A backbone gets (pixels - mean) / std, for pixels from 0 to 1 with their channels in its own order."""

    mean: list[float]
    std: list[float]
    is_blue_first: bool = False


def normalization_of(settings: Mapping[str, Any]) -> Normalization:
    """Run the processor that some saved settings describe on plain colors.

    Each processor has options and defaults of its own, which only it can be trusted to apply.
    """
    import transformers

    name = settings.get("image_processor_type") or settings.get("feature_extractor_type") or ""
    name = name.removesuffix("Fast").replace("FeatureExtractor", "ImageProcessor")
    if name.endswith("ImageProcessor"):
        with suppress(Exception):  # This version may lack it, or it may give something other than a picture.
            return _measured(getattr(transformers, name).from_dict(dict(settings)))
    plain = {key: settings[key] for key in _PLAIN_SETTINGS if key in settings}
    return _measured(getattr(transformers, _PLAIN_PROCESSOR)(**plain))


def _measured(processor: Any) -> Normalization:
    def value_of(color: str) -> np.ndarray:
        """The processed value [3] in the middle of a picture, away from any padding."""
        (pixels,) = processor(Image.new("RGB", (_SIDE, _SIDE), color), return_tensors="pt")["pixel_values"]
        _, height, width = pixels.shape
        return pixels[:, height // 2, width // 2].double().numpy()

    black = value_of("black")
    slope = value_of("white") - black
    is_blue_first = bool((value_of("red") - black).argmax() == 2)
    return Normalization((-black / slope).tolist(), (1 / slope).tolist(), is_blue_first)
