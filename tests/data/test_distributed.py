"""Two and four ranks against one process. Comparing the ranks alone would miss a fit on a single shard."""

import re
import sys

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedAnomalyHead, SpikedQDAHead

from .. import four_ranks, processes
from ..modules import fitted_on
from ..planted import accuracy, assert_same_head
from ..two_ranks import GROUPS, MAPS, X, Y

pytestmark = pytest.mark.slow


def run(module, programs, folder):
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    for program in programs:
        processes.run_module(module, program, folder, environment=loopback)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run("tests.two_ranks", ("ddp", "spawn", "plain"), tmp_path_factory.mktemp("two"))


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    folder = run("tests.four_ranks", ("lightning", "plain"), tmp_path_factory.mktemp("four"))
    return lambda name: [torch.load(folder / f"{name}{rank}.pt") for rank in range(4)]


def load(folder, name):
    """The head that all ranks share, and each rank's results."""
    results = [torch.load(path) for path in sorted(folder.glob(f"{name}?.pt"))]
    assert len(results) == (1 if name == "parent" else 2)
    torch.testing.assert_close(results[0]["head"], results[-1]["head"], atol=0, rtol=0)
    head = SpikedQDAHead(12, 3)
    head.load_state_dict(results[0]["head"])
    return head, results


@pytest.mark.parametrize(
    "name",
    [
        "padded",
        "missing class",
        "spawn",
        "parent",
        "loader",
        "empty rank",
        "shards",
        "whole",
        "rank 0 alone",
        "wrapped",
    ],
)
def test_equals_the_single_process_fit(folder, name):
    head, _ = load(folder, name)
    assert [entry.rows for entry in head.report().classes] == Y.bincount().tolist()
    assert_same_head(head, fitted_on(X, Y), X)


@pytest.mark.parametrize("name", ["clean pass", "probe", "averaged"])
def test_a_clean_pass_covers_each_row_once(folder, name):
    head, results = load(folder, name)
    assert [entry.rows for entry in head.report().classes] == Y.bincount().tolist()
    assert_same_head(head, fitted_on(F.linear(X, **results[0]["backbone"]), Y), X, 1e-3)


def test_groups_span_the_ranks(folder):
    head, _ = load(folder, "groups")
    assert_same_head(head, SpikedQDAHead(12, 3).fit(X, Y, GROUPS), X)
    assert head.report() != fitted_on(X, Y).report()


def test_the_probe_measures_on_every_ranks_rows(folder):
    head, results = load(folder, "probe")
    logits = head(F.linear(X[:51], **results[0]["backbone"]))
    for result in results:
        assert result["metrics"]["probe_val_accuracy"].item() == pytest.approx(accuracy(logits, Y[:51]))
        assert result["metrics"]["probe_val_loss"].item() == pytest.approx(
            F.cross_entropy(logits, Y[:51]).item(), abs=1e-4
        )


def test_a_learning_backbone_is_recorded_on_both_ranks(folder):
    head, results = load(folder, "learning")
    x, y = map(torch.cat, zip(*results[0]["seen"], *results[1]["seen"], strict=True))
    assert_same_head(head, fitted_on(x, y), X)


@pytest.mark.parametrize("name", ["learning", "wrapped"])
def test_ddp_does_not_send_the_head_at_each_step(folder, name):
    assert [result["sent"] for result in load(folder, name)[1]] == [[], []]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("empty", "Raised: .*no samples"),
        ("bad batch", "Raised: On rank 1: .*batch 1 .*NaN"),
        ("bad step", "Raised: On rank 1: .*NaN"),
        ("bad validation", "Raised: On rank 1: .*NaN"),
        ("no sampler", "^The loader has no DistributedSampler.*distributed=True"),
    ],
)
def test_every_rank_is_told(folder, name, message):
    for rank in (0, 1):
        assert re.search(message, (folder / f"{name}{rank}.txt").read_text())


def test_a_shared_fit_on_rank_0_alone_gives_up(folder):
    assert re.search("Raised: .*every rank", (folder / "alone0.txt").read_text())


def test_a_distributed_fit_needs_a_process_group():
    head = SpikedQDAHead(12, 3)
    with pytest.raises(RuntimeError, match="init_process_group"):
        head.fit_statistics(head.new_statistics(), distributed=True)


def test_weights_scales_unlabeled_samples_and_tags_cross_four_ranks(four):
    for result in four("plain"):
        torch.testing.assert_close(
            result["logits"], four_ranks.fits(slice(None), False), atol=2e-2, rtol=1e-3
        )


def test_running_out_of_memory_while_merging_raises_on_every_rank(four):
    for result in four("plain"):
        assert result["errors"] == [f"On rank {rank}: MemoryError: out of memory" for rank in (0, 0, 2)]


def test_validation_and_test_figures_equal_those_of_one_process(four):
    expected = four_ranks.evaluated()
    for result in four("evaluated"):
        torch.testing.assert_close(result, expected, atol=1e-5, rtol=0)


def test_block_weights_come_from_all_ranks_samples(folder):
    head, _ = load(folder, "blocks")
    assert_same_head(head, SpikedQDAHead(12, 3, blocks=[4, 8]).fit(X, Y), X)


def test_an_anomaly_head_is_fitted_on_all_ranks_maps(folder):
    expected = SpikedAnomalyHead(12).fit(MAPS).state_dict()
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(folder / f"anomalies{rank}.pt"), expected, atol=1e-3, rtol=1e-3)
