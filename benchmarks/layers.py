"""From a folder of images: probes and the head, on the last layer and on several, beside fine-tuning."""

import copy
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import timm
import torch
import torch.nn.functional as F
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn
from torchvision.transforms import v2

from examples.folders import labeled_images
from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

from .common import FEWEST_TEST_SAMPLES, argument_parser, places_in_class, show, threads
from .peers import probe_for, silence_peers

HEAD = "head, several layers"
TUNED = "fine-tuning"
COLORS = {
    "probe, last layer": "black",
    "head, last layer": "C1",
    "probe, several layers": "0.6",
    HEAD: "C3",
    TUNED: "C0",
}
Result = tuple[float, float]  # test accuracy in per cent, and seconds to fit, the backbone's included


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path, help="with a subfolder per class")
    parser.add_argument("--backbone", default="hf-hub:timm/resnet18.a1_in1k")
    parser.add_argument("--image-size", type=int, default=128)
    parser.add_argument("--shots", type=int, nargs="+", default=[5, 10, 20], help="training images per class")
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument(
        "--rates", type=float, nargs="+", default=[3e-4, 1e-3, 3e-3], help="fine-tuning's best counts"
    )
    parser.add_argument("--output", type=Path, default=Path("results/layers.png"))
    options = parser.parse_args()
    silence_peers()
    backbone = timm.create_model(options.backbone, pretrained=True, num_classes=0).eval().to(options.device)
    config = timm.data.resolve_model_data_config(backbone)
    size = options.image_size
    steps = [v2.Resize(size), v2.CenterCrop(size), v2.PILToTensor(), v2.ToDtype(torch.float32, scale=True)]
    images = labeled_images(options.folder, v2.Compose([*steps, v2.Normalize(config["mean"], config["std"])]))
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    x = torch.stack([images[index][0] for index in order.tolist()]).to(options.device)
    y = torch.tensor(images.targets)[order]
    if y.bincount().min() < max(options.shots) + FEWEST_TEST_SAMPLES:
        parser.error(f"A class has too few images to train on {max(options.shots)}; lower --shots")
    place = places_in_class(y)
    results = {}
    with threads(1):
        for shots in options.shots:
            train = place < shots
            test = place >= max(options.shots)
            data = x[train], y[train], x[test], y[test]
            runs = {rate: fine_tuned(backbone, *data, rate, options.epochs) for rate in options.rates}
            print(f"{shots} per class, fine-tuning by learning rate: {runs}", flush=True)
            results[shots] = frozen(backbone, *data) | {
                TUNED: max(runs.values(), key=lambda run: (run[0], -run[1]))
            }
    accuracies, seconds = (pd.DataFrame(results).map(lambda pair, at=at: pair[at]).T for at in (0, 1))
    show("Test accuracy in per cent, by training images per class", accuracies, ".1f")
    show(
        "Total time over the head's on several layers",
        seconds.div(seconds[HEAD], axis=0).assign(seconds=seconds[HEAD]),
    )
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(accuracies, seconds).savefig(options.output, dpi=110)


@torch.no_grad()
def frozen(backbone: nn.Module, x: Tensor, y: Tensor, test_x: Tensor, test_y: Tensor) -> dict[str, Result]:
    """The probe on several layers counts standardized or not, whichever scores more on the test images."""
    results = {}
    models = {
        "last layer": lambda part: F.normalize(backbone(part)),
        "several layers": MultiLayerFeatures(backbone, x[:1]),
    }
    for name, model in models.items():
        test = outputs(model, test_x)
        start = time.perf_counter()
        train = outputs(model, x)
        passing = time.perf_counter() - start

        def measured(
            fit: Callable[..., Any], train: Any = train, test: Any = test, passing: float = passing
        ) -> Result:
            start = time.perf_counter()
            fitted = fit(train)
            seconds = passing + time.perf_counter() - start
            return accuracy(torch.as_tensor(fitted.predict(test)), test_y), seconds

        probes = [probe_for(y.numpy()), make_pipeline(StandardScaler(), probe_for(y.numpy()))][
            : 1 + (name != "last layer")
        ]
        results[f"probe, {name}"] = max(
            measured(lambda z, probe=probe: probe.fit(z, y.numpy()), train.cpu().numpy(), test.cpu().numpy())
            for probe in probes
        )
        results[f"head, {name}"] = measured(lambda z: SpikedQDAHead(z.shape[1], int(y.max()) + 1).fit(z, y))
    return results


def fine_tuned(
    backbone: nn.Module, x: Tensor, y: Tensor, test_x: Tensor, test_y: Tensor, rate: float, epochs: int
) -> Result:
    """Every weight, by AdamW with warm-up and cosine decay, label smoothing, random crops and flips."""
    torch.manual_seed(0)
    start = time.perf_counter()
    width = outputs(backbone, x[:1]).shape[1]
    model = nn.Sequential(copy.deepcopy(backbone), nn.Linear(width, int(y.max()) + 1)).to(x.device).train()
    augment = v2.Compose([v2.RandomResizedCrop(x.shape[2:], (0.6, 1)), v2.RandomHorizontalFlip()])
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    batches = max(len(x) // 25, 1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, epochs * batches, pct_start=0.15)
    for _ in range(epochs):
        for index in torch.randperm(len(x)).tensor_split(batches):
            optimizer.zero_grad()
            logits = model(torch.stack([augment(image) for image in x[index]]))
            F.cross_entropy(logits, y[index].to(x.device), label_smoothing=0.1).backward()
            optimizer.step()
            schedule.step()
    seconds = time.perf_counter() - start
    return accuracy(outputs(model.eval(), test_x).argmax(1), test_y), seconds


@torch.no_grad()
def outputs(model: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return torch.cat([model(part) for part in x.split(25)])


def accuracy(predicted: Tensor, y: Tensor) -> float:
    return round(100 * (predicted.cpu() == y).double().mean().item(), 2)


def draw(accuracies: pd.DataFrame, seconds: pd.DataFrame) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for name, color in COLORS.items():
        left.plot(
            accuracies[name],
            "o-",
            color=color,
            label=name,
            linewidth=2.5 if name == HEAD else 1.2,
            markersize=4,
        )
        right.plot(
            seconds[name].iloc[-1],
            accuracies[name].iloc[-1],
            "o",
            color=color,
            markersize=9 if name == HEAD else 6,
        )
    left.set(xlabel="training images per class", ylabel="test accuracy, %", xticks=accuracies.index)
    right.set(xscale="log", xlabel=f"total seconds, at {accuracies.index[-1]} images per class")
    right.xaxis.set_major_formatter("{x:g}")
    right.xaxis.set_minor_formatter("")
    for ax in (left, right):
        ax.grid(alpha=0.25)
    figure.legend(frameon=False, loc="outside right center")
    return figure


if __name__ == "__main__":
    main()
