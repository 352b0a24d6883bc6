"""Programs for two CPU ranks. Each rank saves what it ends with: python -m tests.two_ranks NAME FOLDER."""

import sys
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DistributedSampler

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from . import modules
from .modules import Tuned, loader, trainer

# An odd number of rows makes the sampler pad. Rank 1's share of an unshuffled pass lacks class 2.
X, Y = modules.X[:95], modules.Y[:95].clone()
Y[1::2] = Y[1::2].clamp(max=1)


class Saving(lightning.Callback):
    def __init__(self, folder, name, probe=None):
        self.folder, self.name, self.probe = folder, name, probe

    def on_train_end(self, trainer, model):
        result = {
            "head": (self.probe or model).head.state_dict(),
            "backbone": model.backbone.state_dict(),
            "metrics": dict(trainer.callback_metrics),
            "seen": getattr(model, "seen", {}).get(trainer.current_epoch - 1),
        }
        torch.save(result, self.folder / f"{self.name}{trainer.global_rank}.pt")


def frozen():
    return SpikedQDAClassifier(nn.Identity(), SpikedQDAHead(12, 3))


def unshuffled():
    rank = dist.get_rank()
    return loader(X, Y, sampler=DistributedSampler(range(len(X)), 2, rank, shuffle=False))


def ddp(folder):
    def run(name, model, batches, *callbacks, probe=None):
        callbacks = [*callbacks, Saving(folder, name, probe)]
        trainer(strategy="ddp", devices=2, callbacks=callbacks).fit(model, batches, loader(X, Y))

    run("padded", frozen(), loader(X, Y))
    run("missing class", frozen(), unshuffled())
    run("clean pass", Tuned(), loader(X, Y), RefitHead(dataloader=loader(X, Y, shuffle=True)))
    run("learning", Tuned(), loader(), RefitHead())
    probe = SpikedQDAProbe(SpikedQDAHead(12, 3), loader(X, Y), loader(X[:51], Y[:51]))
    run("probe", Tuned(), loader(X, Y), RefitHead(), probe, probe=probe)


def spawn(folder):
    model = frozen()
    trainer(strategy="ddp_spawn", devices=2, callbacks=Saving(folder, "spawn")).fit(
        model, loader(X, Y), loader(X, Y)
    )
    torch.save({"head": model.head.state_dict()}, folder / "parent0.pt")


def plain_rank(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    head = SpikedQDAHead(12, 3)
    torch.save({"head": head.fit_loader(unshuffled()).state_dict()}, folder / f"loader{rank}.pt")
    statistics = head.new_statistics().update(X[: 95 * rank], Y[: 95 * rank])
    for _ in range(2):
        head.fit_statistics(statistics, distributed=True)
    torch.save({"head": head.state_dict()}, folder / f"empty rank{rank}.pt")
    try:
        head.fit_statistics(head.new_statistics(), distributed=True)
    except ValueError as error:
        (folder / f"error{rank}.txt").write_text(str(error))
    dist.destroy_process_group()


def plain(folder):
    torch.multiprocessing.spawn(plain_rank, (folder,), nprocs=2)


if __name__ == "__main__":
    {"ddp": ddp, "spawn": spawn, "plain": plain}[sys.argv[1]](Path(sys.argv[2]))
