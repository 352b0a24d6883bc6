"""How far the report can be trusted with blocks, how well wrong labels are found, and what that costs."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import timm
import torch
from cleanlab.rank import get_label_quality_scores
from torch import Tensor

from torchspikeqda import SpikedQDAHead, cross_validate, evaluate

from .common import (
    argument_parser,
    median_seconds,
    places_in_class,
    read_samples,
    show,
    synthetic_source,
    threads,
)
from .image_sets import image_sets
from .layers import Embedded, embedded_images
from .memory import PeakMemory, in_fresh_process
from .peers import fast_probe, silence_peers

# The widths of the layers in a file of joined layers, by its number of features: ResNet-18's and DINOv2-S's.
LAYER_WIDTHS = {960: (64, 128, 256, 512), 1920: (384,) * 5}
WRONG_SHARE = 0.1
FEWEST_TEST_SAMPLES = 50


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--layers", type=Path, help="a folder of .npz files with joined layers, for the report"
    )
    parser.add_argument(
        "--shots", type=int, nargs="+", default=[5, 10, 20, 50, 100], help="samples per class"
    )
    parser.add_argument("--pairs", type=int, default=10, help="pairs of classes from each file")
    parser.add_argument(
        "--images", type=Path, help="a folder with a zip file per image set, for wrong labels"
    )
    parser.add_argument(
        "--sizes", type=int, nargs="*", default=[200, 2000, 20_000], help="samples, for the cost"
    )
    options = parser.parse_args()
    silence_peers()
    with threads(1):
        if options.layers:
            table = report_against_truth(sorted(options.layers.glob("*.npz")), options.shots, options.pairs)
            show("Two classes with blocks, in per cent, by samples per class", table, ".1f")
        if options.images:
            backbone = (
                timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)
                .eval()
                .to(options.device)
            )
            sets = (
                embedded_images(path, backbone, 128, options.device) for path in image_sets(options.images)
            )
            table = pd.DataFrame({embedded.name: wrong_labels_found(embedded) for embedded in sets}).T
            table.loc["mean"] = table.mean()
            show("Average precision in finding 10% wrong labels, in per cent", table, ".1f")
        if options.sizes:
            table = pd.DataFrame({size: costs(size, options.device) for size in options.sizes}).T
            show("Cost over that of one fit, by samples", table)


def report_against_truth(paths: list[Path], shots: list[int], pairs: int) -> pd.DataFrame:
    rows = []
    for path in paths:
        x, y = read_samples(path)
        head = SpikedQDAHead(x.shape[1], 2, blocks=LAYER_WIDTHS.get(x.shape[1]))
        for seed in range(pairs):
            pair_x, pair_y = similar_pair(x, y, seed)
            for count in shots:
                train = places_in_class(pair_y) < count
                if (~train).sum() < FEWEST_TEST_SAMPLES:
                    continue
                estimate = head.fit(pair_x[train], pair_y[train]).report().held_out_accuracy
                result = evaluate(head, pair_x[~train], pair_y[~train])
                confidence = float(result.probabilities.amax(1).mean())
                rows.append(
                    {"shots": count, "test": result.accuracy, "report": estimate, "confidence": confidence}
                )
    results = pd.DataFrame(rows).set_index("shots") * 100
    errors = pd.DataFrame({"report - test": results["report"] - results["test"]})
    errors["confidence - test"] = results["confidence"] - results["test"]
    table = pd.concat([results["test"], errors], axis=1).groupby("shots").mean()
    table["standard error of the first"] = errors["report - test"].groupby("shots").sem()
    table["tasks"] = results.groupby("shots").size()
    return table


def similar_pair(x: Tensor, y: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The shuffled samples of one class and of its nearest class. Easy pairs would show no bias."""
    generator = torch.Generator().manual_seed(seed)
    means = torch.stack([x[y == label].mean(0) for label in range(int(y.max()) + 1)])
    first = seed % len(means)
    second = (means - means[first]).norm(dim=1).argsort()[1]
    index = torch.randperm(len(y), generator=generator)
    index = index[(y[index] == first) | (y[index] == second)]
    return x[index], (y[index] == second).long()


def wrong_labels_found(embedded: Embedded, seeds: int = 3) -> pd.Series:
    """The probe's ranking covers all the samples. A wrong label that is no suspect counts as never found."""
    x = embedded.x.cpu()
    classes = int(embedded.y.max()) + 1
    last = x[:, -embedded.blocks[-1] :]
    rows = []
    for seed in range(seeds):
        generator = torch.Generator().manual_seed(seed)
        wrong = torch.randperm(len(x), generator=generator)[: round(WRONG_SHARE * len(x))]
        y = embedded.y.clone()
        y[wrong] = (y[wrong] + torch.randint(1, classes, wrong.shape, generator=generator)) % classes
        rankings = {
            "suspects": cross_validate(
                SpikedQDAHead(x.shape[1], classes, blocks=embedded.blocks), x, y
            ).suspects
        }
        for name, features in (("cleanlab, same features", x), ("cleanlab, last layer", last)):
            quality = get_label_quality_scores(y.numpy(), probe_probabilities(features, y))
            rankings[name] = torch.from_numpy(np.argsort(quality))
        rows.append({name: average_precision(ranking, wrong) for name, ranking in rankings.items()})
    return 100 * pd.DataFrame(rows).mean()


def probe_probabilities(x: Tensor, y: Tensor) -> np.ndarray:
    """Held-out probabilities from five folds, in each of which the probe is tuned."""
    _, _, axes = torch.linalg.svd(x - x.mean(0), full_matrices=False)
    x = x @ axes.T  # The probe does not change under this rotation, and has fewer features to fit.
    folds = places_in_class(y) % 5
    probabilities = torch.empty(len(x), int(y.max()) + 1)
    for fold in range(5):
        probe = fast_probe(x[folds != fold], y[folds != fold])
        probabilities[folds == fold] = probe(x[folds == fold]).softmax(1)
    return probabilities.numpy()


def average_precision(ranking: Tensor, wanted: Tensor) -> float:
    is_hit = torch.isin(ranking, wanted)
    precisions = is_hit.cumsum(0) / torch.arange(1, len(ranking) + 1)
    return float(precisions[is_hit].sum() / len(wanted))


def works_on(samples: int, device: torch.device) -> dict[str, partial]:
    y = torch.arange(samples) % 10
    x = synthetic_source(10, 960)(y).to(device)
    head = SpikedQDAHead(960, 10, blocks=LAYER_WIDTHS[960])
    return {
        "fit": partial(head.fit, x, y),
        "cross_validate": partial(cross_validate, head, x, y),
        "fit without blocks": partial(SpikedQDAHead(960, 10).fit, x, y),
    }


def costs(samples: int, device: torch.device) -> dict[str, float]:
    times = median_seconds(works_on(samples, device), device, patience=3)
    peaks = {name: in_fresh_process(peak_of, name, samples, device) for name in ("fit", "cross_validate")}
    return {
        "cross_validate's time": times["cross_validate"] / times["fit"],
        "its memory": peaks["cross_validate"] / peaks["fit"],
        "a fit without blocks": times["fit without blocks"] / times["fit"],
    }


def peak_of(name: str, samples: int, device: torch.device) -> float:
    """It includes the samples, which a user has to hold too."""
    with threads(1), PeakMemory(device) as peak:
        works_on(samples, device)[name]()
    return peak.mebibytes


if __name__ == "__main__":
    main()
