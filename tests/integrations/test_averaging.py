"""Whatever weights are validated, tested, saved or left at the end, the head was fitted on those."""

import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda.lightning import RefitHead, SpikedQDAProbe

from .. import expect
from ..modules import trainer
from ..toys import TEST_X, TEST_Y, Drifting, Supervised, X, Y, loader, new_head, staleness

pytestmark = [expect.changed_backbone]

needs_ema = pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="needs Lightning 2.6")
both_orders = pytest.mark.parametrize("order", [1, -1])
AVERAGERS = {
    "swa": lambda: callbacks.StochasticWeightAveraging(0.03, swa_epoch_start=1),
    "ema": lambda: callbacks.EMAWeightAveraging(decay=0.95),
    "ema of the parameters": lambda: callbacks.EMAWeightAveraging(decay=0.95, use_buffers=False),
}


@pytest.fixture(autouse=True)
def elsewhere(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["swa", *(pytest.param(name, marks=needs_ema) for name in list(AVERAGERS)[1:])])
def averager(request):
    return AVERAGERS[request.param]()


@both_orders
@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 15}, {"save_weights_only": True}], ids=str)
def test_with_averaged_weights(tmp_path, averager, order, saving):
    rule = "plugin" if saving else "blend"  # The first is much quicker, and is saved in the same way.
    model, saver = Drifting(rule), callbacks.ModelCheckpoint(tmp_path, save_top_k=-1, **saving)
    run = trainer(
        max_epochs=3,
        enable_checkpointing=True,
        callbacks=[RefitHead(dataloader=loader()), averager, saver][::order],
    )
    run.fit(model, loader(), loader())
    run.save_checkpoint(tmp_path / "after.ckpt")
    run.test(model, loader(), verbose=False)
    saved = [Drifting.load_from_checkpoint(path, rule=rule) for path in sorted(tmp_path.glob("*.ckpt"))]
    assert len(saved) >= 3
    assert len(model.evaluated) >= 4
    assert max(model.evaluated) < 1e-3
    assert max(staleness(one.backbone, one.head, rule) for one in (model, *saved)) < 1e-3


@needs_ema
@both_orders
def test_the_probe_measures_the_weights_that_validation_sees(order):
    model, probe = Drifting(), SpikedQDAProbe(new_head(), loader(), loader(TEST_X, TEST_Y))
    model.head.fit(X, Y)
    trainer(callbacks=[probe, AVERAGERS["ema"]()][::order]).fit(model, loader(), loader())
    assert staleness(model.backbone, probe.head) < 1e-3


def test_without_a_clean_pass_training_warns_at_its_start_and_leaves_a_whole_head(averager):
    model = Drifting()
    with pytest.warns(UserWarning, match="averaged weights.*dataloader="):
        trainer(max_epochs=3, callbacks=[RefitHead(), averager]).fit(model, loader(), loader())
    assert model.head.is_fitted


def test_max_steps_ends_with_a_fresh_head():
    model, refit = Drifting(), RefitHead(dataloader=loader(), every_n_epochs=5)
    trainer(max_epochs=-1, max_steps=25, callbacks=[refit]).fit(model, loader())
    assert staleness(model.backbone, model.head) < 1e-3


@pytest.mark.parametrize("search", ["scale_batch_size", "lr_find"])
def test_training_after_the_tuner(search):
    class Tunable(Supervised):
        batch_size, lr = 8, 1e-4

        def train_dataloader(self):
            return DataLoader(TensorDataset(X, Y), self.batch_size)

        val_dataloader = train_dataloader

    model, run = Tunable(), trainer(max_epochs=1, callbacks=[RefitHead(dataloader=loader())])
    if search == "lr_find":
        losses = Tuner(run).lr_find(model, num_training=20, update_attr=False).results["loss"]
        assert max(losses) < 1  # An unfitted head would give log 4.
    else:
        assert Tuner(run).scale_batch_size(model, max_trials=2) > 1
    run.fit(model)
    assert staleness(model.backbone, model.head) < 1e-3


def test_refits_do_not_recompile_the_module():
    torch.compiler.reset()
    model, graphs = Supervised(), []
    model.forward = torch.compile(
        model.forward, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    trainer(max_epochs=6, callbacks=[RefitHead()]).fit(model, loader(shuffle=True), loader())
    assert len(graphs) <= 4
    assert staleness(model.backbone, model.head) < 0.2
