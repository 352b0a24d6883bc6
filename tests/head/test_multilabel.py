"""The multi-label head, against a planted logistic model."""

import pickle

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import f1_score
from torch import nn

from torchspikeqda import SpikedQDAHead, SpikedQDAMultilabelHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from ..modules import trainer
from ..planted import assert_same_head
from ..toys import loader


def tagged(count, seed):
    """Samples, targets and the true logits. The last of six labels depends on a square."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, 16, generator=generator)
    logits = torch.cat([3 * x[:, :5] - torch.arange(5), 2 * x[:, 5:6].square() - 3], 1)
    return x + 2, torch.bernoulli(logits.sigmoid(), generator=generator), logits


(X, Y, LOGITS), (TEST_X, TEST_Y, TEST_LOGITS) = tagged(1500, 0), tagged(4000, 1)


def new(**options):
    return SpikedQDAMultilabelHead(16, 6, **options)


def loss(logits):
    return F.binary_cross_entropy_with_logits(logits, TEST_Y).item()


@pytest.fixture(scope="module")
def head():
    return new().fit(X, Y)


def test_comes_close_to_the_true_model_and_knows_it(head):
    assert loss(head(TEST_X)) < loss(TEST_LOGITS) + 0.05
    assert head.report().held_out_log_loss == pytest.approx(loss(head(TEST_X)), abs=0.02)
    assert [entry.rows for entry in head.report().classes] == Y.sum(0).tolist()
    torch.testing.assert_close(head.predict_proba(TEST_X).mean(0), TEST_Y.mean(0), atol=0.03, rtol=0)
    assert torch.equal(head.predict(TEST_X), (head(TEST_X) > 0).long())


def test_probabilities_as_targets_beat_their_draws():
    assert loss(new().fit(X[:200], LOGITS[:200].sigmoid())(TEST_X)) < loss(
        new().fit(X[:200], Y[:200])(TEST_X)
    )


@pytest.mark.parametrize("count", [1, 5, 30, 300])
def test_labels_that_are_never_or_always_on_are_ordinary(count):
    y = Y[:count].clone()
    y[:, 0], y[:, 1] = 0, 1
    predicted = new().fit(X[:count], y).predict(TEST_X).float().mean(0)
    assert predicted[:2].tolist() == [0, 1]
    assert not new().fit(X[:count], 0 * y).predict(TEST_X).any()


def test_streaming_past_a_budget_ignores_order_and_costs_little(head):
    first, second = (
        new().fit_loader(loader(X, Y, shuffle=shuffle), memory_budget=X.nbytes // 2, progress=False)
        for shuffle in (False, True)
    )
    assert_same_head(first, second, TEST_X, 1e-3)
    assert loss(first(TEST_X)) < loss(head(TEST_X)) + 0.04


def test_groups_keep_the_estimate_honest():
    """The noise is well above rounding, so that the plain fit does not merge the views as copies."""
    x, y = X[:60].repeat(10, 1) + 0.2 * torch.randn(600, 16), Y[:60].repeat(10, 1)
    grouped, plain = new().fit(x, y, groups=torch.arange(600) % 60), new().fit(x, y)
    assert loss(grouped(TEST_X)) < loss(plain(TEST_X))
    assert grouped.report().held_out_log_loss == pytest.approx(loss(grouped(TEST_X)), abs=0.1)


@pytest.mark.parametrize("budget", [2**30, X.nbytes // 2])
def test_a_removed_label_is_as_if_it_was_never_on(budget):
    removed, never = (
        new().new_statistics(memory_budget=budget).update(X, y) for y in (Y, Y * (torch.arange(6) != 2))
    )
    first, second = new().fit_statistics(removed.remove_class(2)), new().fit_statistics(never)
    assert not first.predict(TEST_X)[:, 2].any()
    assert (first.predict(TEST_X) == second.predict(TEST_X)).float().mean() > 0.96


def test_names_files_copies_and_export(head, tmp_path):
    names = list("abcdef")
    named = new(class_names=names).fit(
        X, [[name for name, on in zip(names, row, strict=True) if on] for row in Y.tolist()]
    )
    named.save(tmp_path / "head.safetensors")
    loaded = SpikedQDAMultilabelHead.load(tmp_path / "head.safetensors")
    assert loaded.class_names == tuple(names)
    for copy in (loaded, pickle.loads(pickle.dumps(head)), torch.export.export(head, (TEST_X,)).module()):
        torch.testing.assert_close(copy(TEST_X), head(TEST_X))
    with pytest.raises(ValueError, match=r"SpikedQDAMultilabelHead\.load"):
        SpikedQDAHead.load(tmp_path / "head.safetensors")
    with pytest.raises(RuntimeError, match=r"SpikedQDAMultilabelHead\(16, 6\)"):
        SpikedQDAHead(16, 6).load_state_dict(head.state_dict())


@pytest.mark.parametrize("own_pass", [False, True])
def test_in_lightning(head, own_pass):
    batches, validation = loader(X, Y), loader(TEST_X, TEST_Y)
    model, probe = SpikedQDAClassifier(nn.Identity(), new()), SpikedQDAProbe(new(), batches, validation)
    run = trainer(max_epochs=1, callbacks=[probe, RefitHead(dataloader=batches if own_pass else None)])
    run.fit(model, batches, validation)
    assert_same_head(model.head, head, TEST_X)
    for prefix in ("val", "probe_val"):
        assert run.callback_metrics[f"{prefix}_loss"].item() == pytest.approx(loss(head(TEST_X)), abs=1e-4)
        assert run.callback_metrics[f"{prefix}_f1"].item() == pytest.approx(
            f1_score(TEST_Y, head.predict(TEST_X), average="micro"), abs=1e-4
        )


def test_each_head_names_the_other():
    with pytest.raises(ValueError, match="use SpikedQDAHead"):
        new().fit(X, Y.argmax(1))
    with pytest.raises(ValueError, match="SpikedQDAMultilabelHead"):
        SpikedQDAHead(16, 6).fit(X, Y)
