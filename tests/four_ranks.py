"""Programs for four CPU ranks. Each saves its results: python -m tests.four_ranks NAME FOLDER."""

import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import nn

from torchspikeqda import SpikedQDAHead, SpikedQDAMultilabelHead
from torchspikeqda._data.samples import Samples
from torchspikeqda.lightning import SpikedQDAClassifier

from .modules import START_METHOD, fitted_on, loader, on_ranks, trainer
from .planted import draw

X, Y = draw((300,) * 3, 12, separation=4)
X = X * torch.logspace(-2, 2, 12)
WEIGHTS, TAGS = 1 + torch.arange(900) % 3, torch.stack([Y == 0, X[:, 0] > 0], 1)
# Every fourth label is ignored, so one rank has none. Neither length divides by four, so the sampler pads.
VALIDATION = [(X[:50], Y[:50].masked_fill(torch.arange(50) % 4 == 1, -100)), (X[50:81], Y[50:81])]


def fits(share, distributed):
    """Heads on a share of the samples: weighted past the budget, with a pool, and multi-label."""
    heads = SpikedQDAHead(12, 3), SpikedQDAHead(12, 3), SpikedQDAMultilabelHead(12, 2)
    statistics = [
        heads[0]
        .new_statistics(memory_budget=X.nbytes // 5)
        .update(X[share], Y[share], sample_weight=WEIGHTS[share]),
        heads[1].new_statistics().update(X[:18][share], Y[:18][share]).update_unlabeled(X[18:][share]),
        heads[2].new_statistics().update(X[share], TAGS[share]),
    ]
    return [
        head.fit_statistics(one, distributed=distributed)(X)
        for head, one in zip(heads, statistics, strict=True)
    ]


def evaluated(**settings):
    run, model = trainer(**settings), SpikedQDAClassifier(nn.Identity(), fitted_on(X[100:130], Y[100:130]))
    loaders = [loader(*data, batch_size=5) for data in VALIDATION]
    return run.validate(model, loaders, verbose=False) + run.test(model, loaders[0], verbose=False)


def lightning_rank(folder):
    torch.save(evaluated(strategy="ddp", devices=4), folder / f"evaluated{dist.get_rank()}.pt")


def lightning_ranks(folder):
    on_ranks(4, lightning_rank, folder)


def plain_rank(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=4)
    head, errors = SpikedQDAHead(12, 3), []
    for owner, name, failing in (
        (torch, "empty", 0),
        (Samples, "merge", 0),
        (torch, "frombuffer", 2),
    ):
        statistics = head.new_statistics().update(X[rank::4], Y[rank::4])
        with ExitStack() as patches:
            if rank == failing:
                patches.enter_context(patch.object(owner, name, side_effect=MemoryError("out of memory")))
            try:
                head.fit_statistics(statistics, distributed=True)
            except RuntimeError as error:
                errors.append(str(error))
    # Under NCCL, object collectives would use a device that the script may never have set.
    with patch.object(dist.distributed_c10d, "_object_to_tensor", side_effect=AssertionError):
        torch.save({"errors": errors, "logits": fits(slice(rank, None, 4), True)}, folder / f"plain{rank}.pt")
    dist.destroy_process_group()


def plain(folder):
    torch.multiprocessing.start_processes(plain_rank, (folder,), nprocs=4, start_method=START_METHOD)


if __name__ == "__main__":
    {"lightning": lightning_ranks, "plain": plain}[sys.argv[1]](Path(sys.argv[2]))
