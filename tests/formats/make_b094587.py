"""Write the files in b094587/, with that commit installed: python make_b094587.py FOLDER.

Run make.py and make_blocks.py on the same folder too. This script adds what they leave out: whole models with
pooled features, and the folder that examples/fit_folder.py writes.
"""

import pickle
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import lightning
import numpy as np
import timm
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchspikeqda
from torchspikeqda import MultiLayerFeatures, SpikedQDAHead, SpikedQDAHead2d
from torchspikeqda.lightning import SpikedQDAClassifier
from torchspikeqda.sklearn import SpikedQDA

torch.manual_seed(0)
folder = Path(sys.argv[1])
y = torch.arange(30) % 3
images = torch.randn(30, 3, 16, 16) + torch.eye(3)[y, :, None, None]
stages = [nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.ReLU()) for a, b in ((3, 4), (4, 6), (6, 8))]
features = MultiLayerFeatures(nn.Sequential(*stages).eval(), images[:1], pooling=["mean", "center"])
head = SpikedQDAHead(features.out_features, 3, class_names=["r", "g", "b"], blocks=features.blocks)
model = SpikedQDAClassifier(features, head)
trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
trainer.fit(model, DataLoader(TensorDataset(images, y), batch_size=10))
trainer.save_checkpoint(folder / "pooled.ckpt")
with torch.no_grad():
    x = features(images)
    maps = SpikedQDAHead2d(3, 3, ignore_index=255).fit(images, y[:, None, None].expand(-1, 16, 16))
    saved = {
        "state": nn.Sequential(features, head).state_dict(),
        "images": images[:4].clone(),
        "logits": head(x[:4]),
        "maps state": maps.state_dict(),
        "maps logits": maps(images[:4]),
    }
torch.save(saved, folder / "pooled_states.pt")
estimator = SpikedQDA(blocks=features.blocks).fit(x.numpy(), y.numpy())
pickled = estimator, x.numpy(), estimator.predict_proba(x.numpy())
(folder / "blocks_estimator.pickle").write_bytes(pickle.dumps(pickled))

examples = Path(torchspikeqda.__file__).parents[1] / "examples"
sys.path.insert(0, str(examples))
random = np.random.default_rng(0)
with tempfile.TemporaryDirectory() as pictures:
    for name, shade in (("dark", 60), ("light", 80)):
        Path(pictures, name).mkdir()
        for number in range(10):
            pixels = random.integers(20, shade + 10 * number, size=(9, 15, 3), dtype=np.uint8)
            Image.fromarray(pixels).resize((75, 45)).save(Path(pictures, name, f"{number}.png"))
    arguments = {"channels": (8, 8, 8, 8), "stem_width": 4, "num_classes": 0}
    tiny = timm.create_model("test_resnet", **arguments)
    tiny.pretrained_cfg |= {"source": "hf-hub", "hf_hub_id": "tiny"}
    output = folder / "example_folder"
    sys.argv = ["", pictures, "--image-size", "32", "--output", str(output)]
    with (
        patch("timm.create_model", return_value=tiny),
        patch("timm.models.load_model_config_from_hf", return_value=({}, "test_resnet", arguments)),
    ):
        runpy.run_path(str(examples / "fit_folder.py"), run_name="__main__")
    (output / "confusion.png").unlink()
    for name in ("dark", "light"):
        shutil.copy(Path(pictures, name, "4.png"), output / f"{name}.png")
sys.argv = ["", str(output), str(output), "--output", str(folder / "example_labels.csv")]
runpy.run_path(str(examples / "label_images.py"), run_name="__main__")
