"""From pixels or texts to accuracy: the head and probes, on several layers and the last, and fine-tuning."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import timm
import torch
import torch.nn.functional as F
import transformers
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

from .common import argument_parser, median_seconds, show, threads
from .finetuning import BATCH_SIZE, fine_tuned
from .image_sets import Split, image_sets, random_split, read_images
from .peers import probe_for, silence_peers

HEAD = "head, several layers"
PROBE = "probe, same features"
HEAD_LAST = "head, last layer"
PROBE_LAST = "probe, last layer"
TUNED = "fine-tuning"
STYLES = {PROBE_LAST: ("0.7", "o"), PROBE: ("0.25", "o"), TUNED: ("C0", "s"), HEAD: ("C3", "D")}
POOLING = ["mean", "center"]


class Embedded(NamedTuple):
    name: str
    x: Tensor
    y: Tensor
    blocks: tuple[int, ...]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path, help="with a zip file per image set")
    parser.add_argument("--texts", type=Path, nargs="*", default=[], help="CSV files with text and label")
    parser.add_argument("--backbone", default="hf-hub:timm/resnet18.a1_in1k")
    parser.add_argument(
        "--text-backbones",
        nargs="+",
        default=["distilbert/distilbert-base-uncased", "sentence-transformers/all-MiniLM-L6-v2"],
    )
    parser.add_argument("--image-size", type=int, default=128)
    parser.add_argument("--shots", type=int, nargs="+", default=[5, 20], help="training samples per class")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--finetuning", type=Path, help="the CSV file that benchmarks.finetuning wrote")
    parser.add_argument("--output", type=Path, default=Path("results/layers.png"))
    options = parser.parse_args()
    silence_peers()
    backbone = timm.create_model(options.backbone, pretrained=True, num_classes=0).eval().to(options.device)
    paths = image_sets(options.folder)
    most = max(options.shots)

    with threads(1):
        sets = (embedded_images(path, backbone, options.image_size, options.device) for path in paths)
        results = scores(sets, options.shots, options.splits)
        show_means("Images", results)
        largest = results[results["shots"] == most]
        tuned = pd.Series(dtype=float)
        if options.finetuning:
            runs = pd.read_csv(options.finetuning).query(f"shots == {most}")
            show("Fine-tuning by learning rate", runs.pivot_table("accuracy", "set", "rate"), ".1f")
            tuned = runs.groupby("set")["accuracy"].max()
            first = largest[largest["split"] == 0].set_index("set")[[HEAD]].assign(**{TUNED: tuned})
            first.loc["mean"] = first.mean()
            show("On the first split, which fine-tuning used", first, ".1f")
            epochs = int(runs["epochs"].max())
            images, labels = read_images(paths[0], options.image_size)
            train = random_split(labels, most, seed=0).train
            times = total_seconds(backbone, images[train].to(options.device), labels[train], epochs)
            show(
                f"Total time on {paths[0].stem}",
                pd.DataFrame({"s": times, "over the head's": times / times[HEAD]}),
            )
        options.output.parent.mkdir(parents=True, exist_ok=True)
        draw(largest, tuned, most).savefig(options.output, dpi=110)

        for name in options.text_backbones if options.texts else ():
            sets = (embedded_texts(path, name, options.device) for path in options.texts)
            show_means(f"Texts through {name}", scores(sets, options.shots, options.splits))


@torch.no_grad()
def embedded_images(path: Path, backbone: nn.Module, size: int, device: torch.device) -> Embedded:
    images, labels = read_images(path, size)
    features = MultiLayerFeatures(backbone, images[:1], pooling=POOLING)
    return Embedded(path.stem, outputs(features, images.to(device)), labels, features.blocks)


@torch.no_grad()
def embedded_texts(path: Path, name: str, device: torch.device) -> Embedded:
    table = pd.read_csv(path)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    backbone = transformers.AutoModel.from_pretrained(name).eval().to(device)
    tokenize = partial(tokenizer, padding=True, truncation=True, max_length=64, return_tensors="pt")
    texts = table["text"].tolist()
    batches = [tokenize(texts[start : start + BATCH_SIZE]) for start in range(0, len(texts), BATCH_SIZE)]
    features = MultiLayerFeatures(backbone, batches[0])
    x = torch.cat([features(batch.to(device)) for batch in batches])
    labels, _ = pd.factorize(table["label"])
    return Embedded(path.stem, x, torch.tensor(labels), features.blocks)


def scores(sets: Iterator[Embedded], shots: list[int], splits: int) -> pd.DataFrame:
    """A row for each set, number of samples and split."""
    rows = []
    for embedded in sets:
        for count in shots:
            for seed in range(splits):
                task = {"set": embedded.name, "shots": count, "split": seed}
                rows.append(task | accuracies(embedded, random_split(embedded.y, count, seed)))
    return pd.DataFrame(rows)


def accuracies(embedded: Embedded, split: Split) -> dict[str, float]:
    """In per cent. The probe on the same features counts standardized or not, whichever scores more."""
    y = embedded.y[split.train].numpy()
    last = embedded.x[:, -embedded.blocks[-1] :]

    def accuracy(model: Any, x: Tensor) -> float:
        predicted = model.fit(x[split.train], y).predict(x[split.test])
        is_right = torch.as_tensor(predicted).cpu() == embedded.y[split.test]
        return 100 * is_right.double().mean().item()

    classes = int(y.max()) + 1
    probes = [probe_for(y), make_pipeline(StandardScaler(), probe_for(y))]
    return {
        PROBE_LAST: accuracy(probe_for(y), last.cpu()),
        HEAD_LAST: accuracy(SpikedQDAHead(last.shape[1], classes), last),
        PROBE: max(accuracy(probe, embedded.x.cpu()) for probe in probes),
        HEAD: accuracy(SpikedQDAHead(sum(embedded.blocks), classes, blocks=embedded.blocks), embedded.x),
    }


def total_seconds(backbone: nn.Module, images: Tensor, labels: Tensor, epochs: int) -> pd.Series:
    """With the backbone's passes over the training images. Fine-tuning counts as so many times one epoch."""
    y = labels.numpy()
    classes = int(y.max()) + 1

    def several_layers() -> tuple[Tensor, tuple[int, ...]]:
        features = MultiLayerFeatures(backbone, images[:1], pooling=POOLING)
        return outputs(features, images), features.blocks

    def head() -> None:
        x, blocks = several_layers()
        SpikedQDAHead(x.shape[1], classes, blocks=blocks).fit(x, y)

    def last_layer() -> Tensor:
        return F.normalize(outputs(backbone, images))

    works = {
        PROBE_LAST: lambda: probe_for(y).fit(last_layer().cpu(), y),
        HEAD_LAST: lambda: SpikedQDAHead(backbone.num_features, classes).fit(last_layer(), y),
        PROBE: lambda: probe_for(y).fit(several_layers()[0].cpu(), y),
        HEAD: head,
        TUNED: partial(fine_tuned, backbone, images, labels, rate=1e-3, epochs=1),
    }
    for warm_up in works.values():
        warm_up()
    times = median_seconds(works, images.device, patience=10)
    times[TUNED] *= epochs
    return times


