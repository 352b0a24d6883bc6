import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead
from torchspikeqda._data.statistics import samples_of
from torchspikeqda._fit.moments import add_moments, moments_of

from .. import toys
from ..planted import accuracy, assert_same_head, assert_unchanged, snapshot

ROW_BYTES = 24 * 4


def stream(head, x, y, size, rows=10_000):
    statistics = head.new_statistics(memory_budget=rows * ROW_BYTES)
    for batch in zip(x.split(size), y.split(size), strict=True):
        statistics.update(*batch)
    return statistics


@pytest.mark.parametrize("budget", [10_000, 120], ids=["under budget", "over budget"])
def test_batching_order_and_merging_do_not_matter(draw, rule, budget):
    x, y = draw((300, 100))
    head, order = SpikedQDAHead(24, 2, rule=rule), y.argsort()
    expected = SpikedQDAHead(24, 2, rule=rule).fit_statistics(stream(head, x, y, 400, budget))
    merged = stream(head, x[250:], y[250:], 64, budget).merge(stream(head, x[:250], y[:250], 9, budget))
    for statistics in (stream(head, x, y, 1, budget), stream(head, x[order], y[order], 33, budget), merged):
        assert_same_head(head.fit_statistics(statistics), expected, x)


def test_a_budget_that_just_holds_the_rows_changes_nothing(draw):
    x, y = draw()
    head = SpikedQDAHead(24, 2)
    assert_same_head(head.fit_statistics(stream(head, x, y, 7, 200)), SpikedQDAHead(24, 2).fit(x, y), x, 0)


def test_over_budget_the_moments_are_exact_and_the_sample_is_even(draw):
    x, y = draw((2000, 500, 10))
    x += 1000
    statistics = stream(SpikedQDAHead(24, 3), x, y, 50, 200)
    assert len(statistics.state_dict()["rows"]) <= 200
    collected = samples_of(statistics).labeled.collect()
    assert collected.targets.labels.cpu().bincount().tolist() == [89, 89, 10]
    whole = add_moments(moments_of(collected.x, collected.targets), collected.rest)
    counts, means, scatter = (part.cpu().double() for part in whole)
    groups = [x[y == label].cpu().double() for label in range(3)]
    assert counts.tolist() == statistics.counts.tolist() == [2000, 500, 10]
    torch.testing.assert_close(means, torch.stack([rows.mean(0) for rows in groups]), atol=1e-3, rtol=0)
    expected = sum(rows.T.cov() * (len(rows) - 1) for rows in groups)
    torch.testing.assert_close(scatter / 2507, expected / 2507, atol=1e-3, rtol=0)


def test_accuracy_degrades_gently_over_budget(draw):
    (x, y), (test_x, test_y) = draw((1000,) * 3), draw((1000,) * 3, seed=1)
    head = SpikedQDAHead(24, 3)
    full, tenth = (
        accuracy(head.fit_statistics(stream(head, x, y, 500, rows))(test_x), test_y) for rows in (3000, 300)
    )
    assert tenth > full - 0.03


@pytest.mark.parametrize("budget", [10_000, 60])
@pytest.mark.parametrize("declared", [2, 3])
def test_saved_statistics_take_new_classes_later(draw, budget, declared):
    x, y = draw((80, 80, 80))
    file, head = io.BytesIO(), SpikedQDAHead(24, 3)
    torch.save(stream(SpikedQDAHead(24, declared), x[y < 2], y[y < 2], 50, budget).state_dict(), file)
    file.seek(0)
    loaded = head.new_statistics(memory_budget=budget * ROW_BYTES)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    head.fit_statistics(pickle.loads(pickle.dumps(loaded)).update(x[y == 2], y[y == 2]))
    assert_same_head(head, SpikedQDAHead(24, 3).fit_statistics(stream(head, x, y, 240, budget)), x)


