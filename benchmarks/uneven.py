"""Accuracy on real embeddings whose classes are of very different sizes, beside a linear discriminant."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from torchspikeqda import SpikedQDAHead

from .common import argument_parser, embedding_files, places_in_class, read_samples, show, threads

TEST_SAMPLES = 20  # per class
SHAPES = ("stray samples", "a long tail", "one large class")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="folder")
    parser.add_argument("--draws", type=int, default=10, help="for each file and shape")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    rows = []
    with threads(1):
        for path in [path for folder in options.folders for path in embedding_files(folder, large=False)]:
            x, y = read_samples(path)
            for shape in SHAPES:
                rows += [one_draw(x, y, shape, random, options.device) for _ in range(options.draws)]
    results = pd.DataFrame(rows)
    table = {shape: summary(part) for shape, part in results.groupby("shape", sort=False)}
    show("Uneven classes", pd.DataFrame(table | {"all": summary(results)}).T)


def linear_discriminant(x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
    """The logits of LDA, with the mean variance added to the within-class covariance's diagonal."""
    counts = y.bincount()
    means = F.one_hot(y).to(x).T @ x / counts[:, None]
    covariance = (x - means[y]).T.cov(correction=0)
    covariance.diagonal().add_(covariance.diagonal().mean())
    weights = torch.linalg.solve(covariance, means.T).T
    biases = counts.log() - (weights * means).sum(1) / 2
    return lambda queries: F.linear(queries, weights, biases)


def class_sizes(shape: str, classes: int, most: int, random: np.random.Generator) -> np.ndarray:
    if shape == "a long tail":
        return np.ceil(most / np.arange(1, classes + 1) ** random.uniform(1, 2)).astype(int)
    usual = int(random.integers(6, min(most, 60) + 1))
    sizes = random.integers(usual * 2 // 3, usual + 1, classes)
    if shape == "stray samples":
        sizes[: 1 + classes // 8] = 1
    else:
        sizes[0] = most
    return sizes


def one_draw(
    x: Tensor, y: Tensor, shape: str, random: np.random.Generator, device: torch.device
) -> dict[str, object]:
    """Up to 20 of a file's classes. A test sample counts in proportion to its class's training samples."""
    order = torch.from_numpy(random.permutation(len(y)))
    renumbered = torch.from_numpy(random.permutation(int(y.max()) + 1))
    x = x[order]
    y = renumbered[y[order]]
    classes = min(int(y.max()) + 1, int(random.integers(3, 21)))
    x = x[y < classes]
    y = y[y < classes]
    sizes = torch.from_numpy(class_sizes(shape, classes, int(y.bincount().min()) - TEST_SAMPLES, random))
    places = places_in_class(y)
    is_test = places < TEST_SAMPLES
    is_training = ~is_test & (places < TEST_SAMPLES + sizes[y])

    head = SpikedQDAHead(x.shape[1], classes).fit(x[is_training].to(device), y[is_training])
    peer = linear_discriminant(x[is_training], y[is_training])
    weights = 100 * (sizes / sizes.sum() / TEST_SAMPLES)[y[is_test]]
    is_alone = is_training & (sizes[y] == 1)
    report = head.report()
    is_linear = report.member_weights["linear, shrinkage 1"] == 1
    return {
        "shape": shape,
        "head": float(weights @ (head.predict(x[is_test]).cpu() == y[is_test]).float()),
        "LDA": float(weights @ (peer(x[is_test]).argmax(1) == y[is_test]).float()),
        "lost": int((head.predict(x[is_alone]).cpu() != y[is_alone]).sum()),
        "replaced": is_linear and report.held_out_accuracy is not None,
    }


def summary(results: pd.DataFrame) -> dict[str, float]:
    leads = results["head"] - results["LDA"]
    return {
        "draws": len(results),
        "the head, %": results["head"].mean(),
        "its mean lead": leads.mean(),
        "its worst draw": leads.min(),
        "single samples that lose their label": results["lost"].sum(),
        "stacks that the check replaced": results["replaced"].sum(),
    }


if __name__ == "__main__":
    main()
