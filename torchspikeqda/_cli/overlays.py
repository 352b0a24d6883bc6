"""Write pictures with their heat maps over them."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from .._common.writing import replacing
from .._heat import heat_maps
from .._pictures.decoding import decode
from ..vision import ImageClassifier, Prediction

_LONGER_SIDES = (256, 768)  # the least and the most pixels of a written picture
_WARM = (230, 30, 0)
_HOT = (255, 235, 60)
_OPACITY = 0.75  # at the hottest point


class OverlayFolder:
    """A folder that mirrors the pictures' own folders, with a PNG file for each picture."""

    def __init__(self, folder: Path, paths: Sequence[str]) -> None:
        self._folder = folder
        self._root = Path(os.path.commonpath({os.path.dirname(os.path.abspath(path)) for path in paths}))
        inputs = set(map(os.path.realpath, paths))
        if any(os.path.realpath(self._file_for(Path(path))) in inputs for path in paths):
            raise ValueError(
                f"Heat maps in {str(folder)!r} would replace the pictures. Choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)

    def write(self, model: ImageClassifier, prediction: Prediction) -> None:
        if prediction.path is None or prediction.label is None:
            return
        image = decode(prediction.path, model.ranges, _LONGER_SIDES[1] // 2).image
        scale = np.clip(max(image.size), *_LONGER_SIDES) / max(image.size)
        width, height = (max(round(side * scale), 1) for side in image.size)
        pixels = np.array(image.resize((width, height), Image.Resampling.BICUBIC))
        batch = torch.from_numpy(pixels).permute(2, 0, 1)[None]
        heat = heat_maps(model.features, model.head, batch, prediction.label)[0].cpu().numpy()
        target = self._file_for(prediction.path)
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as file:
            Image.fromarray(_overlaid(pixels, heat)).save(file, "png")

    def _file_for(self, picture: Path) -> Path:
        """The heat map's file. It keeps a suffix such as .jpg, since a.jpg and a.png may lie side by side."""
        target = self._folder / Path(os.path.abspath(picture)).relative_to(self._root)
        return target if target.suffix == ".png" else target.with_name(f"{target.name}.png")


def _overlaid(pixels: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """The picture [H, W, 3] in paler colors, tinted from red to yellow where the heat [H, W] is positive."""
    strength = (heat.clip(min=0) / max(heat.max(), 1e-30))[..., None]
    pale = (pixels + pixels.mean(2, keepdims=True)) / 2
    color = np.multiply(_WARM, 1 - strength**2) + np.multiply(_HOT, strength**2)
    return (pale + _OPACITY * strength * (color - pale)).round().astype(np.uint8)
