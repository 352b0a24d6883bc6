"""Segment pictures from four masks or a few scribbles, and draw the result. The script draws its own data."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import timm
import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from PIL import Image, ImageDraw, ImageFilter
from torch import Tensor

from torchspikeqda import MultiLayerMaps, SpikedQDAHead2d, evaluate

NAMES = ("background", "spotted", "striped", "fiber")
COLORS = ("#e8e8e8", "#0072b2", "#e69f00", "#cc79a7")
UNLABELED = 255
TRAINING_IMAGES = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backbone", default="resnet18.a1_in1k", help="a timm name")
    parser.add_argument("--image-size", type=int, default=192)
    parser.add_argument("--output", type=Path, default=Path("results/segmentation.png"))
    options = parser.parse_args()

    pictures, masks = draw_scenes(TRAINING_IMAGES + 12, options.image_size)
    backbone = timm.create_model(options.backbone, pretrained=True, num_classes=0).eval()
    config = timm.data.resolve_model_data_config(backbone)
    images = (pictures - torch.tensor(config["mean"]).view(3, 1, 1)) / torch.tensor(config["std"]).view(
        3, 1, 1
    )
    maps = MultiLayerMaps(backbone, images[:1])
    with torch.no_grad():
        x = maps(images)
    train = slice(TRAINING_IMAGES)
    test = slice(TRAINING_IMAGES, None)

    predictions = {}
    for name, labels in (("masks", masks[train]), ("scribbles", scribbled(masks[train]))):
        head = SpikedQDAHead2d(
            maps.out_features,
            len(NAMES),
            class_names=NAMES,
            blocks=maps.blocks,
            priors="tempered",
            ignore_index=UNLABELED,
        )
        result = evaluate(head.fit(x[train], labels), x[test], masks[test])
        print(f"\nFitted on the {name} of {TRAINING_IMAGES} images\n{result}")
        predictions[f"predicted from {TRAINING_IMAGES} images' {name}"] = result.probabilities.argmax(1)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw_results(pictures[test], {"true mask": masks[test], **predictions}).savefig(options.output, dpi=80)
    print(f"\nWrote {options.output}")


def draw_scenes(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Pictures [N, 3, size, size] from 0 to 1, and their masks [N, size, size]. Color tells no class."""
    random = np.random.default_rng(0)
    pictures, masks = zip(*(draw_scene(size, random) for _ in range(count)), strict=True)
    return torch.tensor(np.stack(pictures)).float().permute(0, 3, 1, 2), torch.tensor(np.stack(masks)).long()


def draw_scene(size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.indices((size, size))
    patches = Image.fromarray(random.integers(110, 200, (5, 5, 3), np.uint8))
    picture = np.asarray(patches.resize((size, size), Image.Resampling.BICUBIC)) / 255
    mask = np.zeros((size, size), np.uint8)
    for name in random.permutation(["spotted", "striped"] * 2).tolist() + ["fiber"] * 2:
        outline = Image.new("1", (size, size))
        color = random.uniform(0.3, 0.9, 3)
        if name == "fiber":
            points = size * (
                random.uniform(0.2, 0.8, 2) + random.normal(0, 0.03, (12, 2)).cumsum(0).cumsum(0)
            )
            ImageDraw.Draw(outline).line(points.ravel().tolist(), fill=1, width=4, joint="curve")
            texture = np.full((size, size), 0.7)
        else:
            circle = (*(size * random.uniform(0.1, 0.9, 2)), size * random.uniform(0.13, 0.22))
            ImageDraw.Draw(outline).regular_polygon(
                circle, int(random.integers(4, 12)), random.uniform(0, 90), 1
            )
            texture = draw_texture(name, rows, columns, random)
        is_inside = np.asarray(outline)
        picture[is_inside] = texture[is_inside, None] * color
        mask[is_inside] = NAMES.index(name)
    return (picture + random.normal(0, 0.03, picture.shape)).clip(0, 1), mask


def draw_texture(name: str, rows: np.ndarray, columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if name == "striped":
        angle = random.uniform(0, np.pi)
        return 0.8 + 0.2 * np.sin((rows * np.cos(angle) + columns * np.sin(angle)) * random.uniform(0.6, 1))
    dots = Image.fromarray(255 * (random.random(rows.shape) < 0.02).astype(np.uint8))
    return 1 - 0.4 * np.asarray(dots.filter(ImageFilter.MaxFilter(3))) / 255


def scribbled(masks: Tensor) -> Tensor:
    """The masks with labels only along three wavy strokes, and on the fibers, which a user would trace."""
    size = masks.shape[-1]
    places = torch.arange(size)
    waves = places[:, None] + size / 8 * torch.sin(places * 12 / size)
    is_labeled = (waves % (size / 3) < 2) | (masks == NAMES.index("fiber"))
    return masks.masked_fill(~is_labeled, UNLABELED)


def draw_results(pictures: Tensor, masks_by_title: dict[str, Tensor]) -> plt.Figure:
    figure, axes = plt.subplots(3, 1 + len(masks_by_title), figsize=(11, 8.6), layout="constrained")
    colors = ListedColormap(COLORS)
    for row, (first, *others) in enumerate(axes):
        first.imshow(pictures[row].permute(1, 2, 0))
        for ax, masks in zip(others, masks_by_title.values(), strict=True):
            ax.imshow(masks[row], colors, vmin=0, vmax=len(NAMES) - 1, interpolation="nearest")
    for ax in axes.flat:
        ax.set_axis_off()
    for ax, title in zip(axes[0], ["test image", *masks_by_title], strict=True):
        ax.set_title(title, size=11)
    patches = [Patch(color=color, label=name) for name, color in zip(NAMES, COLORS, strict=True)]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(NAMES), frameon=False)
    return figure


if __name__ == "__main__":
    main()
