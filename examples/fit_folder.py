"""Fit a classifier on a folder with a subfolder of images per class, and write it for label_images.py."""

import argparse
import sys
import warnings
from pathlib import Path

import timm
import torch
from folders import Images, find_images, labeled_images, pixel_ranges
from images import DEVICE, POOLING, embed, load_backbone, preprocessing
from matplotlib.figure import Figure
from saved_classifier import Embedder, save

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

FOLDS = 5
MOST_LISTED = 20
MOST_NAMED_CLASSES = 40  # in the picture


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
    unlabeled_paths = find_images(options.unlabeled) if options.unlabeled else []
    images = labeled_images(options.folder, preprocessing(**pixels), options.image_size)

    example, _ = images[0]
    features = MultiLayerFeatures(backbone, example[None], pooling=POOLING)
    embedder = Embedder(features, POOLING, pixels, images.ranges or None)
    x = embed(features, images)
    y = torch.tensor(images.targets)
    _, unlabeled = embedder.embed_files(unlabeled_paths, images.ranges or pixel_ranges(unlabeled_paths))
    head = SpikedQDAHead(
        features.out_features, len(images.classes), class_names=images.classes, blocks=features.blocks
    )
    print(head.fit(x, y, unlabeled=unlabeled).report())
    save(options.output, embedder, head)

    probabilities = held_out_probabilities(x, y, unlabeled, features.blocks)
    counts = confusions(probabilities, y)
    print_confusions(counts, images.classes)
    draw_confusions(counts, images.classes, options.output / "confusion.png")
    print_contradictions(probabilities, images)
    print(f"\nWrote {options.output}, with the confusion matrix in confusion.png")


def held_out_probabilities(
    x: torch.Tensor, y: torch.Tensor, unlabeled: torch.Tensor, blocks: tuple[int, ...]
) -> torch.Tensor:
    """[N, K], each image's under a head that did not see it. A class's only image gets zeros."""
    sizes = y.bincount()
    probabilities = torch.zeros(len(y), len(sizes))
    folds = torch.arange(len(y)) % FOLDS
    for fold in range(FOLDS):
        held_out = (folds == fold) & (sizes[y] > 1)
        if held_out.any():
            head = SpikedQDAHead(x.shape[1], len(sizes), blocks=blocks)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The fit on all the images has given them.
                head.fit(x[~held_out], y[~held_out], unlabeled=unlabeled)
            probabilities[held_out] = head.predict_proba(x[held_out]).cpu()
    return probabilities


def confusions(probabilities: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """Counts [true class, predicted class]."""
    classes = probabilities.shape[1]
    cells = y * classes + probabilities.argmax(1)
    return cells[probabilities.any(1)].bincount(minlength=classes**2).view(classes, classes)


def print_confusions(counts: torch.Tensor, names: list[str]) -> None:
    width = max(map(len, names))
    cell = len(str(max(int(counts.max()), len(names)))) + 1
    print(f"\nConfusion matrix from {FOLDS} folds: a line per true class, a column per predicted class")
    print(" " * (width + cell + 1) + "".join(f"{label:{cell}}" for label in range(len(names))))
    for label, (name, line) in enumerate(zip(names, counts.tolist(), strict=True)):
        print(f"{name:>{width}}{label:{cell}} " + "".join(f"{count:{cell}}" for count in line))


def draw_confusions(counts: torch.Tensor, names: list[str], path: Path) -> None:
    """Each cell is shaded by its share of the true class."""
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1)
    inches = 3.5 + 0.3 * min(len(names), MOST_NAMED_CLASSES)
    figure = Figure((inches, inches), layout="constrained")
    ax = figure.subplots()
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel="predicted class", ylabel="folder", title=f"Held-out predictions, from {FOLDS} folds")
    if len(names) <= MOST_NAMED_CLASSES:
        ticks = [name.encode(errors="replace").decode()[:24] for name in names]
        ax.set_xticks(range(len(names)), ticks, rotation=90, parse_math=False)
        ax.set_yticks(range(len(names)), ticks, parse_math=False)
        for row, column in counts.nonzero().tolist():
            color = "white" if shares[row, column] > 0.5 else "black"
            ax.text(column, row, int(counts[row, column]), color=color, ha="center", va="center", size=8)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The font may lack a name's characters.
        figure.savefig(path, dpi=120)


def print_contradictions(probabilities: torch.Tensor, images: Images) -> None:
    """The misclassified images, from the one whose own folder is the least probable."""
    y = torch.tensor(images.targets)
    own = probabilities.gather(1, y[:, None])[:, 0]
    largest, predicted = probabilities.max(1)
    wrong = [index for index in own.argsort().tolist() if own[index] < largest[index]]
    if wrong:
        print("\nImages whose held-out prediction most contradicts their folder. They may be mislabeled.")
    for index in wrong[:MOST_LISTED]:
        name = images.classes[predicted[index]]
        print(f"{images.paths[index]}: {largest[index]:.0%} {name}, and {own[index]:.1%} its folder")


if __name__ == "__main__":
    main()
