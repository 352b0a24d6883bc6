"""Read folders of images as people have them."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from decoding import Ranges, deep_pixels, kind_of, read_image
from PIL import Image
from torch.utils.data import Dataset
from tqdm.auto import tqdm

SUFFIXES = ".avif .bmp .gif .heic .heif .jfif .jpeg .jpg .pgm .png .ppm .tif .tiff .webp".split()  # noqa: SIM905
Transform = Callable[[Image.Image], Any]


class Images(Dataset):
    """(image, label) pairs. Each file is decoded once, on all cores, and kept in memory at a reduced size.

    A file that cannot be read is named and left out. The label is -1 until `targets` is set.
    """

    def __init__(self, paths: list[Path], transform: Transform, size: int, ranges: Ranges) -> None:
        self.transform = transform
        self.ranges = ranges
        self.paths: list[Path] = []
        self._images: list[Image.Image] = []
        results = _for_each(lambda path: read_image(path, size, ranges), paths, "Reading")
        for path, result in zip(paths, results, strict=True):
            if isinstance(result, Exception):
                remedy = " For HEIC files: pip install pillow-heif" if "hei" in path.suffix.lower() else ""
                tqdm.write(f"Skipped {path}: {result}.{remedy}", file=sys.stderr)
            else:
                self.paths.append(path)
                self._images.append(result)
        self.targets = [-1] * len(self.paths)
        self.classes: list[str] = []

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        return self.transform(self._images[index]), self.targets[index]


def labeled_images(folder: Path, transform: Transform, size: int = 512) -> Images:
    """From a subfolder per class. A subfolder without images is no class."""
    paths = [path for path in find_images(folder) if path.parent != folder] if folder.is_dir() else []
    images = Images(paths, transform, size, pixel_ranges(paths))
    names = [path.relative_to(folder).parts[0] for path in images.paths]
    images.classes = sorted(set(names))
    if len(images.classes) < 2:
        raise SystemExit(
            f"{folder} must be a folder with a subfolder of images for each of two or more classes."
        )
    labels = {name: label for label, name in enumerate(images.classes)}
    images.targets = [labels[name] for name in names]
    return images


def find_images(source: Path) -> list[Path]:
    """The file itself, or the images at any depth of a folder. Each other type of file is named once."""
    if not source.exists():
        raise SystemExit(f"There is no file or folder {source}.")
    if source.is_file():
        return [source]
    by_suffix = defaultdict(list)
    for child in sorted(source.iterdir()):  # A class's folder may be a link, which one `rglob` would pass by.
        for path in [child, *sorted(child.rglob("*"))]:
            if not (path.is_dir() or any(map(_is_hidden, path.relative_to(source).parts))):
                by_suffix[path.suffix.lower()].append(path)
    for suffix, paths in by_suffix.items():
        if suffix not in SUFFIXES:
            print(f"Passed over {len(paths)} of the type {suffix!r}, such as {paths[0]}", file=sys.stderr)
    return sorted(path for suffix in SUFFIXES for path in by_suffix[suffix])


def pixel_ranges(paths: list[Path]) -> Ranges:
    """One range for all the deep images, so that they keep their relative brightness."""

    def extremes(path: Path) -> tuple[str, float, float] | None:
        with Image.open(path) as image:
            pixels = deep_pixels(image)
        if pixels is None:
            return None
        low, high = np.percentile(pixels, [0.01, 99.99])  # A few hot pixels must not darken the set.
        return kind_of(pixels), float(low), float(high)

    ranges = {}
    for result in _for_each(extremes, paths, "Measuring"):
        if isinstance(result, tuple):
            kind, low, high = result
            black, white = ranges.get(kind, (0, high))
            ranges[kind] = min(black, low), max(white, high)
    return {kind: (black, white) for kind, (black, white) in ranges.items() if white > black}


def _for_each(function: Callable[[Path], Any], paths: list[Path], title: str) -> Iterable[Any]:
    """Each path's result, or its error. Pillow decodes without holding Python's lock, so threads will do."""

    def attempt(path: Path) -> Any:
        try:
            return function(path)
        except Exception as error:  # Each decoder fails in its own way.
            return error.with_traceback(None)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield from tqdm(pool.map(attempt, paths), title, len(paths), leave=False, unit="image")


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")
