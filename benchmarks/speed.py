"""Fit and forward times, as ratios to peers in the same run. The peers always run on the CPU."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from scipy.stats import gmean
from sklearn.linear_model import LogisticRegression
from torchvision.models import get_model, resnet50

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

from . import paper_data
from .common import (
    LARGE_FILE_SAMPLES,
    Task,
    argument_parser,
    load_task,
    median_seconds,
    show,
    synthetic_source,
    threads,
)
from .peers import PEERS, fast_probe, silence_peers
from .rqda import fit_with_search

TASKS = (
    *("cifar100_resnet18/50", "cifar10_resnet18/400", "cifar10_resnet50/50", "eurosat_resnet50/400"),
    *("cifar10-large_resnet18/2500", "cifar100-large_resnet18/250", "fashion-large_resnet18/2500"),
)
PARTS = ("fit", "forward", "paper", "resnet", "layers", "blocks")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", default=TASKS, metavar="FILE/SHOTS")
    parser.add_argument("--threads", type=int, nargs="+", default=[1])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    if slowing := [name for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if name in os.environ]:
        parser.error(f"{slowing} can slow the peers; run under: env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE")
    silence_peers()
    tasks = []
    for name, _, shots in (task.rpartition("/") for task in options.tasks):
        path = options.folder / f"{name}.npz"
        if not (path.exists() and shots.isdigit() and (task := load_task(path, int(shots)))):
            parser.error(
                f"{path} is missing or too small for {shots} samples per class; choose --tasks FILE/SHOTS"
            )
        tasks.append(task)
    for count in options.threads:
        with threads(count), torch.no_grad():
            # The cost of `forward` does not depend on the training samples.
            small = [task for task in tasks if len(task.x) < LARGE_FILE_SAMPLES] or tasks
            for part, measure, chosen in (("fit", fit_ratios, tasks), ("forward", forward_ratios, small)):
                if part in options.parts:
                    table = pd.DataFrame({task.name: measure(task, options.device) for task in chosen}).T
                    table.loc["geometric mean"] = gmean(table)
                    show(f"{part}, threads: {count}", table)
            if "paper" in options.parts:
                show(
                    f"The paper's rule, n = 1000 and p = 500, threads: {count}", paper_ratios(options.device)
                )
            if "resnet" in options.parts:
                show(f"Per cent of a ResNet-50's time, threads: {count}", resnet_shares(options.device))
            if "layers" in options.parts:
                show(
                    f"MultiLayerFeatures over its backbone, threads: {count}",
                    layer_ratios(options.device),
                    ".3f",
                )
            if "blocks" in options.parts:
                show(f"A fit with blocks=, threads: {count}", block_ratios(options.device))


def fit_ratios(task: Task, device: torch.device) -> dict[str, float]:
    x, y, _ = task.unit_arrays()
    peers = {"logreg_cv": PEERS["logreg_cv"], "one logreg": LogisticRegression} | {
        name: PEERS[name] for name in ("ranpac", "lda", "qda")
    }
    works = {name: lambda new=new: new().fit(x, y) for name, new in peers.items()}
    works = {"fast probe": lambda: fast_probe(torch.from_numpy(x), task.y)} | works
    task.fitted_head(device)
    times = median_seconds({"head": lambda: task.fitted_head(device)} | works, device, patience=5)
    return {"head, s": times["head"]} | {f"{name} / head": times[name] / times["head"] for name in works}


def forward_ratios(task: Task, device: torch.device) -> dict[str, float]:
    x, y, _ = task.unit_arrays()
    head = task.fitted_head(device)
    qda = PEERS["qda"]().fit(x, y)
    batch = task.test_x[torch.arange(1024) % len(task.test_x)]
    unit = F.normalize(batch).numpy()
    rows = batch.to(device)
    linear = torch.nn.Linear(head.in_features, head.num_classes, device=device)
    works = {"head": lambda: head(rows), "linear": lambda: linear(rows)}
    times = median_seconds(works, device, patience=2)
    peer = median_seconds({"qda": lambda: qda.predict_proba(unit)}, device, patience=3)["qda"]
    one = median_seconds({"head": lambda: head(rows[:1])}, device, patience=0.5)["head"]
    one_peer = median_seconds({"qda": lambda: qda.predict_proba(unit[:1])}, device, patience=0.5)["qda"]
    return {
        "1,024 samples, ms": 1000 * times["head"],
        "qda / head": peer / times["head"],
        "head / nn.Linear": times["head"] / times["linear"],
        "one sample, ms": 1000 * one,
        "one sample, qda / head": one_peer / one,
    }


def paper_ratios(device: torch.device) -> pd.DataFrame:
    x, y = paper_data.synthetic(np.random.default_rng(0), 1000, 0.5, 1)
    rows = torch.from_numpy(x).float().to(device)
    estimating = SpikedQDAHead(500, 2, rule="fisher")
    told = SpikedQDAHead(500, 2, rule="fisher", rank=3, noise_variance=1)
    works = {
        "R-QDA with its search": lambda: fit_with_search(x, y),
        "fisher": lambda: estimating.fit(rows, y),
        "fisher, rank and noise given": lambda: told.fit(rows, y),
    }
    times = median_seconds(works, device, patience=3)
    return pd.DataFrame({"s": times, "R-QDA / this": times.iloc[0] / times})


def resnet_shares(device: torch.device) -> pd.DataFrame:
    """The head's size, and its time over the backbone's at 224 pixels."""
    backbone = resnet50().eval().to(device, memory_format=torch.channels_last)
    table = {}
    backbone.fc = torch.nn.Identity()
    for classes in (10, 100, 1000):
        head = wide_head(classes, device)
        table[classes] = {"MiB": sum(buffer.nbytes for buffer in head.buffers()) / 2**20}
        for size in (1, 32):
            images = torch.randn(size, 3, 224, 224).to(device, memory_format=torch.channels_last)
            rows = backbone(images)
            works = {"backbone": lambda x=images: backbone(x), "head": lambda h=head, x=rows: h(x)}
            times = median_seconds(works, device, patience=2)
            table[classes][f"batch of {size}"] = 100 * times["head"] / times["backbone"]
    return pd.DataFrame(table).T.rename_axis("classes")


def layer_ratios(device: torch.device) -> pd.DataFrame:
    table: dict[str, dict[str, float]] = {}
    for name in ("resnet18", "resnet50", "vit_b_32"):
        backbone = get_model(name).eval().to(device)
        table[name] = {}
        for size in (1, 8):
            images = torch.randn(size, 3, 224, 224).to(device)
            works = {"backbone": partial(backbone, images)}
            for pooling in (["mean"], ["mean", "center"]):
                features = MultiLayerFeatures(backbone, images[:1], pooling=pooling)
                works[" and ".join(pooling)] = partial(features, images)
            times = median_seconds(works, device, patience=3 * size**0.5)
            for key, seconds in times.drop("backbone").items():
                table[name][f"{key}, batch of {size}"] = seconds / times["backbone"]
    return pd.DataFrame(table).T


def block_ratios(device: torch.device) -> pd.DataFrame:
    """Fits on 5,000 synthetic samples in ten classes, with the widths of ResNet-18's and a ViT's layers."""
    y = torch.arange(5000) % 10
    table = {}
    for blocks in ((64, 128, 256, 512), (64, 64, 128, 128, 256, 256, 512, 512), (384,) * 9):
        features = sum(blocks)
        x = synthetic_source(10, features)(y).to(device)
        works = {
            "without": partial(SpikedQDAHead(features, 10).fit, x, y),
            "with": partial(SpikedQDAHead(features, 10, blocks=blocks).fit, x, y),
        }
        times = median_seconds(works, device, patience=8)
        table[f"{len(blocks)} blocks, {features} features"] = {
            "s without": times["without"],
            "with / without": times["with"] / times["without"],
        }
    return pd.DataFrame(table).T


def wide_head(classes: int, device: torch.device) -> SpikedQDAHead:
    """A head on 2,048 features. Its size and speed do not depend on what it was fitted on."""
    y = torch.arange(max(classes, 100)) % classes
    return SpikedQDAHead(2048, classes, normalize=True).fit(torch.randn(len(y), 2048).to(device), y)


if __name__ == "__main__":
    main()
