"""Read folders of images as people have them."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch.utils.data import Dataset

SUFFIXES = {
    ".avif",
    ".bmp",
    ".gif",
    ".jfif",
    ".jpeg",
    ".jpg",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}


class Images(Dataset):
    """(image, label) pairs. Unlabeled images have the label -1."""

    def __init__(
        self, paths: list[Path], transform: Callable[[Image.Image], Any], targets: list[int] | None = None
    ) -> None:
        self.paths = paths
        self.transform = transform
        self.targets = targets or [-1] * len(paths)
        self.classes: list[str] = []

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        return self.transform(read_image(self.paths[index])), self.targets[index]


def labeled_images(folder: Path, transform: Callable[[Image.Image], Any]) -> Images:
    """From a subfolder per class. A subfolder without images is no class."""
    subfolders = sorted(path for path in folder.iterdir() if path.is_dir()) if folder.is_dir() else []
    found = {
        path.name: paths for path in subfolders if not _is_hidden(path.name) and (paths := find_images(path))
    }
    if len(found) < 2:
        raise SystemExit(
            f"{folder} must be a folder with a subfolder of images for each of two or more classes."
        )
    targets = [label for label, paths in enumerate(found.values()) for _ in paths]
    images = Images([path for paths in found.values() for path in paths], transform, targets)
    images.classes = list(found)
    return images


def find_images(source: Path) -> list[Path]:
    """The file itself, or the images at any depth of a folder. Unreadable ones are named and skipped."""
    if not source.exists():
        raise SystemExit(f"There is no file or folder {source}.")
    paths = [source] if source.is_file() else sorted(source.rglob("*"))
    usable = []
    for path in paths:
        if (
            path.is_dir()
            or any(map(_is_hidden, path.relative_to(source).parts))
            or (path != source and path.suffix.lower() not in SUFFIXES)
        ):
            continue
        try:
            read_image(path)
            usable.append(path)
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            print(f"Skipped {path}: {error}", file=sys.stderr)
    return usable


def read_image(path: Path) -> Image.Image:
    """Upright 8-bit RGB, with any transparency over white."""
    with Image.open(path) as opened:
        image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these at 255.
        pixels = np.nan_to_num(np.asarray(image, dtype=np.float32))
        pixels = (
            pixels / 257
            if image.mode != "F" or pixels.max() > 255
            else pixels * (255 if pixels.max() <= 1 else 1)
        )
        image = Image.fromarray(pixels.clip(0, 255).round().astype(np.uint8))
    if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")
