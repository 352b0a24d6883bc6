"""A folder with a subfolder of images per class as a data set, read as `torchspikeqda fit` reads it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.data import Dataset

from torchspikeqda.vision import read_folder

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
        images, labels = read_folder(folder, shorter_side=size)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    return Images(images, labels, transform)
