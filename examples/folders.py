"""A folder with a subfolder of images per class as a data set, read as `torchspikeqda fit` reads it."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.data import Dataset

from torchspikeqda._pictures.decoding import decode
from torchspikeqda._pictures.folders import folder_samples
from torchspikeqda._pictures.samples import TRAINING
from torchspikeqda._pictures.streaming import results_of
from torchspikeqda._pictures.surveying import ranges_of

Transform = Callable[[Image.Image], Any]


class Images(Dataset):
    """(image, class index) pairs, from images in memory."""

    def __init__(self, images: Sequence[Image.Image], labels: Any, transform: Transform) -> None:
        self.images = images
        self.classes, self.targets = np.unique(labels, return_inverse=True)
        self.transform = transform

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        return self.transform(self.images[index]), int(self.targets[index])


def labeled_images(folder: Path, transform: Transform, size: int = 512) -> Images:
    """Each image is kept with a shorter side of at most `size`. An unreadable one is named and skipped."""
    try:
        samples = [sample for sample in folder_samples(folder) if sample.part == TRAINING]
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    paths = [sample.picture for sample in samples]
    ranges = ranges_of(paths)

    def read(path: Path) -> Image.Image:
        image = decode(path, ranges, size).image
        longest = size * max(image.size) // min(image.size)
        image.thumbnail((longest, longest))
        return image

    images = []
    labels = []
    results = results_of(read, paths, ahead=64)
    for sample, result in zip(samples, results, strict=True):
        if isinstance(result, Exception):
            print(f"Skipped {sample.picture}: {result}", file=sys.stderr)
        else:
            images.append(result)
            labels.append(sample.target)
    return Images(images, labels, transform)
