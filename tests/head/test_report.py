import matplotlib
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.stats import binomtest

from torchspikeqda import SpikedQDAHead, plot

from .. import expect
from ..planted import accuracy

pytestmark = [expect.at_chance]

matplotlib.use("agg")


@pytest.mark.parametrize(("priors", "test_counts"), [(None, (4000, 1000)), ("uniform", (2500, 2500))])
def test_the_held_out_estimate_predicts_test_results(draw, rule, priors, test_counts):
    head = SpikedQDAHead(24, 2, rule=rule, priors=priors).fit(*draw((1600, 400)))
    x, y = draw(test_counts, seed=1)
    assert head.report().held_out_accuracy == pytest.approx(accuracy(head(x), y), abs=0.025)
    assert head.report().held_out_log_loss == pytest.approx(F.cross_entropy(head(x), y).item(), abs=0.05)


def test_the_estimate_does_not_flatter_random_labels(draw):
    x, y = draw((12,) * 30, 200, separation=0, strengths=(0.0, 0.0))
    assert SpikedQDAHead(200, 30).fit(x, y).report().held_out_accuracy < 0.08


def test_prints_the_estimate_its_interval_and_the_classes(draw):
    with pytest.warns(UserWarning, match="no samples"):
        report = SpikedQDAHead(24, 3).fit(*draw((160, 40))).report()
    lines = str(report).splitlines()
    low, high = binomtest(round(200 * report.held_out_accuracy), 200).proportion_ci(method="wilson")
    assert f"{report.held_out_accuracy:.1%} (95% interval {low:.0%} to {high:.0%})" in lines[0]
    assert "40 to 160 samples per class" in lines[1]
    assert "cross_validate" in lines[2]
    assert [line.split()[:2] for line in lines[-3:]] == [["0", "160"], ["1", "40"], ["2", "0"]]
    assert not any(name in str(report) for name in report.member_weights)
    assert sum(report.member_weights.values()) == pytest.approx(1)


def test_the_interval_counts_groups(draw):
    head = SpikedQDAHead(24, 2).fit(*draw(), groups=torch.arange(200) // 10)
    assert head.report().held_out_samples == 20


@pytest.mark.parametrize(
    ("samples", "blocks", "width"), [(20, 8, 64), (40, 32, 8), (200, 32, 8), (1000, 64, 2)]
)
def test_the_estimate_is_at_chance_on_noise_with_blocks(samples, blocks, width):
    head = SpikedQDAHead(blocks * width, 2, blocks=[width] * blocks)
    accuracies, confidences = [], []
    for _ in range(max(1600 // samples, 2)):
        head.fit(torch.randn(samples, blocks * width), torch.arange(samples) % 2)
        accuracies.append(head.report().held_out_accuracy)
        confidences.append(head.predict_proba(torch.randn(200, blocks * width)).amax(1).mean())
    assert np.mean(accuracies) < 0.56
    assert np.mean(confidences) < 0.64


def test_the_estimate_is_at_chance_on_noise_with_blocks_and_unlabeled_samples():
    head, mixing = SpikedQDAHead(128, 2, blocks=[4] * 32), torch.randn(128) ** 2
    reports = []
    for _ in range(12):
        x = torch.randn(240, 128) * mixing + torch.randn(240, 1)
        reports.append(head.fit(x[:40], torch.arange(40) % 2, unlabeled=x[40:]).report())
    assert any(report.unlabeled_samples for report in reports)
    assert np.mean([report.held_out_accuracy for report in reports]) < 0.59


@pytest.mark.parametrize("budget", [2**30, 100_000])
def test_a_few_huge_weights_do_not_flatter_the_estimate(budget):
    head = SpikedQDAHead(64, 2)
    for _ in range(5):
        statistics = head.new_statistics(memory_budget=budget)
        statistics.update(torch.randn(2000, 64), torch.arange(2000) % 2, sample_weight=torch.rand(2000) ** -2)
        assert head.fit_statistics(statistics).report().held_out_accuracy < 0.62


def test_the_stacking_keeps_to_the_linear_rule_where_that_is_nearly_perfect(draw):
    shares = SpikedQDAHead(24, 3).fit(*draw((40,) * 3, separation=12)).report().member_weights
    assert shares["linear, shrinkage 1"] + shares["cosine, shrinkage 1"] + shares["class size"] > 0.99


@pytest.mark.parametrize(("rows", "features"), [(400, 100), (100, 400)])
def test_the_spectrum_shows_the_bulk_and_the_spikes(draw, rows, features):
    x, y = draw((rows, rows), features)
    axes = plot.spectrum(SpikedQDAHead(features, 2).fit(x, y), x, y, 1)
    bulk, spikes = axes.lines
    assert len(spikes.get_xdata()) == 2
    assert min(spikes.get_xdata()) > max(bulk.get_xdata())
    middles = [(bar.get_x() * (bar.get_x() + bar.get_width())) ** 0.5 for bar in axes.patches]
    expected = np.interp(middles, *bulk.get_data(), left=0, right=0)
    assert np.cumsum(expected) == pytest.approx(np.cumsum([bar.get_height() for bar in axes.patches]), abs=4)


def test_the_reliability_diagram_averages_to_confidence_and_accuracy(draw):
    head, (x, y) = SpikedQDAHead(24, 2).fit(*draw()), draw(seed=1)
    claimed, achieved = plot.reliability(head, x, y, bins=5).lines[1].get_data()
    assert achieved.mean() == pytest.approx(accuracy(head(x), y))
    assert claimed.mean() == pytest.approx(head.predict_proba(x).max(1).values.mean().item(), abs=1e-5)


def test_plots_refuse_what_they_cannot_draw(draw):
    x, y = draw()
    head = SpikedQDAHead(24, 2).fit(x, y)
    with pytest.raises(ValueError, match="too few samples"):
        plot.spectrum(head, x, y, 5)
    with pytest.raises(ValueError, match="bins"):
        plot.reliability(head, x, y, bins=0)
