"""The paper's formulas, against simulation, a numerical maximiser and planted values."""

import pytest
import torch
from scipy.optimize import minimize

from torchspikeqda import SpikedQDAHead
from torchspikeqda._fit.classifiers.fisher import best_coefficients, estimate_geometry, score_moments
from torchspikeqda._fit.spectrum import class_spectra
from torchspikeqda._fit.spikes import Given, estimate_spikes

from ..planted import accuracy, standardized

# Nothing is symmetric here: the spikes overlap each other and the means' difference.
FEATURES, COUNTS, NOISES, RANKS = 300, (900, 500), (1.0, 1.15), (3, 2)
STRENGTHS = torch.tensor([14.0, 7.0, 3.5]).double(), torch.tensor([10.0, 4.0]).double()
AXES = torch.eye(FEATURES).double()
DIRECTIONS = AXES[:3], torch.stack([0.6 * AXES[0] + 0.8 * AXES[3], -0.7 * AXES[1] + 0.51**0.5 * AXES[4]])
DIFFERENCE = 2 * AXES[0] + AXES[1] + 1.5 * AXES[3] + 2 * AXES[4] + 2 * AXES[5]


def sample(label, rows):
    along = torch.randn(rows, RANKS[label]).double() * STRENGTHS[label].sqrt()
    centered = torch.randn(rows, FEATURES).double() + along @ DIRECTIONS[label]
    return centered * NOISES[label] ** 0.5 + (label == 0) * DIFFERENCE


def training_rows():
    return torch.cat([sample(0, COUNTS[0]), sample(1, COUNTS[1])]), torch.arange(2).repeat_interleave(
        torch.tensor(COUNTS)
    )


def estimate(x, y):
    """The geometry and eigenvectors, and the unit of length in which they are given."""
    data, transform = standardized(x, y)
    given = Given(torch.tensor(RANKS), torch.tensor(NOISES).double() / transform.scale**2)
    spectrum = class_spectra(data, max(RANKS))
    (spikes,) = estimate_spikes(spectrum, given, [None])
    return estimate_geometry(data, spectrum, spikes), spectrum.directions, transform.scale


def paper_score(queries, x, y, eigenvectors, coefficients):
    """Y without its bias, from dense inverse covariances."""
    distances = []
    for label, weights in enumerate(coefficients[1:].view(2, -1)):
        inverse = coefficients[0] * AXES + eigenvectors[label].T @ (weights[:, None] * eigenvectors[label])
        residuals = queries - x[y == label].mean(0)
        distances.append((residuals @ inverse * residuals).sum(1) / NOISES[label])
    return distances[1] - distances[0]


def dropped_terms(own, eigenvectors, coefficients):
    """The spikes' part in the bulk term, which vanishes in the theorem's limit of equal noise."""
    covariance = NOISES[own] * (AXES + DIRECTIONS[own].T @ (STRENGTHS[own][:, None] * DIRECTIONS[own]))
    bulk = coefficients[0] * (1 / NOISES[1] - 1 / NOISES[0])
    weights = coefficients[1:].view(2, -1) / torch.tensor([[-NOISES[0]], [NOISES[1]]])
    cross = (weights * (eigenvectors @ covariance).square().sum(2)).sum()
    own_square = covariance.square().sum() - FEATURES * NOISES[own] ** 2
    return bulk * (covariance.trace() - FEATURES * NOISES[own]), 2 * bulk**2 * own_square + 4 * bulk * cross


def gap_and_spread(geometry):
    (slope_0, spread_0), (slope_1, spread_1) = (score_moments(geometry, own) for own in (0, 1))
    return (slope_0 - slope_1)[:6], (spread_0 + spread_1)[:6, :6]  # The seventh entry pads class 1's rank.


@pytest.mark.parametrize(
    "coefficients",
    [[1, -0.9, -0.8, -0.7, -0.9, -0.6, 0], [0, 1, 0, 0, 1, 0, 0], [0, 0, 1, -1, 0.5, 1, 0]],
    ids=str,
)
@pytest.mark.parametrize("own", [0, 1])
def test_predicted_mean_and_variance_match_simulation(coefficients, own):
    z, results = torch.tensor(coefficients).double(), []
    for _ in range(12):
        x, y = training_rows()
        geometry, eigenvectors, _ = estimate(x, y)
        slope, spread = score_moments(geometry, own)
        scores = paper_score(sample(own, 3000), x, y, eigenvectors, z)
        mean, variance = dropped_terms(own, eigenvectors, z)
        results.append(
            torch.stack([slope @ z + mean, scores.mean(), 4 * z @ spread @ z + variance, scores.var()])
        )
    predicted_mean, mean, predicted_variance, variance = torch.stack(results).mean(0).tolist()
    assert predicted_mean == pytest.approx(mean, abs=0.06 * variance**0.5)
    assert predicted_variance == pytest.approx(variance, rel=0.08)


def test_estimators_recover_planted_values():
    results = []
    for _ in range(12):
        geometry, _, scale = estimate(*training_rows())
        alignments, signs = geometry.alignments * scale, geometry.alignments.sign()
        cosines = geometry.cosines * signs[0].outer(signs[1])
        results.append((geometry.spikes.strengths, geometry.distance * scale**2, alignments**2, cosines))
    strengths, distances, alignments, cosines = map(torch.stack, zip(*results, strict=True))

    def assert_unbiased(estimates, truth):
        """Within five standard errors of the mean of 12 draws, and 3% for the bias at a finite size."""
        standard_errors = estimates.std(0) / len(estimates) ** 0.5
        assert ((estimates.mean(0) - truth).abs() < 5 * standard_errors + 0.03 * truth.abs()).all()
        assert (standard_errors < 0.1 * truth.abs() + 0.2).all()

    assert_unbiased(distances, DIFFERENCE.square().sum())
    turned = [directions * (directions @ DIFFERENCE).sign()[:, None] for directions in DIRECTIONS]
    for label, rank in enumerate(RANKS):
        assert_unbiased(strengths[:, label, :rank], STRENGTHS[label])
        assert_unbiased(alignments[:, label, :rank], (turned[label] @ DIFFERENCE) ** 2)
    assert_unbiased(cosines[:, :2, :2], turned[0][:2] @ turned[1].T)


