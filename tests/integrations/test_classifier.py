import importlib
import re
import sys
from unittest.mock import patch

import lightning
import pytest
import pytorch_lightning
import torch
import torch.nn.functional as F
from torch import nn

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier

from .. import processes
from ..modules import X, Y, fitted_on, loader, trainer
from ..planted import accuracy, assert_same_head, assert_unchanged, snapshot


def new_backbone():
    return nn.Sequential(nn.Linear(12, 12), nn.BatchNorm1d(12), nn.Dropout())


@pytest.mark.parametrize("package", ["lightning", "pytorch_lightning"])
def test_fits_logs_saves_and_leaves_the_backbone_frozen(tmp_path, package):
    classifier = importlib.import_module(f"torchspikeqda.{package}").SpikedQDAClassifier
    backbone = new_backbone()
    model, before = classifier(backbone, SpikedQDAHead(12, 3)), snapshot(backbone)
    run = trainer(importlib.import_module(package), enable_checkpointing=True, default_root_dir=tmp_path)
    run.fit(model.train(), loader(shuffle=True), loader(batch_size=50))

    assert_unchanged(backbone, before)
    assert_same_head(model.head, fitted_on(backbone(X), Y), X, 1e-3)
    for stage in ("train", "val"):
        assert run.callback_metrics[f"{stage}_accuracy"].item() == pytest.approx(accuracy(model(X), Y))
    (tested,) = run.test(model, loader(batch_size=50), verbose=False)
    assert tested["test_loss"] == pytest.approx(F.cross_entropy(model(X), Y).item(), rel=1e-4)
    for batches in (loader(), torch.utils.data.DataLoader(X, batch_size=50)):
        torch.testing.assert_close(torch.cat(run.predict(model, batches)), model(X), atol=1e-4, rtol=0)

    path = run.checkpoint_callback.best_model_path
    loaded = classifier.load_from_checkpoint(
        path, backbone=new_backbone(), head=SpikedQDAHead(12, 3), weights_only=True
    )
    assert torch.equal(loaded(X), model(X))


def test_a_users_callback_replaces_the_default():
    model = SpikedQDAClassifier(nn.Identity(), SpikedQDAHead(12, 3))
    trainer(callbacks=RefitHead(dataloader=loader(X[:50], Y[:50]))).fit(model, loader())
    assert_same_head(model.head, fitted_on(X[:50], Y[:50]), X)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_other_precisions_and_skipped_rows(precision):
    model = SpikedQDAClassifier(new_backbone(), SpikedQDAHead(12, 3))
    labels = torch.where(X[:, 0] > 1, -100, Y)
    run = trainer(precision=precision)
    run.fit(model, loader(y=labels), loader(y=labels))
    assert sum(entry.rows for entry in model.head.report().classes) == (labels >= 0).sum()
    assert run.callback_metrics["val_accuracy"] > 0.8


def test_wrong_parts_are_refused():
    head = SpikedQDAHead(12, 3)
    with pytest.raises(TypeError, match="in that order"):
        SpikedQDAClassifier(head, nn.Identity())
    with pytest.raises(ValueError, match="already holds the head"):
        SpikedQDAClassifier(nn.Sequential(head), head)


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_the_other_packages_trainer_names_the_right_import(package):
    other = "lightning" if package is pytorch_lightning else "pytorch_lightning"
    model = importlib.import_module(f"torchspikeqda.{other}").SpikedQDAClassifier(
        nn.Identity(), SpikedQDAHead(12, 3)
    )
    with pytest.raises(TypeError, match=rf"from torchspikeqda\.{package.__name__} import"):
        trainer(package).fit(model, loader())


def import_again_with_a_path(folder):
    for name in list(sys.modules):
        if re.match(r"lightning\b|torchspikeqda\..*lightning", name):
            del sys.modules[name]
    vars(sys.modules["torchspikeqda"]).pop("_lightning", None)
    sys.path.insert(0, str(folder))
    assert not hasattr(importlib.import_module("lightning"), "Trainer")
    importlib.import_module("torchspikeqda.pytorch_lightning")
    classifier = importlib.import_module("torchspikeqda.lightning").SpikedQDAClassifier
    assert issubclass(classifier, pytorch_lightning.LightningModule)


def test_an_unrelated_package_named_lightning_does_no_harm(tmp_path):
    (tmp_path / "lightning.py").write_text("")
    processes.call(import_again_with_a_path, tmp_path)


@pytest.mark.parametrize(
    ("bar", "seconds", "shown"), [(True, 0, True), (True, 600, False), (False, 0, False)]
)
def test_a_long_fit_shows_its_stages_beside_the_trainers_bar(capsys, bar, seconds, shown):
    with patch("torchspikeqda._lightning.fitting._QUIET_SECONDS", seconds):
        trainer(enable_progress_bar=bar).fit(
            SpikedQDAClassifier(nn.Identity(), SpikedQDAHead(12, 3)), loader()
        )
    assert ("fold 1 of" in "".join(capsys.readouterr())) == shown


def test_the_logged_figures_follow_the_sample_weights():
    model = SpikedQDAClassifier(nn.Identity(), fitted_on(X[:12], Y[:12]))
    weights = 1.0 + 4 * Y
    batches = [{"x": X, "y": Y, "sample_weight": weights}]
    (found,) = trainer().test(model, torch.utils.data.DataLoader(batches, batch_size=None), verbose=False)
    losses = F.cross_entropy(model(X), Y, reduction="none")
    assert found["test_loss"] == pytest.approx(float(losses @ weights / weights.sum()), rel=1e-4)
