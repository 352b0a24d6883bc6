"""Write pictures with their heat maps over them."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, PngImagePlugin

from .._common.writing import replacing
from .._heat import heat_maps
from .._pictures.decoding import decode
from .._pictures.opening import opened
from .._vision.model import PictureModel
from ..vision import Prediction
from .outputs import numbered_names

_SOFTWARE = "torchspikeqda heat map"  # in a PNG file's metadata, so that no other picture is replaced
_LONGER_SIDES = (256, 768)  # the least and the most pixels of a written picture
_WARM = (230, 30, 0)
_HOT = (255, 235, 60)
_OPACITY = 0.75  # at the hottest point


class OverlayFolder:
    """A folder that mirrors the pictures' own folders, with a PNG file for each picture."""

    def __init__(self, folder: Path, model: PictureModel[Any], paths: Sequence[str]) -> None:
        self._folder = folder
        self._model = model
        self._written = 0
        self._renamed = 0
        self._root = Path(os.path.commonpath({os.path.dirname(os.path.abspath(path)) for path in paths}))
        inputs = set(map(os.path.realpath, paths))
        if any(os.path.realpath(self._file_for(Path(path))) in inputs for path in paths):
            raise ValueError(
                f"Heat maps in {str(folder)!r} would replace the pictures. Choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)

    def add(self, prediction: Prediction) -> None:
        if prediction.path is None or prediction.label is None:
            return
        model = self._model
        image = decode(prediction.path, model.ranges, _LONGER_SIDES[1] // 2, model.bands).image
        scale = np.clip(max(image.size), *_LONGER_SIDES) / max(image.size)
        width, height = (max(round(side * scale), 1) for side in image.size)
        pixels = np.array(image.resize((width, height), Image.Resampling.BICUBIC))
        batch = torch.from_numpy(pixels).permute(2, 0, 1)[None]
        heat = heat_maps(model.features, model.head, batch, prediction.label)[0].cpu().numpy()
        wanted = self._file_for(prediction.path)
        target = next(filter(_may_be_written, numbered_names(wanted)))
        target.parent.mkdir(parents=True, exist_ok=True)
        metadata = PngImagePlugin.PngInfo()
        metadata.add_text("Software", _SOFTWARE)
        with replacing(target) as file:
            Image.fromarray(_overlaid(pixels, heat)).save(file, "png", pnginfo=metadata)
        self._written += 1
        self._renamed += target != wanted

    def summary(self) -> str:
        text = f"Wrote {self._written} heat maps into {self._folder}."
        if self._renamed:
            text += f" {self._renamed} have a number after their names, which other pictures had taken."
        return text

    def _file_for(self, picture: Path) -> Path:
        """The heat map's file. It keeps a suffix such as .jpg, since a.jpg and a.png may lie side by side."""
        target = self._folder / Path(os.path.abspath(picture)).relative_to(self._root)
        return target if target.suffix == ".png" else target.with_name(f"{target.name}.png")


def _may_be_written(path: Path) -> bool:
    with suppress(OSError, ValueError), opened(path) as image:
        return image.info.get("Software") == _SOFTWARE
    return not os.path.lexists(path)


def _overlaid(pixels: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """The picture [H, W, 3] in paler colors, tinted from red to yellow where the heat [H, W] is positive."""
    strength = (heat.clip(min=0) / max(heat.max(), 1e-30))[..., None]
    pale = (pixels + pixels.mean(2, keepdims=True)) / 2
    color = np.multiply(_WARM, 1 - strength**2) + np.multiply(_HOT, strength**2)
    return (pale + _OPACITY * strength * (color - pale)).round().astype(np.uint8)
