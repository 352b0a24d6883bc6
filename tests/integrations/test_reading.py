"""A batch is read in one way, whichever path it takes."""

import warnings
from contextlib import contextmanager
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset, WeightedRandomSampler

from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from .. import expect
from ..modules import SAFELY, trainer
from ..planted import assert_same_head
from ..toys import TEST_X, Supervised, X, Y, fitted, loader, new_head

WEIGHTS = (torch.arange(640) % 7 > 2).float()  # 0 marks the wrong labels
NOISY = torch.where(WEIGHTS > 0, Y, (Y + 1) % 4)


def weighted(batch):
    return {"inputs": batch[0], "labels": batch[1], "sample_weight": batch[2]}


def classifier(**options):
    return SpikedQDAClassifier(nn.Identity(), new_head(), **options)


def train(model, batches, *callbacks, **options):
    trainer(**{"max_epochs": 1, "callbacks": list(callbacks)} | options).fit(model, batches)
    return model.head


@contextmanager
def without_warning(pattern):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{pattern}")
        yield


@pytest.mark.parametrize("own_pass", [False, True])
def test_the_callbacks_use_the_classifiers_unpack_batch(own_pass):
    batches = loader(X, NOISY, WEIGHTS)
    probe = SpikedQDAProbe(new_head(), batches, batches)
    head = train(
        classifier(unpack_batch=weighted), batches, RefitHead(dataloader=batches if own_pass else None), probe
    )
    for one in (head, probe.head):
        assert_same_head(one, new_head().fit(X, NOISY, sample_weight=WEIGHTS), X)


def test_the_classifiers_and_the_callbacks_unpack_batch_add_up():
    groups = torch.arange(640) // 4
    callback = RefitHead(unpack_batch=lambda batch: (batch[0], batch[1], batch[3]))
    head = train(classifier(unpack_batch=weighted), loader(X, NOISY, WEIGHTS, groups), callback)
    assert_same_head(head, new_head().fit(X, NOISY, groups, sample_weight=WEIGHTS), X)


@pytest.mark.parametrize("unpack", [lambda batch: batch[0], lambda batch: (batch[0][0], batch[0][1])])
def test_an_unpack_batch_for_several_loaders_leaves_plain_ones_whole(unpack):
    unlabeled = loader(TEST_X[:600])
    callback = RefitHead(dataloader=loader(X[:40], Y[:40]), unlabeled_dataloader=unlabeled)
    head = train(classifier(unpack_batch=unpack), [loader(), unlabeled], callback)
    assert_same_head(head, new_head().fit(X[:40], Y[:40], unlabeled=TEST_X[:600]), X)


def test_an_unpack_batch_that_changes_its_batch_is_called_once_on_it():
    batches = DataLoader([{"a": x, "b": y} for x, y in zip(X, Y, strict=True)], 64)
    model = classifier(unpack_batch=lambda batch: (batch["a"], batch.pop("b")))
    assert_same_head(train(model, batches, RefitHead(dataloader=batches)), fitted(), X)


