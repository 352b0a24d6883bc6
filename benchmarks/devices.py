"""The fit, the forward pass and `predict` on a device, beside a linear probe and the usual timm loop.

It needs no data and downloads nothing: the pictures are generated, and the backbone has random weights.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
import timm
import torch
from torch import nn

from torchspikeqda import SpikedQDAHead
from torchspikeqda.vision import ImageClassifier

from .common import argument_parser, median_seconds, show, synthetic_source
from .peers import fast_probe
from .serving import timm_loop, write_photos


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--features", type=int, default=768)
    parser.add_argument("--classes", type=int, default=100)
    parser.add_argument("--pictures", type=int, default=2048)
    parser.add_argument("--backbone", default="resnet18")
    parser.add_argument("--patience", type=float, default=2, help="seconds to spend on each timing")
    options = parser.parse_args()
    device = options.device
    y = torch.arange(options.samples) % options.classes
    x = synthetic_source(options.classes, options.features)(y).to(device)
    y = y.to(device)
    head = SpikedQDAHead(options.features, options.classes, device=device)
    linear = nn.Linear(options.features, options.classes, device=device).requires_grad_(False)
    backbone = timm.create_model(options.backbone).eval()

    with tempfile.TemporaryDirectory() as temporary:
        folder = write_photos(Path(temporary), options.pictures, width=160)
        some = sorted(folder.glob("*/*.jpg"))[:: max(options.pictures // 32, 1)]
        labels = [path.parent.name for path in some]
        model = ImageClassifier.from_files(some, labels, backbone=backbone, device=device, progress=False)
        batch_size = model.features.pictures_at_once
        loop = partial(timm_loop, backbone.to(device), folder, os.cpu_count() or 1, device, batch_size)
        pairs = {
            "fit, beside a tuned probe": (partial(head.fit, x, y), partial(fast_probe, x, y)),
            "forward, beside nn.Linear": (partial(head, x), partial(linear, x)),
            "predict, beside the timm loop": (partial(model.predict, folder, progress=False), loop),
        }
        rows = {}
        for title, (ours, peer) in pairs.items():
            ours()  # The first call on a GPU loads its libraries.
            peer()
            rows[title] = 1000 * median_seconds({"ms": ours, "the peer, ms": peer}, device, options.patience)
    table = pd.DataFrame(rows).T
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    show(
        f"On {name}, with torch {torch.__version__}", table.assign(ratio=table["ms"] / table["the peer, ms"])
    )


if __name__ == "__main__":
    main()
