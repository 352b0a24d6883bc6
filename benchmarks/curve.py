"""Plot accuracy against the training samples per class, for the head and its peers."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch

from .common import FEWEST_TEST_SAMPLES, Task, argument_parser, places_in_class, read_samples, show, threads
from .peers import PEERS, probe_for, silence_peers

SHOTS = (1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500)
HEAD = "SpikedQDAHead"
PROBE = "tuned linear probe"
OTHERS = {"RanPAC": "ranpac", "GDA": "gda", "nearest neighbours": "knn"}
COLORS = {HEAD: "C3", PROBE: "black", "RanPAC": "C0", "GDA": "C2", "nearest neighbours": "0.6"}
# Small training sets are drawn several times, up to this many samples per class in all.
_ROWS_IN_ALL = 500
_MOST_DRAWS = 10


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE.npz", help="the plot shows their mean")
    parser.add_argument("--shots", type=int, nargs="+", default=SHOTS, help="training samples per class")
    parser.add_argument("--output", type=Path, default=Path("results/accuracy.png"))
    options = parser.parse_args()
    silence_peers()
    most = max(options.shots)
    sets = {path.stem: read_samples(path) for path in options.files}
    if small := [name for name, (_, y) in sets.items() if y.bincount().min() < most + FEWEST_TEST_SAMPLES]:
        parser.error(f"{small} have too few samples to train on {most} a class; lower --shots")
    with threads(1):
        rows = [
            {"samples per class": shots} | accuracies(task, options.device)
            for name, (x, y) in sets.items()
            for shots in options.shots
            for task in draws(name, x, y, shots, most)
        ]
    table = pd.DataFrame(rows).groupby("samples per class").mean()
    show("Test accuracy in per cent", table)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(table).savefig(options.output, dpi=110)


def draws(name: str, x: torch.Tensor, y: torch.Tensor, shots: int, most: int) -> list[Task]:
    """Disjoint training sets from the first `most` samples of each class. All test on the other samples."""
    place = places_in_class(y)
    count = max(min(min(_ROWS_IN_ALL, most) // shots, _MOST_DRAWS), 1)
    masks = (place // shots == number for number in range(count))
    test = place >= most
    return [Task(name, x[train], y[train], x[test], y[test]) for train in masks]


def accuracies(task: Task, device: torch.device) -> dict[str, float]:
    x, y, test_x = task.unit_arrays()
    peers = {PROBE: probe_for(y)} | {label: PEERS[name]() for label, name in OTHERS.items()}
    answers = {HEAD: task.fitted_head(device).predict(task.test_x).cpu().numpy()}
    answers |= {label: peer.fit(x, y).predict(test_x) for label, peer in peers.items()}
    return {label: 100 * (answer == task.test_y.numpy()).mean() for label, answer in answers.items()}


def draw(table: pd.DataFrame) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    leads = table.sub(table[PROBE], axis=0)
    for ax, values, label in ((left, table, "test accuracy, %"), (right, leads, "points over the probe")):
        for name, color in COLORS.items():
            style = {"linewidth": 2.5, "zorder": 3, "marker": "o", "markersize": 4} if name == HEAD else {}
            ax.plot(values[name], color=color, label=name, **{"linewidth": 1.2} | style)
        ax.set(xscale="log", xlabel="training samples per class", ylabel=label)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.grid(alpha=0.25)
    reach = 1.3 * leads[HEAD].abs().max() + 0.5
    right.set_ylim(-reach, reach)
    left.legend(frameon=False)
    return figure


if __name__ == "__main__":
    main()