def test_a_dict_batch_gives_its_weights_and_groups():
    extras = {"groups": torch.arange(640) // 4, "sample_weight": WEIGHTS}
    head = new_head().fit_loader([{"pictures": X, "label": NOISY, **extras}], progress=False)
    assert_same_head(head, new_head().fit(X, NOISY, **extras), X)


@pytest.mark.parametrize("batch", [(X, Y, WEIGHTS), {"x": X, "y": Y, "weights": WEIGHTS}])
def test_weights_that_are_not_read_are_named(batch):
    with pytest.warns(UserWarning, match=r"ignores.*sample_weight"):
        new_head().fit_loader([batch], progress=False)


@expect.changed_backbone
def test_a_record_that_an_eval_mode_pass_ignores_is_named():
    class Recorder(Supervised):
        def training_step(self, batch, index):
            self.head.record(self.backbone(batch[0]), batch[1], sample_weight=batch[2])
            return super().training_step(batch, index)

    with pytest.warns(UserWarning, match="ignores the labels, sample_weight and groups"):
        train(Recorder(), loader(X, Y, WEIGHTS), RefitHead(dataloader=loader()))
    with without_warning("ignores"):
        train(Recorder(), loader(X, Y, WEIGHTS), RefitHead())
        train(classifier(), loader(), RefitHead(dataloader=loader()))


def halved(batch):
    inputs, labels, weights = batch
    return {"inputs": inputs / 2, "labels": labels.long(), "sample_weight": weights}


@pytest.mark.parametrize(
    ("unpack", "batches"),
    [
        (halved, DataLoader(2 * X, 24)),
        (halved, loader(2 * X)),
        (halved, loader(2 * X, Y, WEIGHTS)),
        (lambda batch: (batch[0] / 2, batch[1]), DataLoader(2 * X, 24)),
        (lambda batch: (batch["a"] / 2, batch["b"].long()), DataLoader([{"a": 2 * row} for row in X], 64)),
        (lambda batch: (batch[:, :-1], batch[:, -1]), DataLoader(F.pad(X, (0, 1)), 64)),
        (lambda batch: (batch, None), DataLoader(X, 64)),
        (lambda batch: batch[0], loader(X)),
    ],
)
def test_predict_needs_no_labels_under_unpack_batch(unpack, batches):
    model = SpikedQDAClassifier(nn.Identity(), fitted(), unpack_batch=unpack)
    torch.testing.assert_close(torch.cat(trainer().predict(model, batches)), model.head(X))


@pytest.mark.parametrize("unlabeled", [DataLoader(2 * TEST_X[:600], 24), loader(2 * TEST_X[:600])])
def test_unlabeled_samples_go_through_unpack_batch(unlabeled):
    head = new_head().fit_loader(
        loader(2 * X[:40], Y[:40], torch.ones(40)),
        unlabeled_loader=unlabeled,
        unpack_batch=halved,
        progress=False,
    )
    assert_same_head(head, new_head().fit(X[:40], Y[:40], unlabeled=TEST_X[:600]), X)


def test_a_data_set_in_the_place_of_a_callbacks_loader():
    model = SpikedQDAClassifier(nn.Flatten(), new_head())
    with pytest.raises(TypeError, match="DataLoader"):
        train(model, loader(), RefitHead(dataloader=TensorDataset(X, Y)))


class Augmented(TensorDataset):
    def __getitem__(self, index):
        inputs, *others = super().__getitem__(index)
        return inputs + 0.3 * torch.randn(24), *others


def first_of_two(labeled, unlabeled, entries=2):
    model = classifier(unpack_batch=lambda batch: batch["labeled"][:entries])
    train(model, {"unlabeled": DataLoader(unlabeled, 20), "labeled": DataLoader(labeled, 20)})


def with_replacement(samples, entries=2):
    sampler = WeightedRandomSampler(1 + 9.0 * (Y[:100] == 0), 100)
    new_head().fit_loader(
        DataLoader(samples, 20, sampler=sampler), unpack_batch=lambda batch: batch[:entries], progress=False
    )


def in_a_long_pass(samples, entries=2):
    sampler = BatchSampler(RandomSampler(samples, num_samples=300), 20, drop_last=False)
    batches = DataLoader(samples, batch_sampler=sampler)
    new_head().fit_loader(batches, unpack_batch=lambda batch: batch[:entries], progress=False)


@expect.at_chance
@expect.augmented_loader
@pytest.mark.parametrize("fit", [partial(first_of_two, unlabeled=X), with_replacement, in_a_long_pass])
def test_augmented_repeats_are_named_unless_they_have_groups(fit):
    columns = X[:100], Y[:100], torch.arange(100)
    with pytest.warns(UserWarning, match=r"are repeats.*groups"):
        fit(Augmented(*columns))
    with without_warning("are repeats"):
        fit(Augmented(*columns), entries=3)
        fit(TensorDataset(*columns))


@expect.augmented_loader
def test_a_cycled_loader_without_labels_repeats_no_sample_of_the_fit():
    with without_warning("are repeats"):
        first_of_two(Augmented(X, Y), unlabeled=X[:40])


def test_an_unfitted_classifier_cannot_be_tested():
    with pytest.raises(RuntimeError, match="not fitted"):
        trainer().test(classifier(), loader(), verbose=False)


def test_resuming_in_mid_epoch_is_named(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
    train(classifier(), loader(), saver, enable_checkpointing=True)
    with pytest.warns(UserWarning, match="resumes in mid-epoch"):
        trainer(max_epochs=1).fit(classifier(), loader(), ckpt_path=tmp_path / "step=4.ckpt", **SAFELY)


def test_overfit_batches_on_a_data_set_that_is_sorted_by_class():
    order = Y.argsort()
    with pytest.raises(ValueError, match="overfit_batches"):
        train(classifier(), loader(X[order], Y[order]), overfit_batches=1)
