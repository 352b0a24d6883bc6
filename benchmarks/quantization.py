"""The ONNX file in int8 beside the one in float: accuracy, pictures flagged as novel, size and speed."""

import time
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from torchspikeqda._onnx.predictor import OnnxPredictor
from torchspikeqda._tasks.running import results_of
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
            rows[archive.stem] = compared(Path(folder), options.backbone)
    results = pd.DataFrame(rows).T
    results.loc["mean"] = results.mean()
    show("On the other pictures. Accuracy and novel are in per cent, and ms includes reading", results, ".1f")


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


def compared(folder: Path, backbone: str) -> dict[tuple[str, str], float]:
    model = ImageClassifier.from_folder(folder / "train", backbone=backbone, device="cpu", progress=False)
    model.save(folder / "model.safetensors", samples=True)
    model.export_onnx(folder / "float.onnx")
    model.export_onnx(folder / "int8.onnx", int8=folder / "train", progress=False)
    pictures = sorted(folder.glob("test/*/*"))
    figures = {kind: measured(folder / f"{kind}.onnx", pictures) for kind in ("float", "int8")}
    row = {(name, kind): figures[kind][name] for name in figures["float"] for kind in figures}
    return row | {("MB", "model"): (folder / "model.safetensors").stat().st_size / 1e6}


def measured(file: Path, pictures: list[Path]) -> dict[str, float]:
    predictor = OnnxPredictor(file, device="cpu")
    start = time.process_time()
    outputs = [result.outputs for result in results_of(predictor, pictures, progress=False)]
    seconds = time.process_time() - start
    labels = [predictor.task.class_names[one["probabilities"].argmax()] for one in outputs]
    is_right = [label == path.parent.name for label, path in zip(labels, pictures, strict=True)]
    return {
        "accuracy": 100 * float(np.mean(is_right)),
        "novel": 100 * float(np.mean([one["novelty"] > NOVEL for one in outputs])),
        "CPU ms": 1000 * seconds / len(pictures),
        "MB": file.stat().st_size / 1e6,
    }


if __name__ == "__main__":
    main()
