"""Pickle an image classifier and its results, as release 0.5.0 does: python make_d559eed.py FOLDER."""

import sys
from pathlib import Path

import timm
import torch
from PIL import Image

from torchspikeqda.vision import ImageClassifier

torch.manual_seed(0)
y = torch.arange(30) % 3
pixels = (torch.rand(30, 3, 20, 30) * (230 + 25 * torch.eye(3)[y, :, None, None])).byte()
pictures = [Image.fromarray(one.permute(1, 2, 0).numpy()) for one in pixels]
backbone = timm.create_model("test_resnet", channels=(8, 8, 8, 8), stem_width=4)
model = ImageClassifier.from_files(pictures, y.tolist(), backbone=backbone, image_size=32)
saved = {
    "model": model,
    "text": str(model.evaluation),  # Printing fills the evaluation's caches, which are pickled too.
    "prediction": model.predict(pictures[0])[0],
    "pixels": pixels[:4].clone(),
    "logits": model(pixels[:4]),
}
torch.save(saved, Path(sys.argv[1]) / "vision_pickle.pt")
