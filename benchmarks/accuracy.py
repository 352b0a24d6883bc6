"""Accuracy beside live peers, on a folder of .npz files that hold embeddings `x` and labels `y`."""

from itertools import chain
from pathlib import Path

import pandas as pd
import torch

from torchspikeqda import SpikedQDAHead

from .common import (
    LARGE_FILE_SAMPLES,
    Task,
    argument_parser,
    embedding_files,
    large_task,
    load_task,
    measure,
    show,
    threads,
)
from .peers import PEERS, PENALTIES, balanced_logistic, fitted, probability_loss, probe_for, silence_peers

PARTS = ("balanced", "rank-0", "one-shot", "long-tail", "budget")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--shots", type=int, nargs="+", default=[5, 10, 50, 400], help="training samples per class"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    if min(options.shots) < 5:
        parser.error("--shots must be at least 5, for the logistic regression's five folds")
    silence_peers()
    paths = embedding_files(options.folder, large=False)
    most = max(options.shots)
    large = embedding_files(options.folder, large=True)
    if not large and not any(load_task(path, min(options.shots)) for path in paths):
        parser.error("no file has enough samples in every class for these --shots and ten test samples")
    with threads(1):
        if "balanced" in options.parts:
            tasks = (load_task(path, shots) for path in paths for shots in options.shots)
            tasks = chain(tasks, map(large_task, large))
            summarize(pd.DataFrame({task.name: balanced(task, options.device) for task in tasks if task}).T)
        if "rank-0" in options.parts:
            tasks = (load_task(path, shots) for path in paths for shots in options.shots)
            tasks = filter(None, chain(tasks, map(large_task, large)))
            table = pd.DataFrame([without_spikes(task, options.device) for task in tasks])
            show("The head with rank=0, by samples per class", table.groupby("shots").mean())
        for shots in (1, 2) if "one-shot" in options.parts else ():
            tasks = (load_task(path, shots) for path in paths)
            rows = {task.name: untuned(task, options.device) for task in tasks if task}
            show_with_mean(f"Accuracy in per cent from {shots} of each class", rows)
        if "long-tail" in options.parts:
            tasks = (load_task(path, most, decay) for path in paths for decay in (0.6, 0.72))
            rows = {
                task.name: long_tail(task, options.device) for task in tasks if task and task.classes <= 10
            }
            show_with_mean("Long tails: accuracy in per cent", rows)
        if "budget" in options.parts:
            tasks = map(large_task, large) if large else (load_task(path, most) for path in paths)
            rows = {task.name: over_budget(task, options.device) for task in tasks if task}
            show_with_mean("Accuracy when the memory budget holds a share of the samples", rows)


def balanced(task: Task, device: torch.device) -> dict[str, float]:
    head = task.fitted_head(device)
    accuracy, loss = measure(head, task)
    row = {"head": accuracy}
    x, y, test_x = task.unit_arrays()
    test_y = task.test_y.numpy()
    for name, new in PEERS.items():
        peer = fitted(new(), x, y)
        row[name] = 100 * (peer.predict(test_x) == test_y).mean()
        if name == "logreg_cv":
            peer_loss = probability_loss(peer, test_x, test_y)
    print(f"{task.name}: head {accuracy:.2f}, logreg_cv {row['logreg_cv']:.2f}", flush=True)
    estimate = 100 * head.report().held_out_accuracy
    return row | {
        "head loss": loss,
        "logreg_cv loss": peer_loss,
        "estimate": estimate,
        "shots": shots_of(task),
    }


def shots_of(task: Task) -> float:
    """Infinite for a large task."""
    return len(task.y) / task.classes if len(task.y) < LARGE_FILE_SAMPLES else float("inf")


def without_spikes(task: Task, device: torch.device) -> dict[str, float]:
    whole = task.fitted_head(device)
    small = SpikedQDAHead(whole.in_features, task.classes, normalize=True, rank=0).fit(
        task.x.to(device), task.y
    )
    accuracy, _ = measure(whole, task)
    small_accuracy, _ = measure(small, task)
    whole_bytes, small_bytes = (sum(buffer.nbytes for buffer in head.buffers()) for head in (whole, small))
    return {
        "shots": shots_of(task),
        "head": accuracy,
        "rank=0": small_accuracy,
        "difference": accuracy - small_accuracy,
        "times smaller": whole_bytes / small_bytes,
    }


def summarize(table: pd.DataFrame) -> None:
    show_with_mean("Test accuracy in per cent, and log-loss", table.drop(columns="shots").T.to_dict())
    leads = table[list(PEERS)].rsub(table["head"], axis=0)
    summary = leads.agg(["mean", "min", "max"]).T.assign(**{"tasks won": (leads > 0).sum()})
    show(f"The head's lead in points over {len(table)} tasks", summary)
    sizes = table["shots"].replace(float("inf"), "large")
    show("Its mean lead by samples per class", leads.groupby(sizes).mean())
    error = table["estimate"] - table["head"]
    distance = error.abs().groupby(sizes)
    errors = {"mean": error.groupby(sizes).mean(), "mean size": distance.mean(), "worst": distance.max()}
    show("The report's held-out accuracy minus test accuracy, by samples per class", pd.DataFrame(errors))


def untuned(task: Task, device: torch.device) -> dict[str, float]:
    x, y, test_x = task.unit_arrays()
    peer = 100 * probe_for(y).fit(x, y).score(test_x, task.test_y.numpy())
    accuracy = measure(task.fitted_head(device), task)[0]
    return {"head": accuracy, "logreg, C = 1": peer, "lead": accuracy - peer}


def long_tail(task: Task, device: torch.device) -> dict[str, float]:
    """The peer's smallest classes cannot fill folds, so it gets the one best penalty for the test samples."""
    x, y, test_x = task.unit_arrays()
    peer = max(
        balanced_logistic(penalty).fit(x, y).score(test_x, task.test_y.numpy()) for penalty in PENALTIES
    )
    accuracy = measure(task.fitted_head(device, "uniform"), task)[0]
    return {"head": accuracy, "balanced logreg, best penalty": 100 * peer, "lead": accuracy - 100 * peer}


def over_budget(task: Task, device: torch.device) -> dict[str, float]:
    row = {}
    for divisor in (1, 2, 4, 16, 64):
        head = task.new_head()
        statistics = head.new_statistics(memory_budget=task.x.nbytes // divisor)
        head.fit_statistics(statistics.update(task.x.to(device), task.y))
        row[f"1/{divisor}"], _ = measure(head, task)
    return row


def show_with_mean(title: str, rows: dict[str, dict[str, float]]) -> None:
    if rows:
        table = pd.DataFrame(rows).T
        table.loc["mean"] = table.mean()
        show(title, table)
    else:
        print(f"\nSkipped, as no file has enough samples for the largest --shots. {title}")


if __name__ == "__main__":
    main()
