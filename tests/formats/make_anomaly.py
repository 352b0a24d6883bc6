"""Write the files of the anomaly head: python make_anomaly.py FOLDER."""

import sys
from pathlib import Path

import torch

from torchspikeqda import SpikedAnomalyHead

torch.manual_seed(0)
folder = Path(sys.argv[1])
scales = torch.tensor([5.0, 1, 1, 1])[:, None, None]
maps = torch.randn(12, 4, 4, 5) * scales
new = torch.randn(5, 4, 4, 5) * scales * torch.linspace(0.8, 1.6, 5)[:, None, None, None]
head = SpikedAnomalyHead(4)
statistics = head.new_statistics().update(maps)
head.fit_statistics(statistics).save(folder / "version_3_anomaly.safetensors")
saved = {
    "head": head,
    "statistics": statistics,
    "x": new,
    "distances": head(new),
    "novelty": head.novelty(new),
}
torch.save(saved, folder / "version_3_anomaly.pt")
