"""Arguments, tasks, timing and tables."""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchspikeqda import SpikedQDAHead

FEWEST_TEST_SAMPLES = 10
LARGE_FILE_SAMPLES = 20_000


class Task(NamedTuple):
    name: str
    x: Tensor
    y: Tensor
    test_x: Tensor
    test_y: Tensor

    @property
    def classes(self) -> int:
        return int(self.y.max()) + 1

    def new_head(self, priors: str | None = None) -> SpikedQDAHead:
        return SpikedQDAHead(self.x.shape[1], self.classes, normalize=True, priors=priors)

    def fitted_head(self, device: torch.device, priors: str | None = None) -> SpikedQDAHead:
        return self.new_head(priors).fit(self.x.to(device), self.y)

    def unit_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the peers see: training samples, their labels, and test samples, at unit length."""
        return F.normalize(self.x).numpy(), self.y.numpy(), F.normalize(self.test_x).numpy()


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default="cpu", help="where the head runs")
    return parser


def embedding_files(folder: Path, large: bool) -> list[Path]:
    """The folder's large .npz files or its others, without those of the EEG benchmark."""
    paths = [path for path in sorted(folder.glob("*.npz")) if not path.stem.startswith("eeg")]
    if not paths:
        raise SystemExit(f"{folder} holds no .npz file. Make one with examples/quickstart.py --save.")
    return [path for path in paths if (len(np.load(path)["y"]) >= LARGE_FILE_SAMPLES) == large]


def read_samples(path: Path) -> tuple[Tensor, Tensor]:
    """Embeddings, and labels numbered from 0."""
    with np.load(path) as data:
        return torch.tensor(data["x"]).float(), torch.tensor(np.unique(data["y"], return_inverse=True)[1])


def places_in_class(y: Tensor) -> Tensor:
    place = torch.empty_like(y)
    place[y.argsort(stable=True)] = torch.cat([torch.arange(count) for count in y.bincount()])
    return place


def large_task(path: Path) -> Task | None:
    """Train on five sixths of the samples."""
    return load_task(path, int(read_samples(path)[1].bincount().min()) * 5 // 6)


def load_task(path: Path, shots: int, decay: float = 1) -> Task | None:
    """Train on the first shots * decay^k rows of class k, and test on the rows after the first `shots`.

    None if that leaves too few test samples.
    """
    x, y = read_samples(path)
    if y.bincount().min() < shots + FEWEST_TEST_SAMPLES:
        return None
    place = places_in_class(y)
    train = place < (shots * decay ** y.double()).round().clamp(min=1)
    test = place >= shots
    name = f"{path.stem}/{shots}" + ("" if decay == 1 else f"/{decay}")
    return Task(name, x[train], y[train], x[test], y[test])


def measure(head: SpikedQDAHead, task: Task) -> tuple[float, float]:
    """Test accuracy in per cent, and log-loss."""
    logits = head(task.test_x.to(head.bulk.device)).cpu()
    accuracy = (logits.argmax(1) == task.test_y).double().mean()
    return 100 * accuracy.item(), F.cross_entropy(logits, task.test_y).item()


def synthetic_source(classes: int, features: int) -> Callable[[Tensor], Tensor]:
    """A function from labels to samples of overlapping classes, with white noise and two spikes each."""
    generator = torch.Generator().manual_seed(0)
    means = 3 * torch.randn(classes, features, generator=generator) / features**0.5
    loadings = 0.4 * torch.randn(256, features, generator=generator)

    def draw(labels: Tensor) -> Tensor:
        rows = torch.randn(len(labels), features, generator=generator).add_(means[labels])
        for spike in (labels, 7 * labels + 1):
            rows.addcmul_(torch.randn(len(labels), 1, generator=generator), loadings[spike % len(loadings)])
        return rows

    return draw


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        torch.set_num_threads(before)


def seconds(work: Callable[[], Any], device: torch.device) -> float:
    """The time of one call, including what it queued on an accelerator."""
    _wait(device)
    start = time.perf_counter()
    work()
    _wait(device)
    return time.perf_counter() - start


def median_seconds(works: dict[str, Callable[[], Any]], device: torch.device, patience: float) -> pd.Series:
    """Time the works in turn, so that drift hits all alike, each until it has used `patience` seconds."""
    times: dict[str, list[float]] = {name: [] for name in works}
    while pending := [name for name in works if sum(times[name]) < patience]:
        for name in pending:
            times[name].append(seconds(works[name], device))
    return pd.Series({name: np.median(values) for name, values in times.items()})


def show(title: str, table: pd.DataFrame, digits: str = ".2f") -> str:
    """Print a table as Markdown, and return the text."""
    body = table.astype(object).where(table.notna(), None).to_markdown(floatfmt=digits, missingval="")
    text = f"\n## {title}\n\n{body}\n"
    print(text, flush=True)
    return text


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
