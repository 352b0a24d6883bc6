"""Copies of a sample count once, also where a backbone has rounded each of them differently."""

import pytest
import torch

from torchspikeqda import SpikedQDAHead
from torchspikeqda._common.indexing import running_sum
from torchspikeqda._fit.duplicates import first_copies

from .. import expect


@expect.at_chance
@pytest.mark.parametrize(("count", "copies", "features"), [(90, 6, 64), (150, 2, 512), (30, 40, 64)])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_repeats_in_half_precision_score_as_the_originals(count, copies, features, dtype):
    x, y = torch.randn(count, features) + 1, torch.arange(count) % 3
    repeats = x.repeat(copies, 1)
    repeats = (repeats * (1 + torch.finfo(dtype).eps * torch.randn_like(repeats))).to(dtype)
    reports = [
        SpikedQDAHead(features, 3).fit(*data).report() for data in ((x, y), (repeats, y.repeat(copies)))
    ]
    assert reports[1].held_out_accuracy < 0.55
    assert reports[1].held_out_log_loss == pytest.approx(reports[0].held_out_log_loss, abs=0.05)


def copies_in(x):
    x = x - x.mean(0)
    keys = x.norm(dim=1)
    first = first_copies(
        x, keys.argsort(), torch.zeros(len(x)).long(), keys, x[0] * 0, in_half_precision=True
    )
    return 0 if first is None else len(x) - len(first.unique())


@pytest.mark.parametrize("rank", [1, 2, 3, 5])
def test_close_neighbors_in_data_of_low_rank_are_no_copies(rank):
    assert copies_in(torch.randn(2000, rank) @ torch.randn(rank, 64)) < 200


def test_two_tight_clusters_are_no_copies():
    """They differ in every feature, so each is well within rounding of its center in every feature's unit."""
    centers = torch.randn(64).sign() * torch.tensor([[1], [-1]])
    assert copies_in(centers.repeat(100, 1) + 0.01 * torch.randn(200, 64)) == 0


def test_the_running_sum_is_cumsum():
    values = torch.rand(1000).double() ** 8
    torch.testing.assert_close(running_sum(values), values.cumsum(0), atol=1e-9, rtol=0)
