"""Training scripts as people write them. A mistake gets one warning, and a sound script gets none."""

import random
from functools import partial

import lightning
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, WeightedRandomSampler

from torchspikeqda._passes.loaders import expected_repeats
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from .. import expect
from ..modules import trainer
from ..toys import (
    TEST_X,
    TEST_Y,
    WIDTH,
    Supervised,
    X,
    Y,
    counts,
    fitted,
    loader,
    new_head,
    score,
    warnings_of,
)


def count(word, call):
    return sum(word in text for text in warnings_of(call))


def classifier(**options):
    return SpikedQDAClassifier(nn.Identity(), new_head(), **options)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "bf16-mixed", "32-true", "64-true"])
def test_every_logged_figure_in_every_precision(precision):
    batches = 18 * list(zip(TEST_X.split(250), TEST_Y.split(250), strict=True))
    many = DataLoader(batches, batch_size=None)
    model = SpikedQDAClassifier(nn.Identity(), fitted())
    probe = SpikedQDAProbe(new_head(), loader(), many)
    run = trainer(precision=precision, max_epochs=1, callbacks=[probe], num_sanity_val_steps=0)
    run.fit(model, loader(), many)
    logged = run.callback_metrics | run.test(model, many, verbose=False)[0]
    head = fitted()
    expected = {
        "head_held_out_accuracy": head.report().held_out_accuracy,
        "train_accuracy": score(head, X, Y),
    }
    for stage in ("val", "test", "probe_val"):
        expected[f"{stage}_accuracy"] = score(head)
        expected[f"{stage}_loss"] = F.cross_entropy(head(TEST_X), TEST_Y).item()
    assert {name: float(logged[name]) for name in expected} == pytest.approx(expected, abs=0.02)


class Noisy(Dataset):
    def __init__(self, source):
        self.source = source
        self.transforms = [{"generator": np.random.default_rng(0)}]

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        draws = {
            "torch": lambda: torch.rand(()),
            "python": random.random,
            "own": self.transforms[0]["generator"].random,
        }
        return (X[index].flip(0) if draws[self.source]() < 0.5 else X[index]), Y[index]


def noisy_batch(samples):
    x, y = torch.utils.data.default_collate(samples)
    return x + torch.randn_like(x), y


AUGMENTING = {
    "torch": lambda: DataLoader(Noisy("torch"), 64),
    "python": lambda: DataLoader(Noisy("python"), 64),
    "own generator": lambda: DataLoader(Subset(Noisy("own"), range(600)), 64),
    "collate": lambda: loader(collate_fn=noisy_batch),
    "workers": lambda: DataLoader(Noisy("torch"), 64, num_workers=1),
}


@pytest.mark.parametrize("kind", AUGMENTING)
def test_recording_augmented_samples(kind):
    assert count("augment", lambda: trainer().fit(classifier(), AUGMENTING[kind]())) == 1


def test_augmentation_on_the_device():
    class Augmenting(SpikedQDAClassifier):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + self.trainer.training * torch.randn_like(batch[0]), batch[1]]

    assert count("augment", lambda: trainer().fit(Augmenting(nn.Identity(), new_head()), loader())) == 1
    remedy = trainer(callbacks=[RefitHead(dataloader=loader())])
    assert not count("augment", lambda: remedy.fit(Augmenting(nn.Identity(), new_head()), loader()))


def test_an_eval_mode_pass_over_augmented_samples():
    noisy = AUGMENTING["torch"]()
    assert (
        count("augment", lambda: trainer(callbacks=[RefitHead(dataloader=noisy)]).fit(classifier(), noisy))
        == 1
    )
    assert count("augment", lambda: new_head().fit_loader(noisy, progress=False)) == 1


@pytest.mark.parametrize("source", ["torch", "python", "own"])
def test_the_check_for_augmentation_changes_no_batch(source):
    def batches(callbacks):
        lightning.seed_everything(0)
        seen = []
        model = Supervised()
        model.head.fit(X, Y)
        model.backbone.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
        warnings_of(
            lambda: trainer(callbacks=callbacks).fit(model, DataLoader(Noisy(source), 64, shuffle=True))
        )
        return torch.cat(seen)

    assert torch.equal(batches([RefitHead()]), batches([]))


def test_a_sound_script_gets_no_warning():
    with_nan = loader(X, Y, torch.full((len(X), 2), torch.nan), shuffle=True)
    stopping = EarlyStopping("head_held_out_log_loss", patience=4)
    run = trainer(callbacks=[RefitHead(every_n_epochs=2), stopping])
    assert warnings_of(lambda: run.fit(classifier(), with_nan, loader())) == []


@pytest.mark.parametrize("training", [True, False])
def test_batch_norm_beside_an_eval_mode_pass(training):
    model = Supervised()
    model.backbone = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH).train(training))
    run = trainer(callbacks=[RefitHead(dataloader=loader())])
    assert count("BatchNorm", lambda: run.fit(model, loader())) == training


@pytest.mark.parametrize(
    ("layer", "expected"),
    [(nn.BatchNorm1d(WIDTH), 1), (nn.Dropout(0.5), 1), (nn.Dropout(0.0), 0), (nn.Dropout(0.5).eval(), 0)],
)
def test_a_model_left_in_training_mode_by_fit_loader(layer, expected):
    head = new_head()
    assert (
        count(".eval()", lambda: [head.fit_loader(loader(), layer, progress=False) for _ in "12"]) == expected
    )


def test_early_stopping_between_refits():
    run = trainer(
        callbacks=[RefitHead(every_n_epochs=5), EarlyStopping("head_held_out_log_loss", patience=2)]
    )
    assert count("every_n_epochs", lambda: run.fit(Supervised(), loader())) == 1


