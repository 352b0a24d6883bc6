"""From a few images to masks: the head beside a probe and fine-tuning, and its cost on many large images."""

import copy
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import timm
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from torchspikeqda import Evaluation, MultiLayerMaps, SpikedQDAHead2d
from torchspikeqda.vision import ImageSegmenter

from .common import argument_parser, show, threads
from .image_sets import normalized
from .memory import PeakMemory, in_fresh_process

UNLABELED = 255
BATCH_SIZE = 4
Segmenter = Callable[[Tensor], Tensor]  # from images to logits at any resolution


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="with .npz files of images [N, H, W, 3] and masks"
    )
    parser.add_argument("--steps", type=int, default=200, help="of fine-tuning")
    parser.add_argument("--counts", type=int, nargs="*", default=[], help="images to stream, such as 50 200")
    parser.add_argument("--image-size", type=int, default=512, help="of those")
    options = parser.parse_args()
    for path in sorted(options.folder.glob("*.npz")) if options.folder else ():
        with threads(1):
            show(
                f"{path.stem}: every fifth image trains", compared(path, options.steps, options.device), ".1f"
            )
    if options.counts:
        costs = {
            count: in_fresh_process(streaming_cost, count, options.image_size) for count in options.counts
        }
        show(f"fit_loader on images of {options.image_size} pixels", pd.DataFrame(costs).T, ".1f")


def new_backbone() -> nn.Module:
    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()


def compared(path: Path, steps: int, device: torch.device) -> pd.DataFrame:
    with np.load(path) as data:
        images = normalized(torch.from_numpy(data["images"]).permute(0, 3, 1, 2)).to(device)
        masks = torch.from_numpy(data["masks"]).long().to(device)
    train = torch.arange(len(images)) % 5 == 0
    classes = int(masks[masks != UNLABELED].max()) + 1
    backbone = new_backbone().to(device)
    methods = {"head": fitted_heads, "probe": fitted_probes, "fine-tuning": partial(fine_tuned, steps=steps)}
    rows = {}
    for name, method in methods.items():
        start = time.process_time()
        segmenters = method(backbone, images[train], masks[train], classes)
        seconds = time.process_time() - start
        best = max(mean_iou(segmenter, images[~train], masks[~train]) for segmenter in segmenters)
        rows[name] = {"mean IoU, %": best, "seconds": seconds}
    rows["ImageSegmenter"] = from_pictures(path, device)
    table = pd.DataFrame(rows).T
    return table.assign(**{"over the head's": table["seconds"] / table["seconds"]["head"]})


def from_pictures(path: Path, device: torch.device) -> dict[str, float]:
    """The whole pipeline at its defaults. Its time includes its cross-validation."""
    with np.load(path) as data:
        pictures = list(map(Image.fromarray, data["images"]))
        masks = list(data["masks"])
    start = time.process_time()
    model = ImageSegmenter.from_files(
        pictures[::5], masks[::5], ignore_value=UNLABELED, device=device, progress=False
    )
    seconds = time.process_time() - start
    del pictures[::5], masks[::5]
    return {"mean IoU, %": 100 * model.evaluate(pictures, masks, progress=False).mean_iou, "seconds": seconds}


@torch.no_grad()
def mean_iou(segmenter: Segmenter, images: Tensor, masks: Tensor) -> float:
    logits = torch.cat([segmenter(batch) for batch in images.split(BATCH_SIZE)])
    probabilities = F.interpolate(logits, masks.shape[1:], mode="bilinear").softmax(1)
    result = Evaluation(probabilities.cpu(), masks.masked_fill(masks == UNLABELED, -100).cpu())
    return 100 * float(result.iou.nanmean())


@torch.no_grad()
def fitted_heads(backbone: nn.Module, images: Tensor, masks: Tensor, classes: int) -> list[Segmenter]:
    maps = MultiLayerMaps(backbone, images[:1])
    head = SpikedQDAHead2d(
        maps.out_features, classes, ignore_index=UNLABELED, blocks=maps.blocks, priors="tempered"
    )
    return [nn.Sequential(maps, head.fit(maps(images), masks))]


