"""Image sets and a pretrained backbone, shared by the examples."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from folders import Images, labeled_images
from PIL import Image
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch.utils.data import DataLoader, Dataset, Subset
from torchvision import datasets, transforms
from tqdm.auto import tqdm

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
POOLING = ["mean", "center"]
DOWNLOADS = {"fashion-mnist": datasets.FashionMNIST, "cifar10": datasets.CIFAR10}


def read_digits(transform: Callable[[Image.Image], Any]) -> Images:
    """scikit-learn's 1,797 handwritten digits (Alpaydin and Kaynak, 1998)."""
    digits = load_digits()
    pixels = (digits.images * 255 / 16).astype(np.uint8)
    return Images(list(map(Image.fromarray, pixels)), digits.target, transform)


def argument_parser(description: str | None, image_size: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data",
        default="digits",
        help="digits, fashion-mnist, cifar10, or a folder with a subfolder per class",
    )
    parser.add_argument("--root", default="data", help="where torchvision keeps its downloads")
    parser.add_argument("--backbone", default="timm/resnet18.a1_in1k", help="a timm model on Hugging Face")
    parser.add_argument("--image-size", type=int, default=image_size)
    parser.add_argument("--limit", type=int, default=5000, help="the most images to train on, and to test on")
    return parser


def load_backbone(name: str) -> Any:
    """A pretrained model that returns pooled embeddings."""
    return timm.create_model(f"hf-hub:{name}" if "/" in name else name, pretrained=True, num_classes=0)


def embedding_width(backbone: Any) -> int:
    return getattr(backbone, "head_hidden_size", backbone.num_features)


def preprocessing(size: int, mean: Any, std: Any) -> Callable[[Image.Image], torch.Tensor]:
    steps = [transforms.Resize((size, size)), transforms.ToTensor()]
    return transforms.Compose([_to_rgb, *steps, transforms.Normalize(mean, std)])


@torch.no_grad()
def embed(features: Any, images: Dataset) -> torch.Tensor:
    """What a `MultiLayerFeatures` makes of the images: [N, out_features]."""
    parts = [features(x.to(DEVICE)) for x, _ in tqdm(batches(images), "Embedding", leave=False)]
    return torch.cat([torch.empty(0, features.out_features, device=DEVICE), *parts])


def load_images(options: argparse.Namespace, backbone: Any) -> tuple[Subset, Subset, int]:
    """Training images, test images and the number of classes."""
    config = timm.data.resolve_model_data_config(backbone)
    transform = preprocessing(options.image_size, config["mean"], config["std"])
    if options.data in DOWNLOADS:
        source = DOWNLOADS[options.data]
        train, test = (
            source(options.root, part, transform=transform, download=True) for part in (True, False)
        )
        return _at_most(train, options.limit), _at_most(test, options.limit), len(train.classes)
    if options.data == "digits":
        whole = read_digits(transform)
    elif Path(options.data).is_dir():
        whole = labeled_images(Path(options.data), transform, options.image_size)
    else:
        raise SystemExit(f"--data {options.data} is not digits, fashion-mnist, cifar10 or a folder.")
    if np.bincount(whole.targets).min() < 4:
        raise SystemExit("Each class needs at least four images, to have some for training and for testing.")
    parts = train_test_split(range(len(whole)), test_size=0.4, stratify=whole.targets, random_state=0)
    train, test = (Subset(whole, part[: options.limit]) for part in parts)
    return train, test, len(whole.classes)


def labels_of(images: Subset) -> np.ndarray:
    return np.asarray(images.dataset.targets)[images.indices]


def batches(images: Dataset, shuffle: bool = False) -> DataLoader:
    return DataLoader(images, batch_size=64, shuffle=shuffle)


def _to_rgb(image: Image.Image) -> Image.Image:
    return image.convert("RGB")


def _at_most(images: Any, limit: int) -> Subset:
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    return Subset(images, order[:limit].tolist())