def test_a_copy_made_in_inference_mode_takes_more_rows(draw):
    with torch.inference_mode():
        statistics = copy.copy(stream(SpikedQDAHead(24, 2), *draw(), 50, 100))
    assert statistics.update(*draw(seed=1)).counts.tolist() == [200, 200]


def test_statistics_own_their_rows_and_survive_being_used(draw):
    x, y = draw()
    head = SpikedQDAHead(24, 2)
    statistics = stream(head, x, y, 50, 100)
    before = snapshot(statistics)
    x.zero_()
    head.fit_statistics(statistics)
    head.new_statistics().merge(statistics).update(*draw(seed=1))
    assert_unchanged(statistics, before)
    assert statistics.merge(statistics).counts.tolist() == [200, 200]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (SpikedQDAHead(5, 2), "in_features=5"),
        (SpikedQDAHead(24, 3), "classes 2, which are not among the head's"),
        (SpikedQDAHead(24, 2, normalize=True), "normalize=True"),
    ],
)
def test_statistics_of_another_head_are_refused(draw, other, cause):
    head = SpikedQDAHead(24, 2)
    foreign = other.new_statistics().update(torch.randn(1, other.in_features), [other.num_classes - 1])
    statistics = head.new_statistics().update(*draw())
    before = snapshot(statistics)
    for use in (statistics.merge, head.fit_statistics, lambda s: statistics.load_state_dict(s.state_dict())):
        with pytest.raises(ValueError, match=cause):
            use(foreign)
    assert_unchanged(statistics, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": torch.tensor(4)}, "newer"), ({"scatter": torch.eye(24)}, "not whole")],
)
def test_unreadable_statistics_are_refused(change, message):
    statistics = SpikedQDAHead(24, 2).new_statistics()
    with pytest.raises(ValueError, match=message):
        statistics.load_state_dict(statistics.state_dict() | change)


@pytest.mark.parametrize("budget", [0, -1, "1GB", float("nan"), True])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValueError, match="memory_budget"):
        SpikedQDAHead(24, 2).new_statistics(memory_budget=budget)


@pytest.mark.parametrize("normalize", [False, True])
def test_remove_class_leaves_no_copy_of_its_samples_in_the_pool(normalize):
    x = torch.randn(900, 24)
    y = torch.arange(300) % 3
    statistics = SpikedQDAHead(24, 3, normalize=normalize).new_statistics().update(x[:300], y)
    statistics.update_unlabeled(x * (1 + 1e-7))
    before = statistics.state_dict()["unlabeled"]
    assert torch.equal(statistics.remove_class(1).state_dict()["unlabeled"], before[F.pad(y, (0, 600)) != 1])


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, 2), (-1, 1)])
def test_distinct_binary_samples_are_not_taken_for_copies(low, high):
    x = F.pad(torch.where(torch.rand(20_000, 64) > 0.5, high, low).float(), (0, 64))
    statistics = SpikedQDAHead(128, 2).new_statistics(memory_budget=15_000 * 512)
    state = statistics.update(x, torch.arange(20_000) % 2).state_dict()
    assert (state["weights"] == 1).all()
    total = state["rows"].double().sum(0) + state["totals"].double() @ state["means"].double()
    torch.testing.assert_close(total, x.double().sum(0), atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda values: [1, 2],
        lambda values: None,
        lambda values: values.new_zeros(7, 7, 7),
        lambda values: values.to_sparse(),
        lambda values: values * torch.nan,
    ],
)
def test_any_damaged_entry_is_refused_and_changes_nothing(damage):
    head = toys.new_head(class_names=list("abcd"))
    statistics = head.new_statistics(memory_budget=20_000)
    state = statistics.update(toys.X, toys.Y, torch.arange(640) // 2).state_dict()
    for name in state.keys() - {"format_version"}:
        with pytest.raises(ValueError, match=r"damaged|NaN"):
            statistics.load_state_dict(state | {name: damage(state[name])})
    torch.testing.assert_close(statistics.state_dict(), state)
    assert statistics.load_state_dict(state | {"note": "mine"}).counts.sum() == 640
