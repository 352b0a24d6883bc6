"""Time and memory as the job grows, up to a stream of ImageNet's size. Each job gets a fresh process."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch

from torchspikeqda import SpikedQDAHead

from .common import argument_parser, seconds, show, synthetic_source, threads
from .memory import PeakMemory, in_fresh_process
from .speed import wide_head

PARTS = ("tenfold", "forward", "stream", "merge")
# Rows, classes and features.
SIZES = {
    "base": (20_000, 50, 200),
    "samples x 10": (200_000, 50, 200),
    "classes x 10": (20_000, 500, 200),
    "features x 10": (20_000, 50, 2000),
}

MERGING_RANKS = 4
MERGING_BUDGET = 2**28


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--stream-rows", type=int, default=1_281_167)
    options = parser.parse_args()

    def alone(job: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
        return in_fresh_process(with_threads, options.threads, job, *arguments, options.device)

    if "tenfold" in options.parts:
        table = pd.DataFrame({name: alone(fit_cost, *size) for name, size in SIZES.items()}).T
        show("Cost of each job", table)
        show("Cost over the base job's", table / table.loc["base"])
    if "forward" in options.parts:
        table = pd.DataFrame({rows: alone(forward_scratch, rows) for rows in (2048, 20_480)}).T
        show("forward at 1,000 classes and 2,048 features", table.rename_axis("samples"))
    if "stream" in options.parts:
        table = pd.DataFrame({f"{options.stream_rows:,} samples": alone(stream, options.stream_rows)})
        show("One pass at 1,000 classes and 2,048 features", table)
    if "merge" in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(merge_memory, (folder,), nprocs=MERGING_RANKS)


def with_threads(count: int, job: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    with threads(count):
        return job(*arguments)


def source(classes: int, features: int) -> Callable[[int], tuple[torch.Tensor, torch.Tensor]]:
    """A function that draws a number of samples, and their labels."""
    rows_of = synthetic_source(classes, features)
    generator = torch.Generator().manual_seed(1)

    def draw(rows: int) -> tuple[torch.Tensor, torch.Tensor]:
        labels = torch.randint(classes, (rows,), generator=generator)
        return rows_of(labels), labels

    return draw


def fit_cost(rows: int, classes: int, features: int, device: torch.device) -> dict[str, float]:
    x, y = (part.to(device) for part in source(classes, features)(rows))
    head = SpikedQDAHead(features, classes).fit(x[: 20 * classes, :], torch.arange(20 * classes) % classes)
    with PeakMemory(device) as memory:
        first = seconds(lambda: head.fit(x, y), device)
    row = {"fit, s": min(first, seconds(lambda: head.fit(x, y), device)), "fit, MiB": memory.mebibytes}
    row["x.T @ x, s"] = min(seconds(lambda: x.T @ x, device) for _ in range(3))
    forward = min(seconds(lambda: head(x[:4096]), device) for _ in range(5))
    return row | {"forward of 4,096 samples, ms": 1000 * forward}


def forward_scratch(rows: int, device: torch.device) -> dict[str, float]:
    head = wide_head(1000, device)
    x = torch.randn(rows, 2048).to(device)
    with PeakMemory(device) as memory, torch.no_grad():
        logits = head(x)
    whole_product = rows * len(head.projection) * 4 / 2**20
    return {
        "peak, MiB": memory.mebibytes,
        "logits, MiB": logits.nbytes / 2**20,
        "one whole product, MiB": whole_product,
    }


def stream(rows: int, device: torch.device) -> dict[str, float]:
    """The peer is x.T @ x on the same batches. Neither is charged for drawing them."""
    draw = source(1000, 2048)
    updating = 0.0
    peer = 0.0
    with PeakMemory(device) as memory:
        head = SpikedQDAHead(2048, 1000)
        statistics = head.new_statistics()
        for start in range(0, rows, 4096):
            x, y = (part.to(device) for part in draw(min(4096, rows - start)))
            updating += seconds(lambda x=x, y=y: statistics.update(x, y), device)
            peer += seconds(lambda x=x: x.T @ x, device)
        solving = seconds(lambda: head.fit_statistics(statistics), device)
    x, y = draw(4096)
    is_right = head.predict(x).cpu() == y
    return {
        "updates, s": updating,
        "fit_statistics, s": solving,
        "x.T @ x, s": peer,
        "time over x.T @ x": (updating + solving) / peer,
        "peak above the start, GiB": memory.mebibytes / 1024,
        "test accuracy, per cent": 100 * is_right.double().mean().item(),
    }


def merge_memory(rank: int, folder: str) -> None:
    """What rank 0 takes, beside its own full statistics, from the start of the merge to that of the fit."""
    torch.set_num_threads(1)
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/rendezvous", rank=rank, world_size=MERGING_RANKS
    )
    head = SpikedQDAHead(512, 10)
    y = torch.arange(4096) % 10
    statistics = head.new_statistics(memory_budget=MERGING_BUDGET)
    torch.manual_seed(rank)
    for _ in range(MERGING_BUDGET // (len(y) * 512 * 4)):
        statistics.update(torch.randn(len(y), 512), y)
    stop = patch("torchspikeqda._fit.fit.preprocess", side_effect=ValueError("The merge is done."))
    with PeakMemory(torch.device("cpu")) as memory, stop, suppress(ValueError):
        head.fit_statistics(statistics, distributed=True)
    if rank == 0:
        show(
            "Rank 0's peak while merging",
            pd.DataFrame({"in budgets": [memory.mebibytes * 2**20 / MERGING_BUDGET]}),
        )
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main()
