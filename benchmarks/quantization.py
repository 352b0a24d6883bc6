"""A classifier beside its ONNX file in int8: accuracy, pictures flagged as novel, and size."""

import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch

from torchspikeqda._onnx.predictor import OnnxPredictor
from torchspikeqda._tasks.running import Predictor, results_of
from torchspikeqda._vision.model import predictor_of
from torchspikeqda.vision import ImageClassifier

from .common import argument_parser, show
from .image_sets import image_sets

NOVEL = 0.95


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path, help="of zip files, each with a folder per class")
    parser.add_argument("--backbone", default="resnet18.a1_in1k")
    parser.add_argument("--shots", type=int, default=20, help="training pictures per class")
    options = parser.parse_args()
    rows = {}
    for archive in image_sets(options.folder):
        with TemporaryDirectory() as folder:
            unpack(archive, Path(folder), options.shots)
            rows[archive.stem] = compared(Path(folder), options.backbone, options.device)
    results = pd.DataFrame(rows).T
    results.loc["mean"] = results.mean()
    show("Accuracy and flagged pictures in per cent of the test pictures, and sizes", results, ".1f")


def unpack(archive: Path, folder: Path, shots: int) -> None:
    """Put the first pictures of each class into train/, and the others into test/."""
    counts: dict[str, int] = {}
    with zipfile.ZipFile(archive) as files:
        for name in sorted(name for name in files.namelist() if not name.endswith("/")):
            label = Path(name).parent.name
            counts[label] = counts.get(label, 0) + 1
            path = folder / ("train" if counts[label] <= shots else "test") / label / Path(name).name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(files.read(name))


def compared(folder: Path, backbone: str, device: torch.device) -> dict[str, float]:
    model = ImageClassifier.from_folder(folder / "train", backbone=backbone, device=device, progress=False)
    model_file = folder / "model.safetensors"
    int8_file = folder / "int8.onnx"
    model.save(model_file, samples=True)
    model.export_onnx(int8_file, int8=folder / "train", progress=False)
    pictures = sorted(folder.glob("test/*/*"))
    in_float = measured(predictor_of(model), pictures) | {"MB": model_file.stat().st_size / 1e6}
    in_int8 = measured(OnnxPredictor(int8_file, "cpu"), pictures) | {"MB": int8_file.stat().st_size / 1e6}
    figures = {"float": in_float, "int8": in_int8}
    return {f"{name}, {kind}": figures[kind][name] for name in in_float for kind in figures}


def measured(predictor: Predictor, pictures: list[Path]) -> dict[str, float]:
    outputs = [result.outputs for result in results_of(predictor, pictures, progress=False)]
    labels = [predictor.task.class_names[one["probabilities"].argmax()] for one in outputs]
    is_right = [label == path.parent.name for label, path in zip(labels, pictures, strict=True)]
    return {
        "accuracy": 100 * float(np.mean(is_right)),
        "novel": 100 * float(np.mean([one["novelty"] > NOVEL for one in outputs])),
    }


if __name__ == "__main__":
    main()