@torch.no_grad()
def outputs(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch) for batch in images.split(BATCH_SIZE)])


def with_mean_over_sets(results: pd.DataFrame) -> pd.api.typing.DataFrameGroupBy:
    """The splits of each set, and of the mean over the sets."""
    means = results.drop(columns="set").groupby("split", as_index=False).mean().assign(set="mean")
    return pd.concat([results, means]).drop(columns=["shots", "split"]).groupby("set", sort=False)


def show_means(title: str, results: pd.DataFrame) -> None:
    for shots, rows in results.groupby("shots"):
        sets = with_mean_over_sets(rows)
        cells = sets.mean().map("{:.1f}".format) + sets.sem().map(" ± {:.1f}".format)
        show(f"{title}, {shots} per class: test accuracy in per cent, and its standard error", cells)


def draw(results: pd.DataFrame, tuned: pd.Series, shots: int) -> plt.Figure:
    sets = with_mean_over_sets(results)
    means = sets.mean()
    means[TUNED] = pd.concat([tuned, pd.Series({"mean": tuned.mean()})])
    errors = sets.sem()
    figure, ax = plt.subplots(figsize=(9, 3.2), layout="constrained")
    places = np.arange(len(means))
    for number, (name, (color, marker)) in enumerate(STYLES.items()):
        label = f"{name}, one split" if name == TUNED else name
        shifted = places + 0.15 * (number - 1.5)
        ax.errorbar(shifted, means[name], errors.get(name), fmt=marker, color=color, label=label)
    ax.set_xticks(places, means.index)
    for place in places[1:]:
        ax.axvline(place - 0.5, color="0.85", linewidth=0.8)
    ax.set(ylabel="test accuracy, %", title=f"{shots} training images per class")
    ax.grid(axis="y", alpha=0.25)
    figure.legend(frameon=False, loc="outside right center", reverse=True)
    return figure


if __name__ == "__main__":
    main()
