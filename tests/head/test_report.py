import matplotlib
import numpy as np
import pytest
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead, plot

from ..planted import accuracy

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


def test_prints_a_line_for_each_class_and_member(draw):
    with pytest.warns(UserWarning, match="no samples"):
        report = SpikedQDAHead(24, 3).fit(*draw((120, 90))).report()
    lines = [line.split() for line in str(report).splitlines()]
    assert [line[:3] for line in lines[3:6]] == [["0", "120", "2"], ["1", "90", "2"], ["2", "0", "0"]]
    assert all(name in str(report) for name in report.member_weights)
    assert sum(report.member_weights.values()) == pytest.approx(1)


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
