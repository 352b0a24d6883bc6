"""What a second backbone and more views buy the image classifier: accuracy against time per image."""

import time
from pathlib import Path

import pandas as pd
import torch
from PIL import Image
from torch import Tensor

from torchspikeqda import SpikedQDAHead, evaluate
from torchspikeqda.vision import ImageClassifier

from .common import argument_parser, show, threads
from .image_sets import image_sets, random_split, read_pixels

BATCH_SIZE = 16


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path, help="with a zip file per image set")
    parser.add_argument("--backbones", nargs="+", default=["resnet18.a1_in1k", "facebook/dinov2-small"])
    parser.add_argument("--views", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--image-size", type=int, default=128)
    parser.add_argument("--shots", type=int, default=20, help="training images per class")
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()

    rows = []
    with threads(1):
        for views in options.views:
            modules = {
                name: new_features(name, options.image_size, views, options.device)
                for name in options.backbones
            }
            for path in image_sets(options.folder):
                pixels, labels = read_pixels(path)
                embedded = {name: timed_features(module, pixels) for name, module in modules.items()}
                # Joined backbones give the same features as they do singly.
                choices = {name: [name] for name in modules} | {"all joined": list(modules)}
                for choice, names in choices.items():
                    x = torch.cat([embedded[name][0] for name in names], 1)
                    blocks = [width for name in names for width in modules[name].blocks]
                    row = {"backbone": choice, "views": views, "set": path.stem}
                    row["accuracy"] = accuracy(x, labels, blocks, options.shots, options.splits)
                    row["ms an image"] = sum(embedded[name][1] for name in names)
                    rows.append(row)
    results = pd.DataFrame(rows)
    table = results.pivot_table("accuracy", ["backbone", "views"], "set", sort=False)
    table["mean"] = table.mean(axis=1)
    table["ms an image"] = results.groupby(["backbone", "views"])["ms an image"].median()
    table["relative time"] = table["ms an image"] / table["ms an image"].iloc[0]
    show(f"Test accuracy in per cent, with {options.shots} images per class", table, ".1f")


def new_features(backbone: str, size: int, views: int, device: torch.device) -> torch.nn.Module:
    """A classifier's `features` do not depend on the pictures that it was fitted on."""
    pictures = [Image.new("L", (8, 8), shade) for shade in (0, 255)]
    options = {"backbone": backbone, "image_size": size, "views": views, "device": device}
    return ImageClassifier.from_files(pictures, ["black", "white"], **options).features


@torch.no_grad()
def timed_features(features: torch.nn.Module, pixels: Tensor) -> tuple[Tensor, float]:
    """The features, and the milliseconds for each image."""
    start = time.process_time()
    x = torch.cat([features(batch).cpu() for batch in pixels.split(BATCH_SIZE)])
    return x, 1000 * (time.process_time() - start) / len(x)


def accuracy(x: Tensor, labels: Tensor, blocks: list[int], shots: int, splits: int) -> float:
    head = SpikedQDAHead(x.shape[1], int(labels.max()) + 1, blocks=blocks)
    total = 0.0
    for seed in range(splits):
        train, test = random_split(labels, shots, seed)
        total += evaluate(head.fit(x[train], labels[train]), x[test], labels[test]).accuracy
    return 100 * total / splits


if __name__ == "__main__":
    main()