@pytest.mark.parametrize("negative_d", [False, True])
def test_closed_form_weights_maximize_the_fisher_ratio(negative_d):
    gap, spread = gap_and_spread(estimate(*training_rows())[0])
    if negative_d:
        gap[0] = gap[1:] @ torch.linalg.solve(spread[1:, 1:], spread[1:, 0]) - 30

    def ratio(weights):
        z = torch.tensor([1, *weights], dtype=torch.float64)
        return float((gap @ z).abs() / (z @ spread @ z).sqrt())

    searches = [
        minimize(lambda w: -ratio(w), start, tol=1e-10) for start in 3 * torch.randn(12, 5).double().numpy()
    ]
    best, z = min(searches, key=lambda search: search.fun), best_coefficients(gap, spread)
    assert (z[0] < 0) == negative_d
    assert gap @ z > 0
    assert (z[1:] / z[0]).numpy() == pytest.approx(best.x, abs=1e-3)


def test_with_rank_and_noise_given_the_decision_is_the_papers():
    x, y = training_rows()
    geometry, eigenvectors, _ = estimate(x, y)
    gap, spread = gap_and_spread(geometry)
    g, e, b, inverse = gap[1:], spread[1:, 0], spread[0, 0], spread[1:, 1:].inverse()
    theta = (b - e @ inverse @ e) / (gap[0] - g @ inverse @ e).abs()
    z = torch.tensor([1, *(inverse @ (theta * g - e)), 0]).double()
    alphas, (c_0, c_1) = geometry.distance / geometry.spikes.noise, (FEATURES / count for count in COUNTS)
    g_sum = sum(score_moments(geometry, own)[0][1:] for own in (0, 1))
    bulk = FEATURES * (NOISES[0] ** 2 - NOISES[1] ** 2) / (NOISES[0] * NOISES[1])
    eta = -(g_sum @ z[1:] + alphas[1] - alphas[0] + 2 * (c_1 - c_0) + bulk) / 4

    head = SpikedQDAHead(FEATURES, 2, rule="fisher", rank=RANKS, noise_variance=NOISES, dtype=torch.float64)
    queries = torch.cat([sample(0, 500), sample(1, 500)])
    multiples = -head.fit(x, y)(queries).diff()[:, 0] / (
        paper_score(queries, x, y, eigenvectors, z) + 2 * eta
    )
    assert multiples.min() > 0
    assert multiples.max().item() == pytest.approx(multiples.min().item(), rel=1e-3)


def test_an_indefinite_spread_has_no_maximizer():
    assert best_coefficients(torch.ones(3), torch.tensor([[4.0, 1, 1], [1, 1, -3], [1, -3, 1]])) is None


def stretched(rows, label, scales, shift):
    x = torch.randn(rows, 40)
    x[:, : len(scales[label])] *= torch.tensor(scales[label])
    return x + label * shift * torch.ones(40) / 40**0.5


DECAYING = [30 / (1 + place) ** 1.5 + 1 for place in range(40)]


@pytest.mark.parametrize("given", [{}, {"rank": 3, "noise_variance": 1}], ids=["estimated", "given"])
@pytest.mark.parametrize(
    ("scales", "shift", "least"),
    [
        pytest.param(([1.0], [1.0]), 3, 0.9, id="no spike"),
        pytest.param(([6.0], [1.0]), 2, 0.75, id="no spike in one class"),
        pytest.param(([6.0, 1], [1.0, 6]), 0, 0.85, id="equal means"),
        pytest.param(([30.0, 29, 28],) * 2, 4, 0.9, id="indefinite"),
        pytest.param((DECAYING, DECAYING), 12, 0.8, id="no flat floor"),
    ],
)
def test_degenerate_cases_are_rightly_oriented(device, given, scales, shift, least):
    x, queries = (
        torch.cat([stretched(300, label, scales, shift) for label in (0, 1)]).to(device) for _ in range(2)
    )
    y = (torch.arange(600) // 300).to(device)
    logits = SpikedQDAHead(40, 2, rule="fisher", **given).fit(x, y)(queries)
    assert logits.isfinite().all()
    assert accuracy(logits, y) > least


@pytest.mark.parametrize(
    ("scales", "member"), [(([6.0, 1], [1.0, 6]), "fisher"), (([30.0, 29, 28],) * 2, "plug-in")]
)
def test_the_report_says_when_the_likelihood_stood_in(scales, member):
    x = torch.cat([stretched(300, label, scales, 4) for label in (0, 1)])
    head = SpikedQDAHead(40, 2, rule="fisher", rank=3).fit(x, torch.arange(600) // 300)
    assert head.report().member_weights == {member: 1}


def test_it_joins_the_blend_only_with_two_classes(draw):
    names = [" ".join(SpikedQDAHead(24, k).fit(*draw((30,) * k)).report().member_weights) for k in (2, 3)]
    assert ["fisher" in joined for joined in names] == [True, False]
    with pytest.raises(ValueError, match=r"two-class.*blend"):
        SpikedQDAHead(24, 3, rule="fisher")
