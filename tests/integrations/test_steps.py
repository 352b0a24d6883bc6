"""Training steps that make several views of a batch, or mix its samples."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda.lightning import RefitHead

from ..modules import trainer
from ..planted import assert_same_head, assert_unchanged, snapshot
from ..toys import CLASSES, TEST_X, TEST_Y, WIDTH, Supervised, X, Y, counts, loader, new_head, staleness


def run(loss, validate=True, batch_size=64):
    """The model, and the package's warnings, after two epochs with this loss and a backbone that stays."""

    class Model(Supervised):
        def training_step(self, batch, _):
            return loss(self, *batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0)

    model, validation = Model(), loader(TEST_X[:1000], TEST_Y[:1000]) if validate else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(callbacks=[RefitHead()]).fit(model, DataLoader(TensorDataset(X, Y), batch_size), validation)
    return model, [str(one.message) for one in caught if "RefitHead" in str(one.message)]


def view(x):
    return x + 0.1 * x.roll(1, 1)


VIEWS = {
    "joined": lambda model, x, y: F.cross_entropy(model(torch.cat([x, view(x)])), y.repeat(2)),
    "interleaved": lambda model, x, y: F.cross_entropy(
        model(torch.stack([x, view(x)], 1).flatten(0, 1)), y.repeat_interleave(2)
    ),
    "two calls": lambda model, x, y: F.cross_entropy(model(x), y) + F.cross_entropy(model(view(x)), y),
}


@pytest.mark.parametrize("layout", VIEWS)
def test_views_of_a_batch_are_found_and_grouped(layout):
    model, messages = run(VIEWS[layout])
    with torch.no_grad():
        rows = model.backbone(torch.cat([X, view(X)]))
    assert_same_head(model.head, new_head().fit(rows, Y.repeat(2), torch.arange(640).repeat(2)), rows, 5e-3)
    assert not messages


def test_a_second_call_on_unlabeled_rows_is_left_out():
    model, _ = run(lambda model, x, y: F.cross_entropy(model(x), y) + model(torch.randn_like(x)).mean())
    assert_same_head(model.head, new_head().fit(model.backbone(X), Y), X, 1e-3)


def mixed(model, x, y, cut):
    order, share = torch.randperm(len(x)), torch.rand(())
    own = (torch.arange(WIDTH) < share * WIDTH).float() if cut else share
    targets = F.one_hot(y, CLASSES).float()
    return F.cross_entropy(model(own * x + (1 - own) * x[order]), targets.lerp(targets[order], 1 - share))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("cut", [False, True], ids=["mixup", "cutmix"])
def test_mixing_inside_the_step_warns_once(cut, validate):
    _, messages = run(lambda *step: mixed(*step, cut), validate)
    assert ["dataloader=" in message for message in messages] == [True]


ORDINARY = {
    "plain": lambda model, x, y: F.cross_entropy(model(x), y),
    "label smoothing": lambda model, x, y: F.cross_entropy(model(x), y, label_smoothing=0.1),
    "strong augmentation": lambda model, x, y: F.cross_entropy(model(x + 1.5 * torch.randn_like(x)), y),
}


@pytest.mark.parametrize("loss", ORDINARY)
def test_an_ordinary_run_gets_no_warning(loss):
    assert run(ORDINARY[loss])[1] == []


def strangers(count):
    return TEST_X[torch.randint(len(TEST_X), (count,))]


def unlabeled_first(model, x, y, with_grad):
    with torch.set_grad_enabled(with_grad):
        model(strangers(len(x)))
    return F.cross_entropy(model(x), y)


def shuffled(model, x, y):
    order = torch.randperm(len(x))
    return F.mse_loss(model(x[order]), torch.eye(CLASSES)[y[order]]) * 0 + model.backbone.bias.sum()


@pytest.mark.parametrize(
    ("loss", "batch_size", "works"),
    [
        (lambda *step: unlabeled_first(*step, False), 64, True),
        (lambda *step: unlabeled_first(*step, True), 64, False),
        (
            lambda model, x, y: F.cross_entropy(model(torch.cat([x, strangers(7 * len(x))]))[: len(x)], y),
            8,
            True,
        ),
        (
            lambda model, x, y: F.cross_entropy(model(torch.cat([strangers(len(x)), x]))[len(x) :], y),
            8,
            False,
        ),
        (shuffled, 64, False),
    ],
    ids=["unlabeled first", "with gradients", "joined after", "joined before", "shuffled"],
)
def test_a_doubtful_guess_names_record(loss, batch_size, works):
    model, messages = run(loss, batch_size=batch_size)
    assert ["head.record" in message for message in messages] == [True]
    assert (staleness(model.backbone, model.head) < 1e-2) == works


@pytest.mark.parametrize("compiled", [False, True])
def test_a_step_can_say_what_to_record(compiled):
    def loss(model, x, y):
        model(strangers(len(x)))
        embeddings = model.backbone(x)
        for half in (slice(30), slice(30, None)):
            model.head.record(
                embeddings[half], F.one_hot(y[half], CLASSES) * 0.8 + 0.05, sample_weight=y[half] + 1
            )
        return F.cross_entropy(model.head(embeddings), y)

    torch.compiler.reset()
    model, messages = run(torch.compile(loss, backend="aot_eager") if compiled else loss)
    assert_same_head(
        model.head, new_head().fit(model.backbone(X), F.one_hot(Y) * 0.8 + 0.05, sample_weight=Y + 1), X, 2e-3
    )
    assert not messages
    before = snapshot(model.head)
    model.head.record(X, "Outside a step, this is not even read.")
    assert_unchanged(model.head, before)


def test_a_call_that_checkpointing_repeats_is_recorded_once():
    model, messages = run(lambda model, x, y: F.cross_entropy(checkpoint(model, x, use_reentrant=False), y))
    assert (counts(model.head), messages) == ([160] * CLASSES, [])
