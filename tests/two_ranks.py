"""Programs for two CPU ranks. Each rank saves what it ends with: python -m tests.two_ranks NAME FOLDER."""

import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import lightning
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DistributedSampler

from torchspikeqda import SpikedAnomalyHead, SpikedQDAHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from . import modules
from .modules import START_METHOD, Tuned, loader, on_ranks, trainer

# An odd number of rows makes the sampler pad. Rank 1's share of an unshuffled pass lacks class 2.
X, Y = modules.X[:95], modules.Y[:95].clone()
Y[1::2] = Y[1::2].clamp(max=1)
GROUPS = torch.arange(95) // 5  # Each lies on both ranks.
MAPS = X[:90].view(15, 2, 3, 12).permute(0, 3, 1, 2)  # normal samples for an anomaly head


class Saving(lightning.Callback):
    def __init__(self, folder, name, probe=None):
        self.folder, self.name, self.probe = folder, name, probe

    def on_train_start(self, trainer, model):
        self.sent = trainer.strategy.model.modules_buffers

    def on_train_end(self, trainer, model):
        self.metrics = dict(trainer.callback_metrics)

    def on_fit_end(self, trainer, model):
        result = {
            "head": (self.probe or model).head.state_dict(),
            "backbone": model.backbone.state_dict(),
            "metrics": self.metrics,
            "sent": self.sent,
            "seen": getattr(model, "seen", {}).get(trainer.current_epoch - 1),
        }
        torch.save(result, self.folder / f"{self.name}{trainer.global_rank}.pt")


def frozen(**options):
    return SpikedQDAClassifier(nn.Identity(), SpikedQDAHead(12, 3), **options)


def unshuffled():
    rank = dist.get_rank()
    return loader(X, Y, sampler=DistributedSampler(range(len(X)), 2, rank, shuffle=False))


def ddp(folder):
    on_ranks(2, ddp_rank, folder)


def ddp_rank(folder):
    def run(name, model, batches, *callbacks, probe=None):
        callbacks = [*callbacks, Saving(folder, name, probe)]
        trainer(strategy="ddp", devices=2, callbacks=callbacks).fit(model, batches, loader(X, Y))

    run("padded", frozen(), loader(X, Y))
    run("missing class", frozen(), unshuffled())
    run("clean pass", Tuned(), loader(X, Y), RefitHead(dataloader=loader(X, Y, shuffle=True)))
    run("learning", Tuned(), loader(), RefitHead())
    probe = SpikedQDAProbe(SpikedQDAHead(12, 3), loader(X, Y), loader(X[:51], Y[:51]))
    run("probe", Tuned(), loader(X, Y), RefitHead(), probe, probe=probe)
    averager = lightning.pytorch.callbacks.StochasticWeightAveraging(0.1, swa_epoch_start=1)
    run("averaged", Tuned(), loader(X, Y), averager, RefitHead(dataloader=loader(X, Y)))
    run("groups", frozen(unpack_batch=tuple), loader(X, Y, GROUPS))
    rank, settings = dist.get_rank(), {"strategy": "ddp", "devices": 2, "use_distributed_sampler": False}
    with noting(folder, "bad step", rank):
        trainer(**settings).fit(frozen(), spoiled(rank))
    with noting(folder, "bad validation", rank):
        trainer(**settings).fit(frozen(), loader(), spoiled(rank))


def spawn(folder):
    model = frozen()
    trainer(strategy="ddp_spawn", devices=2, callbacks=Saving(folder, "spawn")).fit(
        model, loader(X, Y), loader(X, Y)
    )
    torch.save({"head": model.head.state_dict()}, folder / "parent0.pt")


@contextmanager
def noting(folder, name, rank):
    """Save the text of the block's error and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except (RuntimeError, ValueError) as error:
            warnings.warn(f"Raised: {error}", stacklevel=1)
    (folder / f"{name}{rank}.txt").write_text("\n".join(str(one.message) for one in caught))


def spoiled(rank):
    return loader(X.index_fill(0, torch.tensor(30), torch.nan) if rank else X, Y)


def plain_rank(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    head = SpikedQDAHead(12, 3)
    torch.save({"head": head.fit_loader(unshuffled()).state_dict()}, folder / f"loader{rank}.pt")
    statistics = head.new_statistics().update(X[: 95 * rank], Y[: 95 * rank])
    for _ in range(2):
        head.fit_statistics(statistics, distributed=True)
    torch.save({"head": head.state_dict()}, folder / f"empty rank{rank}.pt")
    with noting(folder, "empty", rank):
        head.fit_statistics(head.new_statistics(), distributed=True)
    with noting(folder, "bad batch", rank):
        head.fit_loader(spoiled(rank), distributed=True)

    shard = loader(X[rank::2], Y[rank::2])
    weighed = SpikedQDAHead(12, 3, blocks=[4, 8]).fit_loader(shard, distributed=True)
    torch.save({"head": weighed.state_dict()}, folder / f"blocks{rank}.pt")
    torch.save({"head": head.fit_loader(shard, distributed=True).state_dict()}, folder / f"shards{rank}.pt")
    with noting(folder, "no sampler", rank):
        torch.save({"head": head.fit_loader(loader(X, Y)).state_dict()}, folder / f"whole{rank}.pt")

    detector = SpikedAnomalyHead(12).fit_loader(MAPS[rank::2].split(4), distributed=True)
    torch.save(detector.state_dict(), folder / f"anomalies{rank}.pt")

    model = nn.Sequential(nn.PReLU(init=1.0), SpikedQDAHead(12, 3))
    if rank == 0:
        with noting(folder, "alone", rank), patch("torchspikeqda._common.ranks._PATIENCE", 0.2):
            model[1].fit_loader(unshuffled())
        model[1].fit(X, Y)
    wrapped = DistributedDataParallel(model)
    wrapped(X).sum().backward()
    torch.save({"head": model[1].state_dict()}, folder / f"rank 0 alone{rank}.pt")
    model[1].fit_loader(unshuffled(), wrapped)
    torch.save({"head": model[1].state_dict(), "sent": wrapped.modules_buffers}, folder / f"wrapped{rank}.pt")
    dist.destroy_process_group()


def plain(folder):
    torch.multiprocessing.start_processes(plain_rank, (folder,), nprocs=2, start_method=START_METHOD)


if __name__ == "__main__":
    {"ddp": ddp, "spawn": spawn, "plain": plain}[sys.argv[1]](Path(sys.argv[2]))
