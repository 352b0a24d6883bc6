import copy

import lightning
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import RefitHead

from .. import expect
from ..modules import SAFELY, Steps, Tuned, X, Y, fitted_on, loader, trainer
from ..planted import assert_same_head

pytestmark = [expect.changed_backbone]


class Checked(Tuned):
    """Checks the head in every validation step and every checkpoint."""

    checks = 0

    def check(self):
        if self.seen:
            assert_same_head(self.head, self.expected_head(), X)
            self.checks += 1

    def validation_step(self, batch, batch_idx):
        self.check()
        super().validation_step(batch, batch_idx)

    def on_save_checkpoint(self, checkpoint):
        self.check()


class Unsized(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(zip(X.split(24), Y.split(24), strict=True))


@pytest.fixture
def refits(monkeypatch):
    """The number of samples in each fit of a head that RefitHead looks after, however it was called."""
    sizes = []
    watched = []
    begin_fit = RefitHead.begin_fit
    fit_statistics = SpikedQDAHead.fit_statistics

    def watching(callback, trainer, pl_module):
        watched.append(pl_module.head)
        begin_fit(callback, trainer, pl_module)

    def counted(head, statistics, **arguments):
        if head in watched:
            sizes.append(int(statistics.counts.sum()))
        return fit_statistics(head, statistics, **arguments)

    monkeypatch.setattr(RefitHead, "begin_fit", watching)
    monkeypatch.setattr(SpikedQDAHead, "fit_statistics", counted)
    return sizes


@pytest.mark.parametrize(
    ("settings", "saving", "expected"),
    [
        ({}, {}, [96, 96]),
        ({"limit_val_batches": 0}, {}, [96, 96]),
        ({"val_check_interval": 0.5}, {}, [48, 96, 48, 96]),
        ({"val_check_interval": 3}, {}, [72, 96, 72, 96]),
        ({"check_val_every_n_epoch": 2}, {}, [96, 96]),
        ({"check_val_every_n_epoch": None, "val_check_interval": 3}, {}, [72, 96, 48, 96]),
        ({}, {"save_on_train_epoch_end": False}, [96, 96]),
        ({}, {"every_n_train_steps": 4}, [96, 96]),
        ({"limit_train_batches": 2}, {}, [48, 48]),
        ({"max_steps": 6}, {}, [96, 48]),
        ({"accumulate_grad_batches": 2}, {}, [96, 96]),
        ({"precision": "bf16-mixed"}, {}, [96, 96]),
        ({"precision": "bf16-true"}, {}, [96, 96]),
        ({"precision": "64-true"}, {}, [96, 96]),
    ],
    ids=str,
)
def test_validation_and_checkpoints_see_this_epochs_head(tmp_path, refits, settings, saving, expected):
    model, callbacks = Checked(), [ModelCheckpoint(tmp_path, **saving), RefitHead()]
    trainer(callbacks=callbacks, enable_checkpointing=True, **settings).fit(model, loader(), loader())
    assert model.checks > 0
    assert refits == expected
    assert model.head.bulk.dtype == (torch.float64 if "64-true" in settings.values() else torch.float32)
    model.check()


def test_an_iterable_without_length_and_no_validation_loader():
    model = Checked()
    trainer(callbacks=RefitHead()).fit(model, torch.utils.data.DataLoader(Unsized(), batch_size=None))
    assert_same_head(model.head, model.expected_head(), X)


def test_a_stop_in_mid_epoch(refits):
    class Stopping(Checked):
        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.trainer.should_stop = batch_idx == 1

    trainer(callbacks=RefitHead()).fit(Stopping(), loader(), loader())
    assert refits == [48]


@pytest.mark.parametrize("limit_val_batches", [0, 1])
def test_early_stopping_can_monitor_the_headline(limit_val_batches):
    model, stopping = Tuned(), EarlyStopping("head_held_out_accuracy", mode="max", stopping_threshold=0.4)
    run = trainer(callbacks=[stopping, RefitHead()], max_epochs=5, limit_val_batches=limit_val_batches)
    run.fit(model, loader(), loader())
    assert run.current_epoch == 1
    assert run.callback_metrics[stopping.monitor].item() == pytest.approx(
        model.head.report().held_out_accuracy
    )


@expect.resumed_in_mid_epoch
@pytest.mark.parametrize(
    "saving",
    [{}, {"every_n_train_steps": 2}, {"every_n_train_steps": 4}, {"save_on_train_epoch_end": False}],
    ids=str,
)
def test_resuming_and_loading(tmp_path, saving):
    first, saver = Tuned(), ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **saving)
    trainer(callbacks=[RefitHead(), saver], enable_checkpointing=True).fit(first, loader(), loader())
    assert torch.equal(Tuned.load_from_checkpoint(tmp_path / "step=8.ckpt", weights_only=True)(X), first(X))

    resumed, run = Checked(), trainer(callbacks=RefitHead(), max_epochs=3)
    run.fit(resumed, loader(), loader(), ckpt_path=min(tmp_path.iterdir()), **SAFELY)
    assert resumed.checks > 0
    assert sum(entry.rows for entry in resumed.head.report().classes) == 96


def test_every_n_epochs_and_the_first_and_last(refits):
    class Noting(Tuned):
        def on_train_epoch_end(self):
            totals.append(len(refits))

    totals = []
    trainer(callbacks=RefitHead(every_n_epochs=3), max_epochs=7).fit(Noting(), loader())
    assert totals == [1, 1, 2, 2, 2, 3, 4]


