"""Write models for tags, masks and anomalies: python -m tests.formats.make_tasks FOLDER."""

import sys
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image

from torchspikeqda._vision.model_file import FORMAT_VERSION
from torchspikeqda.vision import AnomalyDetector, ImageSegmenter, ImageTagger

from ..vision.pictures import tagged, texture, with_squares

torch.manual_seed(0)
folder = Path(sys.argv[1])
backbone = timm.create_model("test_resnet", channels=(8, 8, 8, 8), stem_width=4, act_layer="gelu")
options = {"backbone": backbone, "image_size": (32, 48)}
pictures, masks = zip(*map(with_squares, range(6)), strict=True)
colors = np.array([[0, 0, 0], [0, 200, 0], [255, 0, 0]], np.uint8)
models = {
    "tags": ImageTagger.from_files(*zip(*map(tagged, range(24)), strict=True), **options),
    "masks": ImageSegmenter.from_files(pictures, [colors[mask] for mask in masks], **options),
    "anomalies": AnomalyDetector.from_files(
        [Image.fromarray(texture(number)) for number in range(6)], **options
    ),
}
pixels = torch.tensor(np.array(with_squares(50)[0])).permute(2, 0, 1)[None]
results = {"pixels": pixels}
for name, model in models.items():
    model.save(folder / f"{name}_{FORMAT_VERSION}.safetensors", samples=name == "tags")
    results[name] = model(pixels)
picture = with_squares(50)[0]
results["thresholds"] = models["tags"].thresholds
results["mask"] = models["masks"].predict(picture)[0].mask
results["mean_iou"] = models["masks"].evaluation.mean_iou
results["novelty"] = models["anomalies"].predict(Image.fromarray(texture(50)))[0].novelty
torch.save(results, folder / f"tasks_{FORMAT_VERSION}_results.pt")
