"""LightningModules as users write them."""

import inspect
import os
import sys

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda import SpikedQDAHead

from .planted import draw, fitted_once

X, Y = draw((32, 32, 32), 12, separation=4)
# The strictest loading of a checkpoint that this Lightning offers.
SAFELY = (
    {"weights_only": True} if "weights_only" in inspect.signature(lightning.Trainer.fit).parameters else {}
)


def loader(x=X, y=Y, *columns, **arguments):
    return DataLoader(TensorDataset(x, y, *columns), **{"batch_size": 24} | arguments)


def trainer(package=lightning, **arguments):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"accelerator": "cpu", "max_epochs": 2, "enable_checkpointing": False}
    return package.Trainer(**quiet | defaults | arguments)


def fitted_on(x, y):
    return fitted_once(x, y, classes=3, dtype=x.dtype)


class Steps:
    """A backbone that learns through the head. It notes what the head gets in each epoch."""

    def __init__(self):
        super().__init__()
        self.backbone, self.head = nn.Linear(12, 12), SpikedQDAHead(12, 3)
        self.seen = {}

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, batch_idx):
        embeddings = self.backbone(batch[0])
        self.seen.setdefault(self.current_epoch, []).append((embeddings.detach().clone(), batch[1]))
        return F.cross_entropy(self.head(embeddings), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", F.cross_entropy(self(batch[0]), batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)

    def expected_head(self):
        """A head fitted on the latest epoch's rows so far."""
        return fitted_on(*map(torch.cat, zip(*self.seen[max(self.seen)], strict=True)))


class Tuned(Steps, lightning.LightningModule):
    pass


class SelfSupervised(lightning.LightningModule):
    """Uses dropout, BatchNorm and random noise, so that any disturbance changes its weights."""

    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(12, 12), nn.BatchNorm1d(12), nn.Dropout(0.1))

    def training_step(self, batch, batch_idx):
        return F.mse_loss(self.backbone(batch[0] + torch.randn_like(batch[0])), batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


# A forked rank need not import torch and Lightning again. Only Linux forks them safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


def on_ranks(count, program, *arguments):
    """Run a Lightning program on each of several ranks, as `torchrun` would."""
    port = LightningEnvironment().main_port  # a free one
    torch.multiprocessing.start_processes(
        _as_rank, (port, program, arguments), nprocs=count, start_method=START_METHOD
    )


def _as_rank(rank, port, program, arguments):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_PORT=str(port))
    program(*arguments)
