"""Write the installed release's files: python make.py FOLDER. Commit ff6df16 made those of format 1."""

import pickle
import sys
from dataclasses import asdict
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchspikeqda
from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import SpikedQDAClassifier, SpikedQDAProbe

VERSION = int(SpikedQDAHead(2, 2).state_dict()["format_version"])


def rows(classes, each, features=12, spikes=2):
    y = torch.arange(classes * each) % classes
    along = torch.randn(len(y), 1, spikes) @ torch.randn(classes, spikes, features)[y]
    return torch.randn(classes, features)[y] + 2 * along[:, 0] + torch.randn(len(y), features), y


def entry(x, y, classes, **options):
    head = SpikedQDAHead(x.shape[1], classes, **options).fit(x, y)
    results = {"x": x[:8].clone(), "logits": head(x[:8]), "report": asdict(head.report())}
    if VERSION > 1 and len(y) > classes:
        results["novelty"] = head.novelty(x[:8])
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
groups = [torch.arange(90) // 2] if VERSION > 1 else []
statistics = SpikedQDAHead(12, 3).new_statistics(memory_budget=2000).update(x, y, *groups)
unfitted = dict(SpikedQDAHead(12, 3).state_dict())
states = {"heads": heads, "unfitted": unfitted, "statistics": statistics.state_dict(), "x": x, "y": y}

loader = DataLoader(TensorDataset(x, y), batch_size=30)
model = SpikedQDAClassifier(nn.Linear(12, 12), SpikedQDAHead(12, 3, rank=3, priors="uniform"))
probe = SpikedQDAProbe(SpikedQDAHead(12, 3, normalize=True), loader, loader)
trainer = lightning.Trainer(max_epochs=1, callbacks=[probe], logger=False, enable_checkpointing=False)
trainer.fit(model, loader, loader)
trainer.save_checkpoint(folder / f"version_{VERSION}_trainer.ckpt")
states |= {"logits": model(x).detach(), "probe logits": probe.head(model.backbone(x)).detach()}
torch.save(states | {"report": asdict(model.head.report())}, folder / f"version_{VERSION}_states.pt")
torch.save(model, folder / f"version_{VERSION}_model.pt")
others = {"statistics": statistics, "report": model.head.report(), "unfitted": SpikedQDAHead(12, 3)}
if VERSION > 1:
    from torchspikeqda.sklearn import SpikedQDA

    maps = torchspikeqda.SpikedQDAHead2d(12, 3, ignore_index=255).fit(x[..., None, None], y[:, None, None])
    estimator = SpikedQDA().fit(x.numpy(), y.numpy())
    others |= {"maps": maps, "maps logits": maps(x[..., None, None]).flatten(1)}
    pair = estimator, estimator.predict_proba(x.numpy())
    (folder / f"version_{VERSION}_estimator.pickle").write_bytes(pickle.dumps(pair))
(folder / f"version_{VERSION}_objects.pickle").write_bytes(pickle.dumps(others | {"probe": probe}))
if VERSION > 2:
    names, weights, units = ["a", "b", "c"], torch.rand(90) + 0.5, torch.logspace(-2, 2, 12)
    soft, pool = (3 * torch.eye(3)[y]).softmax(1), x[:60] + 0.3 * torch.randn(60, 12)
    scaled = SpikedQDAHead(12, 3, class_names=names).fit(
        x * units, y, sample_weight=weights, unlabeled=pool * units
    )
    tags = torchspikeqda.SpikedQDAMultilabelHead(12, 3, class_names=names).fit(x, soft > 0.5)
    scaled.save(folder / f"version_{VERSION}_head.safetensors")
    tags.save(folder / f"version_{VERSION}_multilabel.safetensors")
    features = torchspikeqda.MultiLayerFeatures(nn.Sequential(*(nn.Linear(12, 12) for _ in range(4))), x)
    statistics = {
        "weighted": scaled.new_statistics(memory_budget=2000).update(x, soft, sample_weight=weights),
        "pool": scaled.new_statistics().update(x, y).update_unlabeled(pool),
        "tags": tags.new_statistics(memory_budget=2000).update(x, soft > 0.5),
    }
    with torch.no_grad():
        results = {
            "scaled": (x * units, scaled(x * units)),
            "tags": (x, tags(x)),
            "features": (x, features(x)),
        }
    newer = {
        "scaled": scaled,
        "tags": tags,
        "features": features,
        "results": results,
        "statistics": statistics,
    }
    newer["states"] = {name: one.state_dict() for name, one in statistics.items()}
    torch.save(newer, folder / f"version_{VERSION}_additions.pt")
