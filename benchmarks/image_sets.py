"""Sets of images in zip files, each with a folder per class, and their splits."""

import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2

from .common import FEWEST_TEST_SAMPLES, places_in_class

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)


class Split(NamedTuple):
    """The indices of the samples."""

    train: Tensor
    test: Tensor


def image_sets(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("*.zip"))
    if not paths:
        raise SystemExit(f"{folder} holds no zip file. Give each set one, with a folder per class.")
    return paths


def read_pixels(path: Path) -> tuple[Tensor, Tensor]:
    """A set's images as uint8 [N, 3, H, W], at the size of its first one, and labels numbered from 0."""
    with zipfile.ZipFile(path) as archive:
        names = sorted(name for name in archive.namelist() if not name.endswith("/"))
        images = [Image.open(archive.open(name)).convert("RGB") for name in names]
    pixels = np.stack([image.resize(images[0].size) for image in images])
    folders = [PurePosixPath(name).parent.name for name in names]
    _, labels = np.unique(folders, return_inverse=True)
    return torch.from_numpy(pixels).permute(0, 3, 1, 2), torch.tensor(labels)


def read_images(path: Path, size: int) -> tuple[Tensor, Tensor]:
    """Normalized images [N, 3, size, size], and labels numbered from 0."""
    pixels, labels = read_pixels(path)
    return normalized(v2.Resize((size, size), v2.InterpolationMode.BICUBIC)(pixels)), labels


def normalized(pixels: Tensor) -> Tensor:
    return v2.Normalize(IMAGENET_MEAN, IMAGENET_STD)(pixels / 255)


def random_split(labels: Tensor, shots: int, seed: int) -> Split:
    """`shots` samples of each class to train on, and the rest to test on."""
    if labels.bincount().min() < shots + FEWEST_TEST_SAMPLES:
        raise SystemExit(f"A class has too few samples to train on {shots}. Lower --shots.")
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    is_training = places_in_class(labels[order]) < shots
    return Split(train=order[is_training], test=order[~is_training])
