"""Every way of fitting gives the same head, for any combination of the features."""

import itertools

import numpy as np
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe
from torchspikeqda.sklearn import SpikedQDA

from ..modules import trainer
from ..planted import assert_same_head
from ..toys import TEST_X, rows

NAMES = ["ant", "bee", "cat", "dog"]
FEATURES = ["weights", "groups", "soft labels", "unlabeled", "names", "blocks", "normalize"]


@settings(max_examples=25)
@given(st.tuples(*[st.booleans()] * len(FEATURES)), st.integers(0, 99))
def test_every_way_of_fitting_gives_the_same_head(choices, seed):
    chosen = set(itertools.compress(FEATURES, choices))
    x, y = rows(120, seed)
    x += 2 * F.one_hot(y, 24)
    options = {"normalize": "normalize" in chosen, "blocks": [4, 20] if "blocks" in chosen else None}
    names = NAMES if "names" in chosen else None
    labels = np.array(NAMES)[y] if names else y.numpy()
    if "soft labels" in chosen:
        labels = (0.8 * F.one_hot(y) + 0.05).numpy()
    extras = {}
    if "weights" in chosen:
        extras["sample_weight"] = np.random.default_rng(seed).lognormal(0, 1.5, 120)
    if "groups" in chosen:
        extras["groups"] = np.arange(120) % 40
    unlabeled_x = None
    if "unlabeled" in chosen:
        unlabeled_x, unlabeled_y = rows(200, seed + 100)
        unlabeled_x += 2 * F.one_hot(unlabeled_y, 24)

    def new():
        return SpikedQDAHead(24, 4, class_names=names, **options)

    expected = new().fit(x, labels, **extras, unlabeled=unlabeled_x)
    columns = {"x": x, "y": labels, **extras}
    samples = [{name: values[index] for name, values in columns.items()} for index in range(120)]
    batches = DataLoader(samples, 32, shuffle=True)
    unlabeled = None if unlabeled_x is None else DataLoader(unlabeled_x, 64)
    heads = [new().fit_loader(batches, unlabeled_loader=unlabeled, progress=False)]
    for own_pass in (None, batches):
        model = SpikedQDAClassifier(nn.Identity(), new())
        callbacks = [RefitHead(dataloader=own_pass, unlabeled_dataloader=unlabeled)]
        heads.append(model.head)
        if unlabeled_x is None:
            callbacks.append(SpikedQDAProbe(new(), batches, batches))
            heads.append(callbacks[-1].head)
        trainer(max_epochs=1, callbacks=callbacks).fit(model, batches)

    estimator = SpikedQDA(**options, unlabeled_label=-1).fit(x.numpy(), labels, **extras)
    if unlabeled_x is not None:
        estimator.partial_fit(unlabeled_x.numpy(), np.full(200, -1).astype(str if names else int))
    for head in [*heads, estimator.head_]:
        assert_same_head(head, expected, TEST_X[:200], 2e-3)
