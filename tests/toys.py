"""Overlapping classes and small modules, on which a head that is slightly wrong scores visibly worse."""

import warnings

import lightning
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda import SpikedQDAHead

from .planted import fitted_once

WIDTH, CLASSES = 24, 4


def rows(count, seed=0, width=WIDTH):
    """Classes that differ in their means and in one spike each."""
    means, spikes = torch.randn(2, CLASSES, width, generator=torch.Generator().manual_seed(99)) / width**0.5
    random = torch.Generator().manual_seed(seed)
    y = torch.arange(count) % CLASSES
    along = torch.randn(count, 1, generator=random)
    return 1.5 * means[y] + 3 * along * spikes[y] + torch.randn(count, width, generator=random), y


X, Y = rows(640)
TEST_X, TEST_Y = rows(4000, 1)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*(tensors or (X, Y))), 64, **options)


def new_head(**options):
    return SpikedQDAHead(WIDTH, CLASSES, **options)


def fitted(count=None):
    return fitted_once(X[:count], Y[:count], CLASSES)


def warnings_of(call):
    """The texts of the warnings that the package gives during a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [
        str(one.message)
        for one in caught
        if one.category is UserWarning and "site-packages" not in one.filename
    ]


def counts(head):
    return [entry.rows for entry in head.report().classes]


@torch.no_grad()
def score(model, x=TEST_X, y=TEST_Y):
    return (model(x).argmax(1) == y).double().mean().item()


@torch.no_grad()
def staleness(backbone, head, rule="blend"):
    """How far the head's probabilities lie from those of a head that is fitted on this backbone now."""
    fresh, x = fitted_once(backbone(X), Y, CLASSES, rule=rule), backbone(TEST_X[:200])
    return (head(x).softmax(1) - fresh(x).softmax(1)).abs().max().item()


class Drifting(lightning.LightningModule):
    """Its backbone keeps moving, so a head fitted on other weights is far off."""

    def __init__(self, rule="blend"):
        super().__init__()
        self.rule = rule
        self.backbone, self.head, self.evaluated = nn.Linear(WIDTH, WIDTH), new_head(rule=rule), []

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, _):
        self(batch[0])
        return (self.backbone.weight * torch.randn(WIDTH, WIDTH)).sum()

    def validation_step(self, batch, index):
        if index == 0 and not self.trainer.sanity_checking:
            self.evaluated.append(staleness(self.backbone, self.head, self.rule))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.backbone.parameters(), 0.03)


class Supervised(Drifting):
    def training_step(self, batch, _):
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, index):
        self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.backbone.parameters(), 1e-4)