def fitted_probes(backbone: nn.Module, images: Tensor, masks: Tensor, classes: int) -> list[Segmenter]:
    """Logistic regression on the same maps, standardized, at three penalties and under two priors."""
    maps = MultiLayerMaps(backbone, images[:1])
    with torch.no_grad():
        x = maps(images)
    y = F.interpolate(masks[:, None].float(), x.shape[2:], mode="nearest-exact").long().flatten()
    x = x.movedim(1, -1).flatten(0, 2)[y != UNLABELED]
    y = y[y != UNLABELED]
    center = x.mean(0)
    spread = x.std(0).clamp(min=1e-6)
    x = (x - center) / spread
    log_frequencies = y.bincount(minlength=classes).clamp(min=1).log()

    def logits(images: Tensor, linear: nn.Linear, power: float) -> Tensor:
        standardized = (maps(images).movedim(1, -1) - center) / spread
        return (linear(standardized) + (power - 1) * log_frequencies).movedim(-1, 1)

    probes = [logistic_regression(x, y, classes, penalty) for penalty in (1e-3, 1e-2, 1e-1)]
    return [partial(logits, linear=linear, power=power) for linear in probes for power in (1, 0.7)]


def logistic_regression(x: Tensor, y: Tensor, classes: int, penalty: float) -> nn.Linear:
    linear = nn.Linear(x.shape[1], classes, device=x.device)
    optimizer = torch.optim.LBFGS(linear.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(linear(x), y) + penalty / 2 * linear.weight.square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    return linear


class Pyramid(nn.Module):
    """A ResNet whose four stages are added up from coarse to fine, with a small decoder on the sum."""

    def __init__(self, backbone: nn.Module, classes: int) -> None:
        super().__init__()
        self.backbone = copy.deepcopy(backbone)
        widths = [stage["num_chs"] for stage in backbone.feature_info[1:]]
        self.laterals = nn.ModuleList(nn.Conv2d(width, 32, 1) for width in widths)
        self.decoder = nn.Sequential(nn.Conv2d(32, 32, 3, padding=1), nn.ReLU(), nn.Conv2d(32, classes, 1))

    def forward(self, images: Tensor) -> Tensor:
        stages = self.backbone.forward_intermediates(images, indices=4, intermediates_only=True)
        total = self.laterals[-1](stages[-1])
        for lateral, stage in zip(self.laterals[-2::-1], stages[-2::-1], strict=True):
            total = lateral(stage) + F.interpolate(total, stage.shape[2:], mode="bilinear")
        return self.decoder(total)


def fine_tuned(
    backbone: nn.Module, images: Tensor, masks: Tensor, classes: int, steps: int
) -> list[Segmenter]:
    """AdamW with warm-up, cosine decay and flips."""
    torch.manual_seed(0)
    model = Pyramid(backbone, classes).to(images.device).train()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, steps, pct_start=0.15)
    for step in range(steps):
        index = torch.randperm(len(images))[:BATCH_SIZE]
        axes = [[], [-1], [-2], [-1, -2]][step % 4]
        logits = F.interpolate(model(images[index].flip(axes)), masks.shape[1:], mode="bilinear")
        optimizer.zero_grad()
        F.cross_entropy(logits, masks[index].flip(axes), ignore_index=UNLABELED).backward()
        optimizer.step()
        schedule.step()
    return [model.eval()]


def streaming_cost(count: int, size: int) -> dict[str, float]:
    """On generated images, under the default memory budget of 1,024 MiB."""
    maps = MultiLayerMaps(new_backbone(), torch.zeros(1, 3, 64, 64))
    head = SpikedQDAHead2d(maps.out_features, 3, blocks=maps.blocks)
    cost = {"one batch's maps, MiB": BATCH_SIZE * maps.out_features * (size / maps.stride) ** 2 * 4 / 2**20}

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for _ in range(count // BATCH_SIZE):
            masks = F.interpolate(torch.randn(BATCH_SIZE, 3, 8, 8), size, mode="bilinear").argmax(1)
            yield torch.randn(BATCH_SIZE, 3, size, size) + masks[:, None], masks
        cost["peak of the pass, MiB"] = peak.mebibytes
        cost["the pass, s"] = time.process_time() - start

    start = time.process_time()
    with threads(1), PeakMemory() as peak:
        head.fit_loader(batches(), maps, progress=False)
    return cost | {"peak, MiB": peak.mebibytes, "in all, s": time.process_time() - start}


if __name__ == "__main__":
    main()
