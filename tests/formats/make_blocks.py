"""Write the files with poolings and blocks, which release 0.4 added: python make_blocks.py FOLDER."""

import sys
from pathlib import Path

import torch
from torch import nn

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

torch.manual_seed(0)
folder = Path(sys.argv[1])
y = torch.arange(30) % 3
images = torch.randn(30, 3, 16, 16) + torch.eye(3)[y, :, None, None]
stages = [nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.ReLU()) for a, b in ((3, 4), (4, 6), (6, 8))]
backbone = nn.Sequential(*stages, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 5)).eval()
features = MultiLayerFeatures(backbone, images[:1], pooling=["mean", "center", "max", "std"])
with torch.no_grad():
    x = features(images)
head = SpikedQDAHead(features.out_features, 3, class_names=["r", "g", "b"], blocks=features.blocks).fit(x, y)
head.save(folder / "version_3_blocks.safetensors")
torch.save(head.state_dict(), folder / "version_3_blocks_state.pt")
saved = {"features": features, "head": head, "images": images[:4].clone(), "x": x, "y": y, "logits": head(x)}
torch.save(saved, folder / "version_3_blocks.pt")
