"""Single steps of a fit, against dense formulas and simulations. A whole fit's accuracy hardly shows them."""

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead, SpikedQDAMultilabelHead
from torchspikeqda._data.statistics import samples_of
from torchspikeqda._fit import calibration
from torchspikeqda._fit.anomaly.calibration import _log_scores
from torchspikeqda._fit.constants import LABEL_BIAS_RIDGE, LABEL_SLOPE_RIDGE
from torchspikeqda._fit.moments import Targets, add_moments, moments_of
from torchspikeqda._fit.noise_and_rank import significant_ranks
from torchspikeqda._fit.preprocess import preprocess
from torchspikeqda._fit.sample_size import dependence_of, one_per_group
from torchspikeqda._fit.spectrum import class_spectra
from torchspikeqda._fit.weights import _pareto_index

from ..planted import draw


@pytest.mark.parametrize(("samples", "features"), [(40, 10), (15, 60)])
def test_the_rank_test_has_its_threshold_where_noise_hardly_reaches(samples, features):
    """It should pass pure noise about once in 500 times. Noise that is 30% stronger passes far more often."""
    largest = torch.linalg.matrix_norm(torch.randn(4000, samples - 1, features), 2)[:, None] ** 2
    counts = torch.full([4000], float(samples))
    rates = [
        significant_ranks(factor * largest / (samples - 1), torch.ones(4000, 2), counts, features)
        .float()
        .mean()
        for factor in (1, 1.3)
    ]
    assert rates[0] < 0.006
    assert rates[1] > 0.15


@pytest.mark.parametrize("in_chunks", [False, True])
def test_the_spectrum_is_that_of_the_weighted_covariance(monkeypatch, in_chunks):
    x, y = draw((100, 80), 12)
    statistics = SpikedQDAHead(12, 2, dtype=torch.float64).new_statistics()
    statistics.update(x, y, sample_weight=1 + 3 * torch.rand(180))
    data = preprocess(samples_of(statistics).labeled.collect(), torch.arange(2), blocks=None).data
    if in_chunks:
        monkeypatch.setattr("torchspikeqda._fit.spectrum._MOST_COPIED", 0)
        monkeypatch.setattr("torchspikeqda._fit.linalg._PANEL", 5)
    spectrum = class_spectra(data, 3)
    for label in (0, 1):
        own = data.labels == label
        weights = data.targets.weights[own]
        covariance = torch.cov(data.x[own].T, aweights=weights)
        torch.testing.assert_close(spectrum.counts[label], weights.sum() ** 2 / weights.square().sum())
        torch.testing.assert_close(spectrum.traces[label], covariance.trace())
        torch.testing.assert_close(spectrum.eigenvalues[label], torch.linalg.eigvalsh(covariance).flip(0)[:3])


def test_a_samples_companions_are_counted_within_its_class_and_over_all():
    labels, groups = torch.randint(3, [200]), torch.randperm(200) % 25
    targets = Targets(labels, classes=3)
    in_group = groups[:, None] == groups
    in_cell = in_group & (labels[:, None] == labels)
    found = dependence_of(torch.randn(200, 4), targets, groups, means=torch.zeros(3, 4))
    for counted, together in ((found.others, in_group), (found.classmates, in_cell)):
        expected = [(together.sum(1) - 1)[labels == label].float().mean() for label in range(3)]
        torch.testing.assert_close(counted, torch.stack(expected))
    assert torch.equal(one_per_group(targets, groups), in_cell.int().argmax(1).unique())


@pytest.mark.parametrize("index", [0.3, 1.5])
def test_the_index_of_a_pareto_tail_is_recovered(index):
    weights = torch.rand(40_000, dtype=torch.float64) ** -index
    assert _pareto_index(weights.sort(descending=True).values) == pytest.approx(index, rel=0.06)


def test_each_labels_calibration_takes_newtons_step():
    scores = torch.randn(1, 300, 1, dtype=torch.float64) + 1
    truth = torch.bernoulli((1.1 * scores[0] + 0.1).sigmoid())

    def loss(point):
        slope, offset = point
        penalty = LABEL_SLOPE_RIDGE * (slope - 1) ** 2 + LABEL_BIAS_RIDGE * offset**2
        return (
            F.binary_cross_entropy_with_logits(slope * scores[0] + offset, truth, reduction="sum")
            + penalty / 2
        )

    start = scores.new_tensor([1, 0])
    expected = start - torch.linalg.solve(
        torch.autograd.functional.hessian(loss, start), torch.autograd.functional.jacobian(loss, start)
    )
    found = calibration._after_step_of_each_label(
        calibration._Parameters(scores.new_tensor([1, 0, 0, 0]).numpy(), slopes=start[:1], offsets=start[1:]),
        calibration._Data(
            scores, truth, weights=torch.ones_like(truth), bias_features=scores.new_zeros(3, 1)
        ),
    )
    torch.testing.assert_close(torch.cat([found.slopes, found.offsets]), expected, atol=1e-3, rtol=0)


def test_removing_a_tag_past_the_budget_keeps_the_sums_of_the_others():
    x = torch.randn(600, 6)
    tags = x[:, :3] > 0.5

    def statistics(names):
        head = SpikedQDAMultilabelHead(6, len(names), class_names=names, dtype=torch.float64)
        return head.new_statistics(memory_budget=3000)

    def moments(of):
        collected = samples_of(of).labeled.collect()
        assert collected.rest is not None
        return add_moments(collected.rest, moments_of(collected.x, collected.targets))

    smaller = statistics(["b", "c"]).merge(statistics(list("abc")).update(x, tags).remove_class("a"))
    torch.testing.assert_close(moments(smaller), moments(statistics(["b", "c"]).update(x, tags[:, 1:])))


def test_maps_of_several_sizes_each_get_the_score_of_their_own_positions():
    sizes = torch.tensor([3, 150, 3, 40, 150])
    distances = torch.rand(346)
    expected = [one.topk(2 if len(one) > 100 else 1).values.mean() for one in distances.split(sizes.tolist())]
    torch.testing.assert_close(_log_scores(distances, sizes).exp(), torch.stack(expected))
