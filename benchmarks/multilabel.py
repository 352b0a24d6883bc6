"""The multi-label head beside one logistic regression per label, and beside one head per label."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.multiclass import OneVsRestClassifier
from torch import Tensor

from torchspikeqda import SpikedQDAHead, SpikedQDAMultilabelHead

from .common import argument_parser, seconds, show, threads
from .peers import silence_peers

TIMED_HEADS = 10  # One head per label is timed on this many labels, as its time is their sum.


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path, help="of .npz files with x, and y [N, K] of 0 and 1")
    parser.add_argument("--samples", type=int, nargs="+", default=[200, 1400], help="to train on")
    parser.add_argument("--labels", type=int, nargs="*", default=[20, 50, 500], help="counts to time")
    options = parser.parse_args()
    silence_peers()
    with threads(1):
        paths = sorted(options.folder.glob("*.npz"))
        results = {
            f"{path.stem}/{count}": scores(path, count, options.device)
            for path in paths
            for count in options.samples
        }
        show("Macro average precision and micro F1, in per cent", pd.DataFrame(results).T, ".1f")
        if options.labels:
            show(
                "Fit time by labels",
                pd.DataFrame({count: times(count, options.device) for count in options.labels}).T,
            )


def scores(path: Path, count: int, device: torch.device) -> dict[str, float]:
    """On labels with two training positives or more. The probe's best C on the test samples counts."""
    with np.load(path) as data:
        x = F.normalize(torch.tensor(data["x"]).float())
        y = torch.tensor(data["y"]).long()
    y = y[:, (y[:count].sum(0) >= 2) & (y[count:].sum(0) > 0)]

    def measured(logits: Tensor | np.ndarray) -> tuple[float, float]:
        return 100 * average_precision_score(y[count:], logits), 100 * f1_score(
            y[count:], logits > 0, average="micro"
        )

    train = x[:count].to(device)
    test = x[count:].to(device)
    features = x.shape[1]
    tags = y[:count]
    head = SpikedQDAMultilabelHead(features, y.shape[1]).fit(train, tags)
    heads = [SpikedQDAHead(features, 2).fit(train, column) for column in tags.T]
    probes = [OneVsRestClassifier(LogisticRegression(C=c)) for c in (3, 10, 30, 100, 1000)]
    scores = [probe.fit(x[:count], tags.numpy()).decision_function(x[count:]) for probe in probes]
    results = {"head": measured(head(test).cpu()), "probe": max(map(measured, scores))}
    results["a head per label"] = measured(torch.cat([one(test).diff() for one in heads], 1).cpu())
    return {
        f"{name}, {metric}": pair[at]
        for at, metric in enumerate(("mAP", "F1"))
        for name, pair in results.items()
    }


def times(labels: int, device: torch.device) -> dict[str, float]:
    """On 4,000 synthetic samples of 384 features."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4000, 384, generator=generator)
    y = (
        x @ torch.randn(384, labels, generator=generator) / 20
        + torch.randn(4000, labels, generator=generator)
        > 2
    )
    x = x.to(device)
    some = y.T[:TIMED_HEADS]
    own = min(seconds(lambda: SpikedQDAMultilabelHead(384, labels).fit(x, y), device) for _ in range(2))
    each = seconds(lambda: [SpikedQDAHead(384, 2).fit(x, column) for column in some], device)
    return {"head, s": own, "a head per label / head": each * labels / len(some) / own}


if __name__ == "__main__":
    main()
