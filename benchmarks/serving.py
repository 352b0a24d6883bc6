"""The image classifier's speed beside the usual timm loop, and the commands' memory as a folder grows."""

import os
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import timm
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

from torchspikeqda.__main__ import main as command
from torchspikeqda.vision import ImageClassifier

from .common import argument_parser, median_seconds, show
from .memory import PeakMemory, in_fresh_process

BACKBONE = "resnet18.a1_in1k"
CLASSES = 4


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--photos", type=int, default=48, help="how many large ones; 8 times as many are small"
    )
    parser.add_argument("--width", type=int, default=4000, help="of a large photo, whose height is 3/4 of it")
    parser.add_argument(
        "--counts", type=int, nargs="*", default=[2000, 20_000], help="pictures, for the memory"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        if options.photos:
            folders = {
                "large photos": write_photos(root / "large", options.photos, options.width),
                "small files": write_photos(root / "small", 8 * options.photos, 160),
            }
            table = pd.DataFrame({name: speeds(folder, options.device) for name, folder in folders.items()}).T
            show(f"Labeling JPEG files on {torch.get_num_threads()} threads", table, ".1f")
        if options.counts:
            peaks = {
                count: command_peaks(write_photos(root / str(count), count, 32)) for count in options.counts
            }
            show("Peak memory in MiB, beyond the imports", pd.DataFrame(peaks).T, ".0f")


def write_photos(folder: Path, count: int, width: int) -> Path:
    """Smooth patches of color with a sensor's noise, which compress about as a photograph does."""
    random = np.random.default_rng(0)
    size = (width, width * 3 // 4)
    noise = random.integers(12, size=(size[1], size[0], 1), dtype=np.uint8)
    for number in range(count):
        label = number % CLASSES
        patches = Image.fromarray(random.integers(20, 200 + 10 * label, (30, 40, 3), np.uint8))
        path = folder / str(label) / f"{number}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.asarray(patches.resize(size, Image.Resampling.BILINEAR)) + noise).save(
            path, quality=90
        )
    return folder


def speeds(folder: Path, device: torch.device) -> dict[str, float]:
    """The timm loop counts with the better of two numbers of workers."""
    paths = sorted(folder.glob("*/*.jpg"))
    some = paths[:: max(len(paths) // 24, 1)]
    model = ImageClassifier.from_files(
        some, [path.parent.name for path in some], backbone=BACKBONE, device=device
    )
    backbone = timm.create_model(BACKBONE, pretrained=True).eval().to(device)
    cores = os.cpu_count() or 1
    works = {"predict": partial(model.predict, folder, progress=False)}
    for workers in {cores, max(cores // 2, 1)}:
        works[f"{workers} workers"] = partial(timm_loop, backbone, folder, workers, device)
    times = 1000 * median_seconds(works, device, patience=len(paths) / 40) / len(paths)
    peer = times.drop("predict").min()
    return {"predict, ms": times["predict"], "timm loop, ms": peer, "times as fast": peer / times["predict"]}


@torch.inference_mode()
def timm_loop(backbone: torch.nn.Module, folder: Path, workers: int, device: torch.device) -> None:
    config = timm.data.resolve_model_data_config(backbone) | {"input_size": (3, 128, 128)}
    loader = DataLoader(ImageFolder(folder, timm.data.create_transform(**config)), 16, num_workers=workers)
    for images, _ in loader:
        backbone(images.to(device)).softmax(1).cpu()


def command_peaks(folder: Path) -> dict[str, float]:
    """A small image size keeps this quick. It does not change the width of the features."""
    model = str(folder.with_suffix(".safetensors"))
    fit = ["fit", str(folder), "--output", model, "--image-size", "32", "--backbone", BACKBONE]
    peaks = {"fit": in_fresh_process(peak_of, fit)}
    peaks["predict"] = in_fresh_process(peak_of, ["predict", model, str(folder)])
    pictures = len(list(folder.glob("*/*.jpg")))
    new = write_photos(folder.with_suffix(".new"), 50, 40)
    peaks["update"] = in_fresh_process(peak_of, ["update", model, str(new)])
    return peaks | {"the features": pictures * ImageClassifier.load(model).features.out_features * 4 / 2**20}


def peak_of(arguments: list[str]) -> float:
    with (
        open(os.devnull, "w") as nowhere,
        redirect_stdout(nowhere),
        redirect_stderr(nowhere),
        PeakMemory() as peak,
    ):
        code = command(arguments)
    if code:
        raise RuntimeError(f"torchspikeqda {' '.join(arguments)} failed")
    return peak.mebibytes


if __name__ == "__main__":
    main()
