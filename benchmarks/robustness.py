"""Accuracy, and the report's honesty, where samples come in groups or a few of them are outliers."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchspikeqda import SpikedQDAHead

from .common import Task, argument_parser, embedding_files, load_task, measure, show, threads

_VIEWS = 10
_RECORDINGS = 10
_REPEATS = 200


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shots", type=int, default=50, help="training samples per class")
    parser.add_argument("--eeg", type=Path, metavar="FILE.npz", help="samples `x` with `y` and `recording`")
    options = parser.parse_args()
    loaded = (load_task(path, options.shots) for path in embedding_files(options.folder, large=False))
    if not (tasks := [task for task in loaded if task]):
        parser.error("no file has enough samples in every class for these --shots and ten test samples")
    torch.manual_seed(0)
    with threads(1):
        for title, run in (("Noisy views of each sample", views), ("One sample in 100 times 100", outliers)):
            tables = [run(task._replace(x=task.x.to(options.device))) for task in tasks]
            show(f"{title}: the mean of {len(tasks)} tasks", sum(tables) / len(tables))
        if options.eeg:
            tables = [recordings(options.eeg, options.device) for _ in range(_REPEATS)]
            show(f"{_RECORDINGS} recordings a class: the mean of {_REPEATS} draws", sum(tables) / len(tables))


def outcomes(heads: dict[str, SpikedQDAHead], task: Task) -> pd.DataFrame:
    rows = {
        name: (*measure(head, task), 100 * head.report().held_out_accuracy) for name, head in heads.items()
    }
    return pd.DataFrame(rows, ["accuracy, %", "log-loss", "the report's accuracy, %"]).T


def views(task: Task) -> pd.DataFrame:
    """A view adds white noise of three tenths of the features' spread."""
    x = task.x.repeat(_VIEWS, 1)
    y = task.y.repeat(_VIEWS)
    groups = torch.arange(len(task.y)).repeat(_VIEWS)
    x += 0.3 * task.x.std(0) * torch.randn_like(x)
    heads = {
        "one view": task.new_head().fit(x[: len(task.y)], task.y),
        f"{_VIEWS} views": task.new_head().fit(x, y),
        f"{_VIEWS} views with groups": task.new_head().fit(x, y, groups),
    }
    return outcomes(heads, task)


def outliers(task: Task) -> pd.DataFrame:
    """Without `normalize`, which would undo the damage. A stream keeps a quarter of its samples."""
    wild = task.x.clone()
    heads = {}
    wild[: len(wild) // 100] *= 100
    for way, budget in (("", 2**30), (", streamed", task.x.nbytes // 4)):
        for name, x in (("clean", task.x), ("outliers", wild)):
            head = SpikedQDAHead(x.shape[1], task.classes)
            statistics = head.new_statistics(memory_budget=budget)
            for batch in zip(x.split(64), task.y.split(64), strict=True):
                statistics.update(*batch)
            heads[name + way] = head.fit_statistics(statistics)
    return outcomes(heads, task)


def recordings(path: Path, device: torch.device) -> pd.DataFrame:
    """Train on a few recordings of each class, and test on the others."""
    with np.load(path) as data:
        x = torch.from_numpy(data["x"]).float()
        y, groups = (torch.tensor(np.unique(data[key], return_inverse=True)[1]) for key in ("y", "recording"))
    ids = (groups[y == label].unique() for label in y.unique())
    train = torch.isin(groups, torch.cat([own[torch.randperm(len(own))[:_RECORDINGS]] for own in ids]))
    task = Task(path.stem, x[train].to(device), y[train], x[~train], y[~train])
    new_head = partial(SpikedQDAHead, x.shape[1], task.classes)
    heads = {"without groups": new_head().fit(task.x, task.y)}
    heads["with groups"] = new_head().fit(task.x, task.y, groups=groups[train])
    return outcomes(heads, task)


if __name__ == "__main__":
    main()
