"""How well `novelty` tells unfamiliar rows from familiar ones, beside four published scores.

A task fits on two thirds of a file's classes. The other classes are near, and a file of another data set
through the same backbone is far. Files are named SET_BACKBONE.npz.
"""

from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from sklearn.metrics import roc_auc_score
from torch import Tensor

from .common import Task, argument_parser, embedding_files, load_task, read_samples, show, threads

HEAD = "head.novelty"
KINDS = ("familiar", "unseen classes", "another data set")
_FEWEST_CLASSES = 6
_FAR_ROWS = 2000


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--shots", type=int, nargs="+", default=[10, 50, 400], help="training samples per class"
    )
    parser.add_argument("--output", type=Path, default=Path("results/novelty.png"))
    options = parser.parse_args()
    areas = []
    shares = []
    with threads(1), torch.no_grad():
        for task, parts in tasks(embedding_files(options.folder, large=False), options.shots):
            head = task.fitted_head(options.device)
            queries = torch.cat(parts)
            confidence = head(queries.to(options.device)).log_softmax(1).amax(1)
            scores = {HEAD: head.novelty(queries).cpu(), "largest probability": -confidence.cpu()}
            scores |= peer_scores(F.normalize(task.x), task.y, F.normalize(queries))
            split = {name: values.split([len(part) for part in parts]) for name, values in scores.items()}
            areas.append(pd.DataFrame({name: aurocs(*values) for name, values in split.items()}).T)
            shares.append(split[HEAD])
    if not areas:
        parser.error(f"no two files SET_BACKBONE.npz share a backbone and have {_FEWEST_CLASSES} classes")
    table = sum(areas) / len(areas)
    show(f"Mean AUROC in per cent over {len(areas)} tasks", table, ".1f")
    flagged = pd.DataFrame([[100 * (s > 0.95).double().mean().item() for s in one] for one in shares])
    show("Per cent flagged at 0.95", flagged.set_axis(KINDS, axis=1).agg(["mean", "min", "max"]), ".1f")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(table, shares).savefig(options.output, dpi=110)


def tasks(paths: list[Path], all_shots: list[int]) -> Iterator[tuple[Task, list[Tensor]]]:
    """Each task of known classes, with its samples of the three kinds."""
    for path in paths:
        subject, _, backbone = path.stem.rpartition("_")
        # CIFAR-10 and CIFAR-100 count as one data set.
        unlike = (p for p in paths if not p.stem.startswith(subject.rstrip("0123456789")))
        other = next((p for p in unlike if p.stem.endswith(f"_{backbone}")), None)
        for shots in all_shots if other else ():
            if (task := load_task(path, shots)) and task.classes >= _FEWEST_CLASSES:
                train, test = (labels < task.classes * 2 // 3 for labels in (task.y, task.test_y))
                parts = [task.test_x[test], task.test_x[~test], read_samples(other)[0][:_FAR_ROWS]]
                yield task._replace(x=task.x[train], y=task.y[train]), parts


def peer_scores(x: Tensor, y: Tensor, queries: Tensor) -> dict[str, Tensor]:
    """For samples of unit length. The covariances are shrunk as the head's are."""

    def squared_distances(centers: Tensor, residuals: Tensor) -> Tensor:
        scatter = residuals.T @ residuals
        ridge = scatter.trace() / len(x) * torch.eye(len(scatter))
        factor = torch.linalg.cholesky((scatter + ridge) / len(x))
        points = (torch.linalg.solve_triangular(factor, rows.T, upper=False).T for rows in (queries, centers))
        return torch.cdist(*points).amin(1) ** 2

    means = torch.stack([x[y == label].mean(0) for label in y.unique()])
    center = x.mean(0, keepdim=True)
    to_a_class = squared_distances(means, x - means[y])
    return {
        "Mahalanobis, unit samples": to_a_class,
        "relative Mahalanobis": to_a_class - squared_distances(center, x - center),
        "5th nearest neighbor": torch.cdist(queries, x).kthvalue(5).values,
    }


def aurocs(familiar: Tensor, *others: Tensor) -> dict[str, float]:
    joined = (torch.cat([familiar, other]) for other in others)
    areas = (100 * roc_auc_score(np.arange(len(scores)) >= len(familiar), scores) for scores in joined)
    return dict(zip(KINDS[1:], areas, strict=True))


def draw(table: pd.DataFrame, shares: list[tuple[Tensor, ...]]) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    thresholds = torch.linspace(0, 1, 201)[:-1]
    colors = dict(zip(KINDS, ("0.4", "C0", "C1"), strict=True))
    for kind, scores in zip(KINDS, zip(*shares, strict=True), strict=True):
        flagged = torch.stack([(one > thresholds[:, None]).double().mean(1) for one in scores]).mean(0)
        left.plot(thresholds, 100 * flagged, color=colors[kind], label=kind)
        if kind in table:
            right.plot(table[kind], table.index, "o", color=colors[kind])
    left.axvline(0.95, color="0.7", linestyle=":")
    left.set(xlabel=f"threshold on {HEAD}", ylabel="samples flagged, %")
    left.legend(frameon=False)
    right.set(xlabel="AUROC, %")
    right.invert_yaxis()
    right.grid(alpha=0.25)
    return figure


if __name__ == "__main__":
    main()
