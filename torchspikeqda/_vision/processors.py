"""Find the normalization that a backbone of transformers expects, by probing its image processor.

Each processor has options and defaults of its own, which only it can be trusted to apply. So its settings are
not interpreted here. Instead it is run on pictures of one color, and the mean, the standard deviation and the
order of the channels are read from its outputs.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

# This processor, with only these settings, stands in for one that cannot be run.
_PLAIN_PROCESSOR = "ViTImageProcessor"
_PLAIN_SETTINGS = ("do_rescale", "rescale_factor", "do_normalize", "image_mean", "image_std")
_PROBE_SIDE = 64


class Normalization(NamedTuple):
    """A backbone gets (pixels - mean) / std, for pixels from 0 to 1 with their channels in its own order."""

    mean: list[float]
    std: list[float]
    is_blue_first: bool = False


def normalization_of(settings: Mapping[str, Any]) -> Normalization:
    """Return the normalization of the processor that a preprocessor_config.json describes."""
    import transformers

    name = settings.get("image_processor_type") or settings.get("feature_extractor_type") or ""
    name = name.removesuffix("Fast").replace("FeatureExtractor", "ImageProcessor")
    if name.endswith("ImageProcessor"):
        with suppress(Exception):  # This version may lack it, or it may give something other than a picture.
            return _probe(getattr(transformers, name).from_dict(dict(settings)))
    plain = {key: settings[key] for key in _PLAIN_SETTINGS if key in settings}
    return _probe(getattr(transformers, _PLAIN_PROCESSOR)(**plain))


def _probe(processor: Any) -> Normalization:
    def value_of(color: str) -> np.ndarray:
        """Return the processed values [3] in the middle of a picture of this color, away from padding."""
        (pixels,) = processor(Image.new("RGB", (_PROBE_SIDE, _PROBE_SIDE), color), return_tensors="pt")[
            "pixel_values"
        ]
        _, height, width = pixels.shape
        return pixels[:, height // 2, width // 2].double().numpy()

    # A processor maps x to (x - mean) / std. So black gives -mean / std, and white gives 1 / std more.
    black = value_of("black")
    slope = value_of("white") - black
    red_channel = (value_of("red") - black).argmax()
    return Normalization(
        mean=(-black / slope).tolist(), std=(1 / slope).tolist(), is_blue_first=bool(red_channel == 2)
    )