@pytest.mark.parametrize(("clean_pass", "first_moving_batch"), [(False, 1), (True, 0)])
def test_the_backbone_learns_through_the_head_in_the_first_epoch(clean_pass, first_moving_batch):
    class Noting(Tuned):
        def on_after_backward(self):
            moving.append(bool(self.backbone.weight.grad.abs().sum() > 0))

    moving = []
    trainer(callbacks=RefitHead(dataloader=loader() if clean_pass else None), max_epochs=1).fit(
        Noting(), loader()
    )
    assert moving == [batch >= first_moving_batch for batch in range(4)]


def test_recording_costs_no_second_backbone_pass():
    model, calls = Tuned(), []
    model.backbone.register_forward_hook(lambda *_: calls.append(1))
    trainer(callbacks=RefitHead()).fit(model, loader())
    assert len(calls) == 8


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
def test_a_clean_pass_sees_the_final_backbone_as_validation_does(precision):
    class Augmenting(Tuned):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 2 + self.trainer.training * torch.randn_like(batch[0]), batch[1]

        def validation_step(self, batch, batch_idx):
            self.validated = self.backbone(batch[0])

    model, whole = Augmenting(), loader(batch_size=96)
    trainer(callbacks=RefitHead(dataloader=lambda: whole), precision=precision).fit(model, loader(), whole)
    assert_same_head(model.head, fitted_on(model.validated, Y), X)


def test_a_clean_pass_over_the_training_loader_does_not_end_the_epoch():
    model, shared = Tuned(), loader(num_workers=1, persistent_workers=True)
    trainer(callbacks=RefitHead(dataloader=shared), val_check_interval=2).fit(model, shared, loader())
    assert [len(batches) for batches in model.seen.values()] == [4, 4]


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x, y: {"views": x, "other": x, "labels": y}, None),
        (lambda x, y: {"rows": x, "kinds": y}, lambda batch: (batch["rows"], batch["kinds"])),
    ],
)
def test_other_batches(pack, unpack):
    class Packed(Tuned):
        def training_step(self, batch, batch_idx):
            values = list(batch.values())
            return super().training_step((values[0], values[-1]), batch_idx)

    model, batches = Packed(), loader(collate_fn=lambda rows: pack(*torch.utils.data.default_collate(rows)))
    trainer(callbacks=RefitHead(unpack_batch=unpack)).fit(model, batches)
    assert_same_head(model.head, model.expected_head(), X)


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_either_package_takes_the_callback_bare(package):
    model = type("Model", (Steps, package.LightningModule), {})()
    trainer(package, callbacks=RefitHead()).fit(model, loader(), loader())
    assert_same_head(model.head, model.expected_head(), X)


def test_one_class_so_far_keeps_the_previous_head():
    model, order = Tuned(), Y.argsort()
    run = trainer(callbacks=RefitHead(), val_check_interval=1, max_epochs=1)
    with pytest.warns(UserWarning, match="not refitted|never be predicted") as caught:
        run.fit(model, loader(X[order], Y[order]), loader())
    assert any("not refitted" in str(warning.message) for warning in caught)
    assert_same_head(model.head, model.expected_head(), X)


def test_an_unfitted_head_raises_again_outside_the_run():
    class Failing(Tuned):
        def training_step(self, batch, batch_idx):
            copies.append(copy.deepcopy(self.head))
            raise ZeroDivisionError

    model, copies = Failing(), []
    with pytest.raises(ZeroDivisionError):
        trainer(callbacks=RefitHead()).fit(model, loader())
    for use in (model, copies[0], lambda _: trainer(callbacks=RefitHead()).validate(model, loader())):
        with pytest.raises(RuntimeError, match="not fitted"):
            use(X)


def test_a_head_that_training_never_calls_is_explained():
    class Aside(Tuned):
        def training_step(self, batch, batch_idx):
            return self.backbone(batch[0]).square().mean()

    with pytest.raises(RuntimeError, match=r"never called the head.*dataloader="):
        trainer(callbacks=RefitHead()).fit(Aside(), loader())


def test_several_heads_need_a_path():
    model = Tuned()
    model.extra = nn.Sequential(SpikedQDAHead(12, 3))
    with pytest.raises(ValueError, match=r"several heads: \['head', 'extra.0'\]"):
        trainer(callbacks=RefitHead()).fit(model, loader())
    trainer(
        callbacks=[RefitHead("head"), RefitHead("extra.0", dataloader=loader(), backbone="backbone")]
    ).fit(model, loader())
    assert_same_head(model.head, model.expected_head(), X)
    assert_same_head(model.extra[0], fitted_on(model.backbone(X), Y), X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"head": "fc"}, "no attribute 'fc'"),
        ({"head": "backbone"}, "is a Linear"),
        ({"head": SpikedQDAHead(12, 3)}, "attribute path"),
        ({"every_n_epochs": 0}, "every_n_epochs"),
        ({"memory_budget": 0}, "memory_budget"),
        ({"dataloader": [], "backbone": "seen"}, "cannot embed"),
    ],
)
def test_bad_arguments_fail_before_training(arguments, message):
    model = Tuned()
    with pytest.raises((TypeError, ValueError), match=message):
        trainer(callbacks=RefitHead(**arguments)).fit(model, loader())
    assert not model.seen


def test_an_unsupported_strategy_is_refused():
    class Sharded(lightning.pytorch.strategies.ParallelStrategy):
        root_device = torch.device("cpu")

    Sharded.__abstractmethods__ = frozenset()
    with pytest.raises(ValueError, match=r"does not support Sharded.*strategy='ddp'"):
        trainer(callbacks=RefitHead(), strategy=Sharded(), devices=1).fit(Tuned(), loader())