def test_a_subclass_whose_callbacks_leave_out_the_refit():
    class Mine(SpikedQDAClassifier):
        def configure_callbacks(self):
            return []

    assert count("RefitHead", lambda: trainer().fit(Mine(nn.Identity(), new_head()), loader())) == 1
    assert not count("RefitHead", lambda: trainer().fit(Mine(nn.Identity(), fitted()), loader()))


def test_repeats_behind_lightnings_wrapper_of_a_sampler():
    sampler = DistributedSamplerWrapper(WeightedRandomSampler(torch.ones(len(X)), len(X)), 4, 0)
    assert expected_repeats(loader(sampler=sampler)) == pytest.approx(1 / np.e, abs=0.001)


@expect.changed_backbone
@pytest.mark.skipif(not hasattr(lightning.pytorch.callbacks, "WeightAveraging"), reason="old Lightning")
def test_a_checkpoint_of_averaged_weights_keeps_the_class_names():
    model = Supervised()
    model.head.class_names = list("abcd")
    checkpoint = {}
    run = trainer(callbacks=[RefitHead(dataloader=loader()), lightning.pytorch.callbacks.WeightAveraging()])
    run.fit(model, loader())
    run.strategy.save_checkpoint = lambda saved, *_, **__: checkpoint.update(saved)
    run.save_checkpoint("unused")
    other = Supervised()
    other.head.class_names = list("dcba")
    other.load_state_dict(checkpoint["state_dict"])
    torch.testing.assert_close(other(X), model(X).flip(1))


@expect.changed_backbone
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_buffers_and_inputs(layout, tmp_path):
    class Bags(Supervised):
        def forward(self, x):
            return super().forward(x.to_dense())

    batches = [(x.to_sparse(layout=layout), y) for x, y in loader()]
    for callback in (RefitHead(), RefitHead(dataloader=batches)):
        model = Bags()
        model.register_buffer("adjacency", torch.eye(4).to_sparse(layout=layout))
        run = trainer(max_epochs=1, callbacks=[callback])
        run.fit(model, DataLoader(batches, batch_size=None))
        run.save_checkpoint(tmp_path / "model.ckpt")
        assert score(model) > 0.5


def test_validating_before_the_fit():
    model = classifier()
    assert count("not fitted", lambda: trainer().validate(model, loader(), verbose=False)) == 1


class Reader(Dataset):
    """Hands out its next sample whatever the index, as a reader of a video does."""

    def __init__(self, kind, noise, path):
        self.kind, self.noise = kind, noise
        self.left = list(range(2000))
        self.position = torch.zeros((), dtype=torch.int64)
        self.numbers = iter(range(2000))
        if kind == "generator":
            self.numbers = (number for number in range(2000))
        if kind == "file":
            path.write_bytes(bytes(range(200)))
            self.numbers = map(ord, iter(partial(path.open("rb", buffering=0).read, 1), b""))

    def __len__(self):
        return 48

    def __getitem__(self, index):
        if self.kind == "list":
            number = self.left.pop(0)
        elif self.kind == "tensor":
            number = int(self.position.add_(1)) - 1
        else:
            number = next(self.numbers)
        return (X[number] + 1e-3 * torch.randn(WIDTH) if self.noise else X[number]), Y[number]


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("kind", ["iterator", "generator", "file", "list", "tensor"])
@pytest.mark.parametrize("way", ["recorded", "own pass", "fit_loader"])
def test_no_check_uses_up_a_sample(way, kind, noise, tmp_path):
    reader, model = Reader(kind, noise, tmp_path / "numbers"), classifier()
    batches = DataLoader(reader, 8)
    if way == "fit_loader":
        warnings_of(lambda: model.head.fit_loader(batches, progress=False))
    elif way == "own pass":
        warnings_of(
            lambda: trainer(max_epochs=1, callbacks=[RefitHead(dataloader=batches)]).fit(model, loader())
        )
    else:
        warnings_of(lambda: trainer(max_epochs=1).fit(model, batches))
    assert counts(model.head) == [12] * 4
    torch.testing.assert_close(reader[0][0], X[48], atol=0.01, rtol=0)


def test_a_data_set_that_draws_no_random_numbers_is_not_read_out_of_turn():
    """A copy would share the list of this closure."""
    reads = []

    class Logged(TensorDataset):
        def __getitem__(self, index):
            reads.append(index)
            return super().__getitem__(index)

    trainer(max_epochs=1).fit(classifier(), DataLoader(Logged(X, Y), 64, shuffle=True))
    new_head().fit_loader(DataLoader(Logged(X, Y), 64, shuffle=True), progress=False)
    assert sorted(reads) == sorted(2 * [*range(len(X))])


@pytest.mark.parametrize("own_pass", [False, True])
def test_a_backbone_that_learns_makes_the_held_out_figures_doubtful(own_pass):
    def doubts(model, **options):
        callback = RefitHead(dataloader=loader() if own_pass else None, **options)
        return count(
            "validation data", lambda: trainer(max_epochs=3, callbacks=[callback]).fit(model, loader())
        )

    class BesideALinearProbe(Supervised):
        def __init__(self):
            super().__init__()
            self.backbone.requires_grad_(False)
            self.linear = nn.Linear(WIDTH, 4)

        def training_step(self, batch, _):
            self(batch[0])
            return F.cross_entropy(self.linear(self.backbone(batch[0])), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.linear.parameters(), 0.1)

    assert doubts(Supervised()) == 1
    assert doubts(SpikedQDAClassifier(nn.Linear(WIDTH, WIDTH), new_head())) == 0
    assert doubts(BesideALinearProbe(), backbone="backbone") == 0
