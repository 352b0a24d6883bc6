"""`AnomalyDetector` beside the nearest stored position, and PatchCore and PaDiM if anomalib is installed."""

import importlib.util
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from PIL import Image
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import Tensor

from torchspikeqda.vision import AnomalyDetector

from .common import argument_parser, show
from .image_sets import normalized

BATCH_SIZE = 4
Pictures = list[Image.Image]
Detect = Callable[[Pictures], tuple[Tensor, Tensor]]  # to scores [N], and heat [N, h, w]
Fit = Callable[[Pictures, torch.device], Detect]


class Parts(NamedTuple):
    training: Pictures
    good: Pictures
    bad: Pictures
    masks: Pictures  # of the bad ones, or none


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "folder", type=Path, help="of zip files with train/, test/good, test/bad and any masks/"
    )
    parser.add_argument("--training", type=int, default=16, help="how many good pictures")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="default: all that are installed")
    options = parser.parse_args()
    has_anomalib = importlib.util.find_spec("anomalib") is not None
    methods = options.methods or [
        name for name in METHODS if has_anomalib or name not in ("PatchCore", "PaDiM")
    ]
    rows = {}
    for path in sorted(options.folder.glob("*.zip")):
        parts = parts_in(path, options.training)
        for name in methods:
            rows[name, path.stem] = measured(METHODS[name], parts, options.device)
    table = pd.DataFrame(rows).T
    show("AUROC of pictures", table["AUROC"].unstack(), ".1f")
    show("Means over the sets", table.groupby(level=0).mean(), ".1f")


def parts_in(path: Path, training: int) -> Parts:
    with zipfile.ZipFile(path) as archive:

        def pictures(prefix: str) -> Pictures:
            names = sorted(name for name in archive.namelist() if name.startswith(prefix))
            return [Image.open(archive.open(name)).convert("RGB") for name in names]

        return Parts(
            pictures("train/")[:training], pictures("test/good"), pictures("test/bad"), pictures("masks/")
        )


@torch.no_grad()
def measured(fit: Fit, parts: Parts, device: torch.device) -> dict[str, float]:
    """The times are the process's, so they add up its threads. A fit includes loading its backbone."""
    start = time.process_time()
    detect = fit(parts.training, device)
    fitted = time.process_time()
    pictures = parts.good + parts.bad
    batches = [detect(pictures[place : place + BATCH_SIZE]) for place in range(0, len(pictures), BATCH_SIZE)]
    scores, heat = (torch.cat(part).cpu() for part in zip(*batches, strict=True))
    figures = {
        "AUROC": 100 * roc_auc_score([0] * len(parts.good) + [1] * len(parts.bad), scores),
        "fit, s": fitted - start,
        "ms per picture": 1000 * (time.process_time() - fitted) / len(pictures),
    }
    if parts.masks:
        defects = np.stack([np.asarray(mask)[..., 0] > 0 for mask in parts.masks])
        truth = np.concatenate([np.zeros((len(parts.good), *defects.shape[1:]), bool), defects])
        heat = F.interpolate(heat[:, None], truth.shape[1:], mode="bilinear")[:, 0]
        figures["average precision of pixels"] = 100 * average_precision_score(
            truth[:, ::2, ::2].ravel(), heat[:, ::2, ::2].flatten()
        )
    return figures


def as_batch(pictures: Pictures, side: int, device: torch.device) -> Tensor:
    pixels = np.stack([picture.resize((side, side), Image.Resampling.BICUBIC) for picture in pictures])
    return normalized(torch.from_numpy(pixels).permute(0, 3, 1, 2)).to(device)


def detector(training: Pictures, device: torch.device) -> Detect:
    model = AnomalyDetector.from_files(training, device=device, progress=False)

    def detect(pictures: Pictures) -> tuple[Tensor, Tensor]:
        found = model.predict(pictures, progress=False)
        return torch.tensor([one.score for one in found]), torch.stack([one.heat for one in found])

    return detect


def nearest_position(training: Pictures, device: torch.device) -> Detect:
    """After AnomalyDINO: the distance to the nearest of all the training positions in DINOv2's last layer."""
    from transformers import AutoModel

    backbone = AutoModel.from_pretrained("facebook/dinov2-small").eval().to(device)

    def positions(pictures: Pictures) -> Tensor:
        return F.normalize(backbone(as_batch(pictures, 252, device)).last_hidden_state[:, 1:], dim=2)

    stored = positions(training).flatten(0, 1)

    def detect(pictures: Pictures) -> tuple[Tensor, Tensor]:
        distances = 1 - (positions(pictures) @ stored.T).amax(2)
        return distances.topk(round(distances.shape[1] / 100)).values.mean(1), distances.unflatten(
            1, (18, 18)
        )

    return detect


def patchcore(training: Pictures, device: torch.device) -> Detect:
    from anomalib.models.image.patchcore.torch_model import PatchcoreModel

    model = PatchcoreModel(layers=["layer2", "layer3"], backbone="resnet50").to(device).train()
    model(as_batch(training, 256, device))
    model.subsample_embedding(sampling_ratio=0.1)
    return of_anomalib(model, device)


def padim(training: Pictures, device: torch.device) -> Detect:
    from anomalib.models.image.padim.torch_model import PadimModel

    model = PadimModel(backbone="resnet18").to(device).train()
    model(as_batch(training, 256, device))
    model.fit()
    return of_anomalib(model, device)


def of_anomalib(model: torch.nn.Module, device: torch.device) -> Detect:
    def detect(pictures: Pictures) -> tuple[Tensor, Tensor]:
        found = model.eval()(as_batch(pictures, 256, device))
        return found.pred_score.flatten(), found.anomaly_map[:, 0]

    return detect


METHODS: dict[str, Fit] = {
    "AnomalyDetector": detector,
    "nearest position": nearest_position,
    "PatchCore": patchcore,
    "PaDiM": padim,
}

if __name__ == "__main__":
    main()
