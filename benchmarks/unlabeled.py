"""What unlabeled samples add, beside scikit-learn's semi-supervised estimators, and what they cost."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.semi_supervised import LabelSpreading, SelfTrainingClassifier

from torchspikeqda import SpikedQDAHead

from .common import (
    Task,
    argument_parser,
    embedding_files,
    measure,
    places_in_class,
    read_samples,
    seconds,
    show,
    synthetic_source,
    threads,
)
from .peers import logistic_cv, silence_peers

UNLABELED_SAMPLES = 3000


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shots", type=int, nargs="+", default=[1, 5, 20])
    parser.add_argument("--pools", type=int, nargs="*", default=[3000, 10_000, 100_000], help="sizes to time")
    options = parser.parse_args()
    silence_peers()
    with threads(1):
        paths = embedding_files(options.folder, large=False)
        results = {
            (shots, path.stem): accuracies(path, shots, options.device)
            for shots in options.shots
            for path in paths
        }
        table = pd.DataFrame(results).T
        gains = (table["head with unlabeled samples"] - table["head"]).groupby(level=0)
        show(
            "Mean test accuracy in per cent, by labels per class",
            table.groupby(level=0).mean().assign(gain=gains.mean(), worst=gains.min()),
            ".1f",
        )
        if options.pools:
            show(
                "Fit time by the number of unlabeled samples",
                pd.DataFrame({size: times(size, options.device) for size in options.pools}).T,
            )


def accuracies(path: Path, shots: int, device: torch.device) -> dict[str, float]:
    """Up to half of the other samples are unlabeled. Each peer's best setting on the test set counts."""
    x, y = read_samples(path)
    place = places_in_class(y) - shots
    sizes = y.bincount()
    spare = int(sizes.min()) - shots
    each = min(spare // 2, max(UNLABELED_SAMPLES // len(sizes), 35))
    is_labeled = place < 0
    is_tested = place >= each
    task = Task(path.stem, x[is_labeled], y[is_labeled], x[is_tested], y[is_tested])
    unlabeled = x[(place >= 0) & (place < each)]
    labeled, labels, test = task.unit_arrays()
    all_x = np.concatenate([labeled, F.normalize(unlabeled).numpy()])
    all_y = np.concatenate([labels, np.full(len(unlabeled), -1)])
    peers = {
        "SelfTrainingClassifier": [
            SelfTrainingClassifier(LogisticRegression(C=c), max_iter=5) for c in (10, 100, 1000)
        ],
        "LabelSpreading": [
            LabelSpreading("knn", n_neighbors=k, alpha=alpha) for k in (7, 20) for alpha in (0.2, 0.9)
        ],
    }
    self_trained = task.new_head().fit(task.x.to(device), task.y, unlabeled=unlabeled.to(device))
    results = {
        "head": measure(task.fitted_head(device), task)[0],
        "head with unlabeled samples": measure(self_trained, task)[0],
    }
    with np.errstate(invalid="ignore"):
        for name, settings in peers.items():
            scores = [one.fit(all_x, all_y).score(test, task.test_y.numpy()) for one in settings]
            results[name] = 100 * max(scores)
        return results


def times(size: int, device: torch.device) -> dict[str, float]:
    """Ten classes of 512 features with 5 labels each. The peer gets the labels of all the samples."""
    y = torch.arange(size + 50) % 10
    x = F.normalize(synthetic_source(10, 512)(y)).to(device)
    head = SpikedQDAHead(512, 10)
    own = seconds(lambda: head.fit(x[:50], y[:50], unlabeled=x[50:]), device)
    peer = np.nan
    if size <= UNLABELED_SAMPLES:
        peer = seconds(lambda: logistic_cv().fit(x[50:].cpu().numpy(), y[50:].numpy()), device)
    return {
        "head, s": own,
        "samples used": head.report().unlabeled_samples,
        "LogisticRegressionCV / head": peer / own,
    }


if __name__ == "__main__":
    main()
