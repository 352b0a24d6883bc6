"""`predict --masks` and `predict --heat-maps`: write a PNG file for each picture into a folder.

The file holds the picture's predicted mask, or the picture with its heat map or its mask drawn over it.

A `Result` holds one picture's path, its original size and the model's outputs. The model's *task* (classes,
tags, masks or anomalies) knows how to draw those outputs.
"""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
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

# The limits, in pixels, of the longer side of a picture with a heat map.
_MIN_SIDE = 256
_MAX_SIDE = 768


def mask_folder(folder: Path, task: Task, paths: Sequence[Path]) -> "PictureFolder":
    return PictureFolder(folder, paths, noun="mask", draw=task.mask_image, by_stem=True)


def overlay_folder(folder: Path, predictor: Predictor, paths: Sequence[Path]) -> "PictureFolder":
    draw = partial(_draw_overlay, predictor)
    return PictureFolder(folder, paths, noun="heat map", draw=draw, by_stem=False)


def _draw_overlay(predictor: Predictor, result: Result) -> Image.Image:
    """Read the picture again, and draw its heat map or its mask over the part that the model saw."""
    assert result.path
    reading = predictor.reading  # how the model reads pictures: their range of values, channels and crop
    # To save time, `decode` may shrink a JPEG, but not below twice the side that it is given. So half of
    # `_MAX_SIDE` still leaves all the pixels that are needed.
    image = decode(result.path, reading.ranges, _MAX_SIDE // 2, reading.bands).image
    longer_side = int(np.clip(max(result.size), _MIN_SIDE, _MAX_SIDE))
    height, width = with_longer_side(result.size, longer_side)
    pixels = np.array(resized_picture(image, (height, width), center_crop=False))

    seen = pixels
    if reading.center_crop:
        side = min(height, width)
        top = (height - side) // 2
        left = (width - side) // 2
        seen = pixels[top : top + side, left : left + side]
    seen[:] = predictor.task.overlaid(seen, result)  # `seen` is a view, so this writes into `pixels`.
    return Image.fromarray(pixels)


class PictureFolder:
    """An output folder whose subfolders mirror those of the input pictures.

    It marks its files in their metadata, and replaces no file without that mark. Where a name is taken, it
    uses a numbered one, such as "a (2).png".

    Args:
        folder: Where to write.
        paths: All the input pictures.
        noun: What a file is called in messages.
        draw: Makes a file's contents from a picture's result.
        by_stem: Whether the file for a.jpg is a.png, as long as no other picture has that stem. Otherwise it
            is a.jpg.png. The file for a.png is always a.png.
    """

    def __init__(
        self,
        folder: Path,
        paths: Sequence[Path],
        noun: str,
        draw: Callable[[Result], Image.Image],
        by_stem: bool,
    ) -> None:
        self._folder = folder
        self._noun = noun
        self._mark = f"torchspikeqda {noun}"
        self._draw = draw
        self._by_stem = by_stem
        self._picture_by_file: dict[Path, str] = {}  # the files so far, each with its picture's absolute path
        self._renamed = 0

        absolute_paths = {os.path.abspath(path) for path in paths}
        self._input_root = Path(os.path.commonpath([os.path.dirname(path) for path in absolute_paths]))
        self._stem_counts = Counter(_without_suffix(path) for path in absolute_paths)

        inputs = {os.path.realpath(path) for path in paths}
        if any(os.path.realpath(self._file_for(path)) in inputs for path in paths):
            raise ValueError(
                f"The {noun}s in {str(folder)!r} would replace the pictures. Choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)

    def add(self, result: Result) -> None:
        """Write the file for one picture, unless the picture could not be read."""
        if result.path is None or not result.outputs:
            return
        wanted = self._file_for(result.path)
        picture = os.path.abspath(result.path)
        target = next(path for path in numbered_names(wanted) if self._may_be_written(path, picture))
        target.parent.mkdir(parents=True, exist_ok=True)
        metadata = PngImagePlugin.PngInfo()
        metadata.add_text("Software", self._mark)
        with replacing(target) as file:
            self._draw(result).save(file, "png", pnginfo=metadata)
        self._picture_by_file[target] = picture
        if target != wanted:
            self._renamed += 1

    def summary(self) -> str:
        text = f"Wrote {len(self._picture_by_file)} {self._noun}s into {self._folder}."
        if self._renamed:
            text += f" {self._renamed} have a number after their names, which other pictures had taken."
        return text

    def _file_for(self, picture: Path) -> Path:
        absolute = os.path.abspath(picture)
        mirrored = self._folder / Path(absolute).relative_to(self._input_root)
        has_unique_stem = self._stem_counts[_without_suffix(absolute)] == 1
        if mirrored.suffix == ".png" or (self._by_stem and has_unique_stem):
            return mirrored.with_suffix(".png")
        return mirrored.with_name(f"{mirrored.name}.png")

    def _may_be_written(self, path: Path, picture: str) -> bool:
        """Whether a picture's file may go to this path.

        It may if the path is free, or holds a file with this folder's mark. But a file that this run has
        written for another picture is never replaced.
        """
        if path in self._picture_by_file:
            return self._picture_by_file[path] == picture
        with suppress(OSError, ValueError), opened(path) as image:
            return image.info.get("Software") == self._mark
        return not os.path.lexists(path)


def _without_suffix(path: str) -> str:
    return os.path.splitext(path)[0]
