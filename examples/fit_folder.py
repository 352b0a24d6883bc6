"""Fit a classifier on a folder with a subfolder of images per class, and write it for label_images.py."""

import argparse
import json
import sys
import warnings
from pathlib import Path

import timm
import torch
from folders import Images, find_images, labeled_images
from images import DEVICE, embed, load_backbone, preprocessing
from safetensors.torch import save_model

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

FOLDS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--unlabeled", type=Path, metavar="FOLDER", help="more images, without labels")
    parser.add_argument("--output", type=Path, default=Path("results/classifier"), help="a folder to write")
    parser.add_argument("--backbone", default="timm/resnet18.a1_in1k", help="a timm model on Hugging Face")
    parser.add_argument("--image-size", type=int, default=128)
    options = parser.parse_args()
    sys.stdout.reconfigure(errors="backslashreplace")

    backbone = load_backbone(options.backbone).eval().to(DEVICE)
    config = timm.data.resolve_model_data_config(backbone)
    pixels = {"size": options.image_size, "mean": config["mean"], "std": config["std"]}
    images = labeled_images(options.folder, preprocessing(**pixels))
    pool = Images(find_images(options.unlabeled) if options.unlabeled else [], images.transform)

    features = MultiLayerFeatures(backbone, images[0][0][None])
    x = embed(features, images)
    y = torch.tensor(images.targets)
    unlabeled = embed(features, pool)
    head = SpikedQDAHead(features.out_features, len(images.classes), class_names=images.classes)
    print(head.fit(x, y, unlabeled=unlabeled).report())
    print_confusions(cross_validated_confusions(x, y, unlabeled), images.classes)

    options.output.mkdir(parents=True, exist_ok=True)
    settings = {
        "architecture": backbone.pretrained_cfg["architecture"],
        "layers": features.layers,
        "pixels": pixels,
    }
    (options.output / "config.json").write_text(json.dumps(settings, indent=2))
    save_model(backbone, str(options.output / "backbone.safetensors"))
    head.save(options.output / "head.safetensors")
    print(f"\nWrote {options.output}")


def cross_validated_confusions(x: torch.Tensor, y: torch.Tensor, unlabeled: torch.Tensor) -> torch.Tensor:
    """Counts [true class, predicted class]. A class's only image is never held out."""
    sizes = y.bincount()
    counts = torch.zeros(len(sizes), len(sizes), dtype=torch.int64)
    folds = torch.arange(len(y)) % FOLDS
    for held_out in ((folds == fold) & (sizes[y] > 1) for fold in range(FOLDS)):
        if held_out.any():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                head = SpikedQDAHead(x.shape[1], len(sizes)).fit(
                    x[~held_out], y[~held_out], unlabeled=unlabeled
                )
            counts.index_put_(
                (y[held_out], head.predict(x[held_out]).cpu()), torch.tensor(1), accumulate=True
            )
    return counts


def print_confusions(counts: torch.Tensor, names: list[str]) -> None:
    width = max(map(len, names))
    cell = len(str(max(int(counts.max()), len(names)))) + 1
    print(f"\nConfusion matrix from {FOLDS} folds: a line per true class, a column per predicted class")
    print(" " * (width + cell + 1) + "".join(f"{label:{cell}}" for label in range(len(names))))
    for label, (name, line) in enumerate(zip(names, counts.tolist(), strict=True)):
        print(f"{name:>{width}}{label:{cell}} " + "".join(f"{count:{cell}}" for count in line))


if __name__ == "__main__":
    main()
