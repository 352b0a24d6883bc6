"""Weights for blocks of features."""

import pickle

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead

from ..planted import accuracy, assert_same_head
from ..toys import rows

BLOCKS = [400, 24]


def with_a_useless_block(count, seed=0):
    """Its 400 features vary together in 20 directions, and say nothing about the class."""
    x, y = rows(count, seed)
    mixing = torch.randn(20, 400, generator=torch.Generator().manual_seed(7)) / 20**0.5
    factors = torch.randn(count, 20, generator=torch.Generator().manual_seed(50 + seed))
    return torch.cat([factors @ mixing, x + 2 * F.one_hot(y, 24)], 1), y


TEST_X, TEST_Y = with_a_useless_block(2000, 99)


def useless_share(head):
    """The useless block's part of the variance, after scaling. It is 0.9 before."""
    variances = (TEST_X * head.feature_multipliers).var(0)
    return variances[:400].sum() / variances.sum()


def test_a_useless_block_costs_little():
    losses = []
    for seed in range(5):
        x, y = with_a_useless_block(40, seed)
        alone = SpikedQDAHead(24, 4).fit(x[:, 400:], y)
        joined = SpikedQDAHead(424, 4, blocks=BLOCKS).fit(x, y)
        losses.append(accuracy(alone(TEST_X[:, 400:]), TEST_Y) - accuracy(joined(TEST_X), TEST_Y))
    assert sum(losses) / 5 < 0.03


@pytest.mark.parametrize(
    "way", ["weights", "groups", "soft labels", "pool", "budget", "plugin", "tags", "maps"]
)
def test_blocks_reach_each_way_of_fitting(way):
    x, y = with_a_useless_block(160)
    head = SpikedQDAHead(424, 4, blocks=BLOCKS, rule="plugin" if way == "plugin" else "blend")
    if way == "weights":
        head.fit(x, y, sample_weight=torch.rand(160))
    elif way == "groups":
        head.fit(x.repeat(2, 1) + 0.1 * torch.randn(320, 424), y.repeat(2), torch.arange(160).repeat(2))
    elif way == "soft labels":
        head.fit(x, 0.8 * F.one_hot(y) + 0.05)
    elif way == "budget":
        head.fit_statistics(head.new_statistics(memory_budget=x.nbytes // 2).update(x, y))
    elif way == "tags":
        head = SpikedQDAMultilabelHead(424, 4, blocks=BLOCKS).fit(x, F.one_hot(y))
    elif way == "maps":
        head = SpikedQDAHead2d(424, 4, blocks=BLOCKS).fit(
            x.view(40, 2, 2, 424).movedim(3, 1), y.view(40, 2, 2)
        )
    else:
        head.fit(x, y, unlabeled=TEST_X[:200] if way == "pool" else None)
    assert useless_share(head) < 0.3


def test_a_saved_head_keeps_its_blocks_and_the_fit_ignores_order(tmp_path):
    x, y = with_a_useless_block(500)
    random_state = torch.get_rng_state()
    head = SpikedQDAHead(424, 4, blocks=BLOCKS).fit(x, y)
    assert torch.equal(torch.get_rng_state(), random_state)
    head.save(tmp_path / "head.safetensors")
    for other in (SpikedQDAHead.load(tmp_path / "head.safetensors"), pickle.loads(pickle.dumps(head))):
        assert_same_head(other.fit(x.flip(0), y.flip(0)), head, TEST_X)


def test_a_constant_block_and_a_block_of_one_feature_are_ordinary():
    x, y = rows(640)
    wide = torch.cat([torch.ones(640, 5), 1000 * torch.randn(640, 1), x], 1)
    head = SpikedQDAHead(30, 4, blocks=[5, 1, 24]).fit(wide, y)
    assert accuracy(head(wide), y) > accuracy(SpikedQDAHead(24, 4).fit(x, y)(x), y) - 0.04


@pytest.mark.parametrize(
    "options",
    [
        {"blocks": [10, 10]},
        {"blocks": [24, 0]},
        {"blocks": [12.0, 12.0]},
        {"blocks": 24},
        {"blocks": [12, 12], "noise_variance": 1},
    ],
)
def test_bad_blocks_are_refused(options):
    with pytest.raises(ValueError, match="blocks"):
        SpikedQDAHead(24, 4, **options)


def test_wide_features_fit_from_few_samples():
    y = torch.arange(40) % 2
    x = torch.randn(40, 20_480) + 0.2 * y[:, None]
    assert accuracy(SpikedQDAHead(20_480, 2).fit(x[:30], y[:30])(x[30:]), y[30:]) > 0.8


def test_wide_features_past_the_budget_are_refused_before_anything_is_added():
    statistics = SpikedQDAHead(20_480, 2).new_statistics(memory_budget=10 * 20_480 * 4)
    with pytest.raises(ValueError, match=r"20480 x 20480 covariance.*memory_budget"):
        statistics.update(torch.randn(11, 20_480), torch.arange(11) % 2)
    assert not statistics.counts.any()
