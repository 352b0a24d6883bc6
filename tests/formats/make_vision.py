"""Write an image classifier with two tiny backbones, and its samples: python make_vision.py FOLDER."""

import sys
from pathlib import Path

import timm
import torch
import transformers
from PIL import Image

from torchspikeqda._vision.model_file import FORMAT_VERSION
from torchspikeqda.vision import ImageClassifier

torch.manual_seed(0)
folder = Path(sys.argv[1])
y = torch.arange(30) % 3
pixels = (torch.rand(30, 3, 20, 30) * (230 + 25 * torch.eye(3)[y, :, None, None])).byte()
pictures = [Image.fromarray(one.permute(1, 2, 0).numpy()) for one in pixels]
sizes = {"hidden_size": 8, "num_hidden_layers": 4, "num_attention_heads": 1, "intermediate_size": 8}
backbones = [
    timm.create_model("test_resnet", channels=(8, 8, 8, 8), stem_width=4),
    transformers.ViTModel(transformers.ViTConfig(**sizes, image_size=32, patch_size=8)),
]
labels = [["red", "grün", "blue"][label] for label in y]
model = ImageClassifier.from_files(
    pictures, labels, groups=torch.arange(30) // 2, backbone=backbones, image_size=(32, 48), views=3
)
model.save(folder / f"vision_{FORMAT_VERSION}.safetensors", samples=True)
results = {
    "pixels": pixels[:4].clone(),
    "logits": model(pixels[:4]),
    "novelty": [one.novelty for one in model.predict(pictures[:4])],
    "accuracy": model.evaluation.accuracy,
}
torch.save(results, folder / f"vision_{FORMAT_VERSION}_results.pt")
