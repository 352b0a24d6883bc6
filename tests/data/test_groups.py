"""Rows that belong together, and rows that belong nowhere."""

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead
from torchspikeqda._fit.moments import Targets
from torchspikeqda._fit.sample_size import dependence_of

from .. import expect
from ..planted import assert_same_head
from ..toys import CLASSES, TEST_X, X, Y, counts, fitted, loader, new_head, rows, score

TEST = rows(4000, 1, width=128)


def views(seed=0):
    """Ten noisy views of each of 80 rows: rows, labels and group ids."""
    x, y = rows(80, seed, width=128)
    noisy = x[:, None] + 0.2 * torch.randn(80, 10, 128)
    return noisy.flatten(0, 1), y.repeat_interleave(10), 7 * torch.arange(-40, 40).repeat_interleave(10)


def wide(**options):
    return SpikedQDAHead(128, CLASSES, **options)


@expect.at_chance
@pytest.mark.parametrize("budget", [2**30, 400 * 128 * 4])
@pytest.mark.parametrize("rule", ["blend", "plugin"])
def test_views_neither_flatter_the_report_nor_hurt_the_head(rule, budget):
    flattery, harm = [], []
    for seed in range(2, 8):
        x, y, groups = views(seed)
        head, plain = wide(rule=rule), wide(rule=rule).fit(x[::10], y[::10])
        head.fit_statistics(head.new_statistics(memory_budget=budget).update(x, y, groups))
        flattery.append(head.report().held_out_accuracy - score(head, *TEST))
        harm.append(F.cross_entropy(head(TEST[0]), TEST[1]) - F.cross_entropy(plain(TEST[0]), TEST[1]))
    assert sum(flattery) / 6 < 0.04
    assert sum(harm) / 6 < 0.02


@pytest.mark.parametrize("budget", [2**30, 300 * 128 * 4])
def test_groups_survive_shuffling_merging_saving_and_a_loader(budget):
    data, order = views(), torch.randperm(800)
    expected = wide().fit_statistics(wide().new_statistics(memory_budget=budget).update(*data))
    first, second = (
        wide().new_statistics(memory_budget=budget).update(*(part[half] for part in data))
        for half in order.chunk(2)
    )
    loaded = wide().new_statistics(memory_budget=budget).load_state_dict(first.state_dict())
    assert_same_head(wide().fit_statistics(loaded.merge(second)), expected, TEST[0], 1e-3)
    batches = loader(*data, shuffle=True)
    head = wide().fit_loader(batches, unpack_batch=tuple, memory_budget=budget, progress=False)
    assert_same_head(head, expected, TEST[0], 1e-3)


def test_a_group_for_each_row_changes_nothing():
    assert_same_head(new_head().fit(X, Y, torch.randperm(640)), fitted(), TEST_X)


def test_recovers_a_planted_correlation_within_groups():
    groups = torch.arange(400).repeat_interleave(5)
    x = 0.3**0.5 * torch.randn(400, 16)[groups] + 0.7**0.5 * torch.randn(2000, 16)
    dependence = dependence_of(x, Targets(groups % 2, 2), groups, torch.zeros(2, 16))
    assert dependence.efficiency(dependence.classmates).tolist() == pytest.approx([1 / 2.2] * 2, rel=0.05)


@pytest.mark.parametrize(
    ("groups", "message"), [(Y[:5], "one id per sample"), (X[:, 0], "integers"), (["a"] * 640, "unique")]
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        new_head().fit(X, Y, groups)


@pytest.mark.parametrize("budget", [2**30, 160 * 24 * 4])
@pytest.mark.parametrize("factor", [30, 100, 1e6])
def test_wild_rows_are_set_aside_and_reported(factor, budget):
    x = X.clone()
    x[:6] *= factor
    head, clean = (
        new_head().fit_loader(loader(data, Y), memory_budget=budget, progress=False) for data in (x, X)
    )
    assert score(head) > score(clean) - 0.01
    assert (head.report().wild_rows, clean.report().wild_rows) == (6, 0)
    assert counts(head) == [160] * CLASSES
    assert "6 outliers" in repr(head.report())


def test_heavy_tails_and_a_loud_class_are_not_wild():
    """The threshold lies 4.7 standard deviations out, give or take the 0.4 of its estimate from 640 samples.

    So a draw has a false outlier about once in 200 times, and ten draws have three about once in 50,000.
    """
    draws = (X * (0.7 * torch.randn(640, 1)).exp() for _ in range(10))
    assert sum(new_head().fit(x, Y).report().wild_rows for x in draws) < 3
    x, y = torch.cat([X[Y > 0], 100 * X[Y == 0][:8]]), torch.cat([Y[Y > 0], Y[Y == 0][:8]])
    assert new_head().fit(x, y).report().wild_rows == 0
