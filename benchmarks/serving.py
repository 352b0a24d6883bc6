"""Labeling pictures in torch, in ONNX and in int8 beside the usual timm loop, and the commands' memory."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import timm
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

from torchspikeqda.__main__ import main as command
from torchspikeqda._onnx.predictor import OnnxPredictor
from torchspikeqda._tasks.running import results_of
from torchspikeqda.vision import ImageClassifier

from .common import argument_parser, median_seconds, show
from .memory import CPU, PeakMemory, in_fresh_process

BACKBONE = "resnet18.a1_in1k"
CLASSES = 4
MODEL_FILES = {"torch": "model.safetensors", "ONNX": "model.onnx", "ONNX, int8": "small.onnx"}
INTEGER_FLAGS = ("avx2", "avx512bw", "avx_vnni", "avx512_vnni", "amx_int8", "asimddp", "i8mm")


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
            models = write_models(folders["small files"], options.device)
            setting = f"on {torch.get_num_threads()} threads, with {integer_instructions()}"
            for name, folder in folders.items():
                show(f"Labeling {name} {setting}", speeds(models, folder, options.device), ".1f")
            picture = next(folders["small files"].glob("*/*.jpg"))
            costs = {name: one_picture(path, picture) for name, path in models.items()}
            show("One picture, from the command", pd.DataFrame(costs).T)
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


def integer_instructions() -> str:
    """Those of this CPU that decide how fast int8 is."""
    flags = Path("/proc/cpuinfo").read_text().split() if os.path.exists("/proc/cpuinfo") else []
    return ", ".join(flag for flag in INTEGER_FLAGS if flag in flags) or "unknown integer instructions"


def write_models(folder: Path, device: torch.device) -> dict[str, Path]:
    """One model in its three forms."""
    paths = {name: folder.with_name(file) for name, file in MODEL_FILES.items()}
    model = ImageClassifier.from_folder(folder, backbone=BACKBONE, device=device, progress=False)
    model.save(paths["torch"])
    model.export_onnx(paths["ONNX"])
    model.export_onnx(paths["ONNX, int8"], int8=folder)
    return paths


def speeds(models: dict[str, Path], folder: Path, device: torch.device) -> pd.DataFrame:
    """From files to results, with each model already open. The timm loop counts with its best workers."""
    paths = sorted(folder.glob("*/*.jpg"))
    works = {
        "torch": partial(ImageClassifier.load(models["torch"], device=device).predict, paths, progress=False)
    }
    for name in models.keys() - {"torch"}:
        works[name] = partial(run_through, OnnxPredictor(models[name], str(device)), paths)
    backbone = timm.create_model(BACKBONE, pretrained=True).eval().to(device)
    cores = os.cpu_count() or 1
    for workers in {cores, max(cores // 2, 1), 0}:
        works[f"{workers} workers"] = partial(timm_loop, backbone, folder, workers, device)
    times = 1000 * median_seconds(works, device, patience=len(paths) / 40) / len(paths)
    times = pd.concat([times[list(models)], pd.Series({"timm loop": times.drop(list(models)).min()})])
    return pd.DataFrame({"ms per picture": times, "times as fast": times["timm loop"] / times})


def run_through(predictor: OnnxPredictor, paths: list[Path]) -> list[object]:
    return [predictor.task.cells(result, top=1) for result in results_of(predictor, paths, progress=False)]


@torch.inference_mode()
def timm_loop(
    backbone: torch.nn.Module, folder: Path, workers: int, device: torch.device, batch_size: int = 16
) -> None:
    config = timm.data.resolve_model_data_config(backbone) | {"input_size": (3, 128, 128)}
    pictures = ImageFolder(folder, timm.data.create_transform(**config))
    for images, _ in DataLoader(pictures, batch_size, num_workers=workers, pin_memory=device.type == "cuda"):
        backbone(images.to(device, non_blocking=True)).softmax(1).cpu()


def one_picture(model: Path, picture: Path) -> dict[str, float]:
    """The median time of a new process, and its peak memory."""
    line = [sys.executable, "-m", "torchspikeqda", "predict", str(model), str(picture)]
    run = partial(subprocess.run, line, check=True, capture_output=True)
    spent = median_seconds({"seconds": run}, CPU, patience=3)["seconds"]
    peak = 0
    with psutil.Popen(line, stdout=subprocess.DEVNULL) as process, suppress(psutil.Error):
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.001)
    return {"seconds": spent, "peak MB": peak / 1e6, "the file's MB": model.stat().st_size / 1e6}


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
