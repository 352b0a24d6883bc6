"""Held-out predictions are those of heads that never saw the sample, its group or its copies."""

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead, cross_validate

from ..planted import assert_unchanged, snapshot
from ..toys import X, Y, fitted, new_head, rows, score, warnings_of


def test_with_a_fold_per_group_it_is_leave_one_group_out():
    x, y, groups, weights = X[:120], Y[:120], torch.arange(120) // 40, torch.rand(120) + 0.5
    result = cross_validate(new_head(priors="uniform"), x, y, groups, sample_weight=weights)
    for group in range(3):
        train = groups != group
        head = new_head(priors="uniform").fit(
            x[train], y[train], groups=groups[train], sample_weight=weights[train]
        )
        torch.testing.assert_close(
            result.probabilities[~train], head.predict_proba(x[~train]), atol=1e-3, rtol=0
        )
    assert result.folds == 3


def test_it_leaves_the_head_and_ignores_the_order():
    head, order = fitted(40), torch.randperm(200)
    before, random_state = snapshot(head), torch.get_rng_state()
    result = cross_validate(head, X[:200], Y[:200])
    assert_unchanged(head, before)
    assert torch.equal(torch.get_rng_state(), random_state)
    shuffled = cross_validate(head, X[order], Y[order])
    torch.testing.assert_close(shuffled.probabilities, result.probabilities[order])
    low, high = result.accuracy_interval
    assert low < score(fitted(200)) < high


@pytest.mark.parametrize("noise", [0, 3e-3])
def test_copies_are_held_out_together(noise):
    x, y = torch.randn(60, 32).repeat(4, 1), (torch.arange(60) % 2).repeat(4)
    result = cross_validate(SpikedQDAHead(32, 2), x * (1 + noise * torch.randn_like(x)), y)
    assert len(result.groups.unique()) == 60
    assert result.accuracy < 0.68


def test_copies_join_their_groups():
    x = X[:80].clone()
    x[2] = x[79]
    assert len(cross_validate(new_head(), x, Y[:80], torch.arange(80) // 2).groups.unique()) == 39


@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_of_one_sample_is_named_and_stops_nothing(classes):
    y = F.pad(torch.arange(40) % (classes - 1), (0, 1), value=classes - 1)
    head, found = SpikedQDAHead(8, classes, class_names=["a", "b", "lone"][-classes:]), []
    (text,) = warnings_of(lambda: found.append(cross_validate(head, torch.randn(41, 8) + 9 * y[:, None], y)))
    assert "'lone'" in text
    assert found[0].recall.tolist() == [1] * (classes - 1) + [0]
    assert not len(found[0].suspects)


def test_wrong_labels_lead_the_suspects():
    x, y = rows(200)
    x += 5 * F.one_hot(y, 24)
    y[:10] = (y[:10] + 1) % 4
    assert set(cross_validate(new_head(), x, y).suspects[:12].tolist()) >= set(range(10))


def test_soft_labels_tags_and_unlabeled_samples():
    x, y = X[:100], Y[:100]
    plain = cross_validate(new_head(), x, y)
    assert cross_validate(new_head(), x, 0.96 * F.one_hot(y) + 0.01).accuracy == pytest.approx(
        plain.accuracy, abs=0.08
    )
    assert not torch.equal(
        cross_validate(new_head(), x, y, unlabeled=X[100:]).probabilities, plain.probabilities
    )
    tags = torch.stack([X[:200, 0] > 0, torch.rand(200) > 0.5], 1)
    informative, random = cross_validate(SpikedQDAMultilabelHead(24, 2), X[:200], tags).average_precision
    assert informative > 0.9 > 0.7 > random


def test_maps_are_held_out_whole():
    masks = (torch.arange(20) % 2)[:, None, None].expand(-1, 8, 8)
    maps = torch.randn(20, 32, 1, 1) + 0.1 * torch.randn(20, 32, 4, 4)
    result = cross_validate(SpikedQDAHead2d(32, 2), maps, masks, sample_weight=torch.rand(20, 8, 8))
    assert result.probabilities.shape == (20, 2, 8, 8)
    assert result.accuracy < 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"groups": Y * 0}, "at least two samples"),
        ({"labels": Y * 0}, "two classes"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(**{"head": new_head(), "embeddings": X, "labels": Y} | arguments)


def test_tight_classes_are_not_taken_for_copies():
    y = torch.arange(200) % 10
    result = cross_validate(SpikedQDAHead(64, 10), 100 * torch.randn(10, 64)[y] + torch.randn(200, 64), y)
    assert (result.accuracy, len(result.groups.unique())) == (1, 200)
