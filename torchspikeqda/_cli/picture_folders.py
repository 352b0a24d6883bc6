"""Write a PNG file for each picture: its predicted mask, or the picture with its heat map or mask over it."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from .._common.writing import replacing
from .._pictures.decoding import decode
from .._pictures.opening import opened
from .._pictures.resizing import resized_picture, with_longer_side
from .._tasks.running import Predictor
from .._tasks.task import Result, Task
from .outputs import numbered_names

_LONGER_SIDES = (256, 768)  # the least and the most pixels of a picture with a heat map


class PictureFolder:
    """A folder that mirrors the pictures' own folders. Only files that it wrote itself are ever replaced."""

    def __init__(
        self,
        folder: Path,
        paths: Sequence[Path],
        noun: str,
        draw: Callable[[Result], Image.Image],
        by_stem: bool,
    ) -> None:
        """The file for a.jpg is a.jpg.png, or with `by_stem` a.png if no other picture has that stem."""
        self._folder = folder
        self._noun = noun
        self._software = f"torchspikeqda {noun}"  # marks a file as ours, in its metadata
        self._draw = draw
        self._written = 0
        self._renamed = 0
        absolute = set(map(os.path.abspath, paths))
        self._root = Path(os.path.commonpath(list(map(os.path.dirname, absolute))))
        self._stems = Counter(os.path.splitext(path)[0] for path in absolute if by_stem)
        inputs = set(map(os.path.realpath, paths))
        if any(os.path.realpath(self._file_for(path)) in inputs for path in paths):
            raise ValueError(
                f"The {noun}s in {str(folder)!r} would replace the pictures. Choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)

    def add(self, result: Result) -> None:
        if result.path is None or not result.outputs:
            return
        wanted = self._file_for(result.path)
        target = next(filter(self._may_be_written, numbered_names(wanted)))
        target.parent.mkdir(parents=True, exist_ok=True)
        metadata = PngImagePlugin.PngInfo()
        metadata.add_text("Software", self._software)
        with replacing(target) as file:
            self._draw(result).save(file, "png", pnginfo=metadata)
        self._written += 1
        self._renamed += target != wanted

    def summary(self) -> str:
        text = f"Wrote {self._written} {self._noun}s into {self._folder}."
        if self._renamed:
            text += f" {self._renamed} have a number after their names, which other pictures had taken."
        return text

    def _file_for(self, picture: Path) -> Path:
        absolute = os.path.abspath(picture)
        target = self._folder / Path(absolute).relative_to(self._root)
        if target.suffix == ".png" or self._stems[os.path.splitext(absolute)[0]] == 1:
            return target.with_suffix(".png")
        return target.with_name(f"{target.name}.png")

    def _may_be_written(self, path: Path) -> bool:
        with suppress(OSError, ValueError), opened(path) as image:
            return image.info.get("Software") == self._software
        return not os.path.lexists(path)


def mask_folder(folder: Path, task: Task, paths: Sequence[Path]) -> PictureFolder:
    return PictureFolder(folder, paths, "mask", task.mask_image, by_stem=True)


def overlay_folder(folder: Path, predictor: Predictor, paths: Sequence[Path]) -> PictureFolder:
    reading = predictor.reading

    def draw(result: Result) -> Image.Image:
        assert result.path
        image = decode(result.path, reading.ranges, _LONGER_SIDES[1] // 2, reading.bands).image
        height, width = with_longer_side(result.size, int(np.clip(max(result.size), *_LONGER_SIDES)))
        pixels = np.array(resized_picture(image, (height, width), center_crop=False))
        seen = pixels  # the part that the model saw
        if reading.center_crop:
            side = min(height, width)
            seen = pixels[(height - side) // 2 :, (width - side) // 2 :][:side, :side]
        seen[:] = predictor.task.overlaid(seen, result)
        return Image.fromarray(pixels)

    return PictureFolder(folder, paths, "heat map", draw, by_stem=False)
