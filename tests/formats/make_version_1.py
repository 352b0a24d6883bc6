"""How the version_1_* files were made, with commit ff6df16 installed. Never run it on a later commit."""

import pickle
import sys
from dataclasses import asdict
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import SpikedQDAClassifier, SpikedQDAProbe


def rows(classes, each, features=12, spikes=2):
    y = torch.arange(classes * each) % classes
    along = torch.randn(len(y), 1, spikes) @ torch.randn(classes, spikes, features)[y]
    return torch.randn(classes, features)[y] + 2 * along[:, 0] + torch.randn(len(y), features), y


def entry(x, y, classes, **options):
    head = SpikedQDAHead(x.shape[1], classes, **options).fit(x, y)
    results = {"x": x[:8].clone(), "logits": head(x[:8]), "report": asdict(head.report())}
    return {"sizes": (x.shape[1], classes), "options": options, "state": dict(head.state_dict())} | results


torch.manual_seed(0)
folder = Path(sys.argv[1])
(x, y), two = rows(3, 30), rows(2, 40)
heads = {
    "blend": entry(x, y, 3, normalize=True),
    "two classes": entry(*two, 2),
    "offset": entry(x + 100, y, 3, priors=[1, 2, 3]),
    "plugin": entry(x, y, 3, rule="plugin", dtype=torch.float64),
    "fisher": entry(*two, 2, rule="fisher", rank=1),
    "no spikes": entry(x, y, 3, rank=0),
    "absent class": entry(x, y, 4),
    "one row a class": entry(x[:3], y[:3], 3),
    "many directions": entry(*rows(12, 150, 20, 11), 12),
}
statistics = SpikedQDAHead(12, 3).new_statistics(memory_budget=2000).update(x, y)
unfitted = dict(SpikedQDAHead(12, 3).state_dict())
states = {"heads": heads, "unfitted": unfitted, "statistics": statistics.state_dict(), "x": x, "y": y}

loader = DataLoader(TensorDataset(x, y), batch_size=30)
model = SpikedQDAClassifier(nn.Linear(12, 12), SpikedQDAHead(12, 3, rank=3, priors="uniform"))
probe = SpikedQDAProbe(SpikedQDAHead(12, 3, normalize=True), loader, loader)
trainer = lightning.Trainer(max_epochs=1, callbacks=[probe], logger=False, enable_checkpointing=False)
trainer.fit(model, loader, loader)
trainer.save_checkpoint(folder / "version_1_trainer.ckpt")
states |= {"logits": model(x).detach(), "probe logits": probe.head(model.backbone(x)).detach()}
torch.save(states | {"report": asdict(model.head.report())}, folder / "version_1_states.pt")
torch.save(model, folder / "version_1_model.pt")
others = {"statistics": statistics, "report": model.head.report(), "unfitted": SpikedQDAHead(12, 3)}
(folder / "version_1_objects.pickle").write_bytes(pickle.dumps(others | {"probe": probe}))
