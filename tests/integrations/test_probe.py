import pytest
import pytorch_lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import SpikedQDAProbe

from ..modules import SAFELY, SelfSupervised, X, Y, fitted_on, loader, trainer
from ..planted import accuracy, assert_same_head, assert_unchanged, draw, snapshot

TEST_X, TEST_Y = draw((20, 20, 20), 12, seed=1, separation=4)


class Validating(SelfSupervised):
    def validation_step(self, batch, batch_idx):
        pass


def new_probe(fit_on=None, **arguments):
    return SpikedQDAProbe(
        SpikedQDAHead(12, 3), fit_on or loader(), loader(TEST_X, TEST_Y, batch_size=50), **arguments
    )


def expected_results(model):
    backbone = model.backbone.eval()
    logits = fitted_on(backbone(X), Y)(backbone(TEST_X))
    return [accuracy(logits, TEST_Y), F.cross_entropy(logits, TEST_Y).item()]


@pytest.mark.parametrize("own_generator", [False, True])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_gives_exactly_the_same_weights(own_generator, precision):
    def trained(probing):
        torch.manual_seed(0)
        model = Validating()
        shuffled = loader(shuffle=True, generator=torch.Generator().manual_seed(0) if own_generator else None)
        callbacks = [new_probe(shuffled)] if probing else []
        trainer(callbacks=callbacks, max_epochs=3, val_check_interval=2, precision=precision).fit(
            model, shuffled, loader()
        )
        return model

    assert_unchanged(trained(True), snapshot(trained(False)))


@pytest.mark.parametrize("settings", [{"limit_val_batches": 0}, {}, {"val_check_interval": 2}], ids=str)
def test_the_best_checkpoint_has_the_score_it_was_ranked_by(tmp_path, settings):
    best = ModelCheckpoint(tmp_path, monitor="probe_val_loss")
    trainer(callbacks=[best, new_probe()], enable_checkpointing=True, **settings).fit(
        Validating(), loader(), loader()
    )
    loss = expected_results(Validating.load_from_checkpoint(best.best_model_path, weights_only=True))[1]
    assert best.best_model_score.item() == pytest.approx(loss, abs=1e-3)


def test_two_probes_are_saved_apart_and_resume(tmp_path):
    def probes():
        return [new_probe(), new_probe(loader(X[:40], Y[:40]), name="few")]

    model, saved, loaded = SelfSupervised(), probes(), probes()
    run = trainer(callbacks=list(saved))
    run.fit(model, loader())
    logged = [run.callback_metrics[name].item() for name in ("probe_val_accuracy", "probe_val_loss")]
    assert logged == pytest.approx(expected_results(model), abs=1e-3)
    run.save_checkpoint(tmp_path / "run.ckpt")
    trainer(callbacks=list(loaded)).fit(SelfSupervised(), loader(), ckpt_path=tmp_path / "run.ckpt", **SAFELY)
    for first, second in zip(saved, loaded, strict=True):
        assert_same_head(first.head, second.head, X, 0)


def test_validate_measures_the_present_weights_and_leaves_a_usable_head():
    model, probe = Validating(), new_probe()
    (logged,) = trainer(callbacks=probe).validate(model, loader(), verbose=False)
    assert [logged["probe_val_accuracy"], logged["probe_val_loss"]] == pytest.approx(
        expected_results(model), abs=1e-3
    )
    assert not any(buffer.is_inference() for buffer in probe.head.buffers())


def test_works_with_pytorch_lightning():
    methods = {name: vars(SelfSupervised)[name] for name in ("training_step", "configure_optimizers")}
    model = type("Model", (pytorch_lightning.LightningModule,), methods)()
    run = trainer(pytorch_lightning, callbacks=new_probe())
    model.backbone = torch.nn.Linear(12, 12)
    run.fit(model, loader())
    assert run.callback_metrics["probe_val_accuracy"].item() == pytest.approx(expected_results(model)[0])


@pytest.mark.parametrize(
    ("backbone", "message"), [("encoder", r"children are \['backbone'\]"), ("forward", "cannot embed")]
)
def test_a_missing_backbone_is_explained(backbone, message):
    with pytest.raises(ValueError, match=message):
        trainer(callbacks=new_probe(backbone=backbone)).fit(SelfSupervised(), loader())


def test_a_newer_callback_state_is_refused():
    probe = new_probe()
    with pytest.raises(ValueError, match="newer format"):
        probe.load_state_dict(probe.state_dict() | {"format_version": 4})
