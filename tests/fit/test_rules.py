"""The estimators and the multi-class rules, against planted values and dense formulas."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from torchspikeqda import SpikedQDAHead
from torchspikeqda._fit.classifiers.within_class import (
    discriminant,
    within_class_covariances,
    within_class_family,
)
from torchspikeqda._fit.log_loss import Penalty, minimize_log_loss
from torchspikeqda._fit.moments import Targets, add_moments, moments_of
from torchspikeqda._fit.spectrum import class_spectra
from torchspikeqda._fit.spikes import Given, estimate_spikes

from .. import expect
from ..planted import STRENGTHS, accuracy, bayes_logits, draw, standardized


@pytest.mark.parametrize("features", [100, 1000], ids=["covariance", "gram"])
def test_recovers_planted_rank_noise_and_strengths(draw, features):
    x, y = draw((500,) * 6, features)
    classes = SpikedQDAHead(features, 6, rule="plugin").fit(3 * x, y).report().classes
    assert [entry.rank for entry in classes] == [2] * 6
    assert [entry.noise_variance for entry in classes] == pytest.approx([9] * 6, rel=0.02)
    assert np.mean([entry.spike_strengths for entry in classes], 0) == pytest.approx(STRENGTHS, rel=0.1)


def test_pure_noise_has_no_spikes_and_no_direction_has_weight(draw):
    head = SpikedQDAHead(64, 10).fit(*draw((100,) * 10, 64, strengths=(0.0, 0.0)))
    assert [entry.rank for entry in head.report().classes] == [0] * 10
    assert not head.curvature.any()


def test_one_small_class_does_not_lower_the_others_rank(draw):
    classes = SpikedQDAHead(24, 3).fit(*draw((200, 2, 200))).report().classes
    assert [entry.rank for entry in classes] == [2, 0, 2]


@pytest.mark.parametrize(("rank", "expected"), [(0, [0, 0]), ([1, 9], [1, 2])])
def test_the_blend_takes_rank_as_a_cap(draw, rank, expected):
    classes = SpikedQDAHead(24, 2, rank=rank).fit(*draw()).report().classes
    assert [entry.rank for entry in classes] == expected


@expect.at_chance
@pytest.mark.parametrize("features", [12, 300])
def test_plugin_is_the_dense_gaussian_posterior(draw, features):
    ranks, noises, counts = (1, 5, 2), (1.0, 1.1, 0.9), (40, 70, 55)
    x, y = draw(counts, features)
    head = SpikedQDAHead(features, 3, rule="plugin", rank=ranks, noise_variance=noises, dtype=torch.float64)
    queries = draw(counts, features, seed=1)[0]
    logits = []
    for label, (rank, noise) in enumerate(zip(ranks, noises, strict=True)):
        rows = x[y == label].cpu().double().numpy()
        values, vectors = np.linalg.eigh(np.cov(rows.T))
        c, covariance = features / len(rows), np.eye(features)
        for t, u in zip(values[-rank:] / noise, vectors.T[-rank:], strict=True):
            if t > (1 + c**0.5) ** 2:
                strength = (t - 1 - c + np.sqrt((t - 1 - c) ** 2 - 4 * c)) / 2
                covariance += strength * (1 - c / strength**2) / (1 + c / strength) * np.outer(u, u)
        logits.append(
            multivariate_normal(rows.mean(0), noise * covariance).logpdf(queries.cpu()) + np.log(len(rows))
        )
    expected = torch.tensor(np.stack(logits, 1)).log_softmax(1)
    torch.testing.assert_close(head.fit(x, y)(queries).log_softmax(1).cpu(), expected, atol=1e-6, rtol=0)


def test_the_within_class_classifiers_are_dense_gaussians():
    data, _ = standardized(*draw((60, 60, 60), 10))
    spectrum, shrinkages = class_spectra(data, 2), (0.2, 1, 5)
    spikes = dict(enumerate(estimate_spikes(spectrum, Given(torch.full((3,), 2), None), [1, 2])))
    factors = [covariance.factor for covariance in within_class_covariances(data, shrinkages)]
    found = {
        g: discriminant(data.moments.means, factor) for g, factor in zip(shrinkages, factors, strict=True)
    }
    scores = within_class_family(data, found, factors[1], spectrum, spikes, 2).scores(data.x)

    groups = [data.x[data.labels == label].numpy() for label in range(3)]
    pooled = np.mean([np.cov(rows.T) for rows in groups], 0)
    for member, shrinkage, rank in [(0, 0.2, 0), (2, 1, 0), (4, 5, 0), (6, 1, 1), (7, 1, 2)]:
        expected = []
        for rows in groups:
            values, vectors = (part[..., 10 - rank :] for part in np.linalg.eigh(np.cov(rows.T)))
            covariance = (
                pooled + shrinkage * np.trace(pooled) / 177 * np.eye(10) + 0.3 * vectors * values @ vectors.T
            )
            expected.append(multivariate_normal(rows.mean(0), covariance).logpdf(data.x))
        torch.testing.assert_close(
            scores[member].log_softmax(1), torch.tensor(np.stack(expected, 1)).log_softmax(1)
        )


def test_removing_rows_gives_the_moments_of_the_others():
    x, y = draw((40, 9, 20), 300)
    counts, means, scatter = add_moments(
        *(moments_of(x[:n].double(), Targets(y[:n], 3)) for n in (None, 15)), -1
    )
    groups = [x[15:][y[15:] == label].double() for label in range(3)]
    assert counts.tolist() == [len(rows) for rows in groups]
    torch.testing.assert_close(means, torch.stack([rows.mean(0) for rows in groups]))
    torch.testing.assert_close(scatter, sum(rows.T.cov() * (len(rows) - 1) for rows in groups))


@pytest.mark.parametrize("tied", [[], [0, 1, 3, 4]])
def test_newton_finds_the_constrained_minimum(tied):
    labels = torch.randint(4, (300,))
    signal = torch.tensor([1.0, 0.5, -1.0, 0.0, 0.9])[:, None, None] * torch.eye(4)[labels]
    scores = (signal + torch.randn(5, 300, 4) + torch.randn(300, 4)).double()
    mask = np.isin(range(5), tied).astype(float)
    offset = torch.randn(4).double()
    row_weights = torch.rand(300).double() + 0.5
    penalty = Penalty(1.0, np.diag(mask) - np.outer(mask, mask) / 4, pull=10, reach=4)

    def loss(weights):
        weights = torch.tensor(weights)
        logits = torch.tensordot(weights, scores, 1) + offset
        tie = 2 * (1 + 2.5 * (weights[tied] - weights[tied].mean()).square().sum()).log()
        return float(row_weights @ -logits.log_softmax(1)[range(300), labels] + weights @ weights / 2 + tie)

    expected = minimize(loss, np.ones(5), bounds=[(0, None)] * 5, tol=1e-12).x
    assert (expected == 0).any()
    assert minimize_log_loss(
        scores, Targets(labels, 4, row_weights), offset, penalty
    ).numpy() == pytest.approx(expected, abs=1e-3)


def test_the_blend_learns_from_covariances_alone(draw):
    head = SpikedQDAHead(24, 4).fit(*draw((150,) * 4, separation=0))
    x, y = draw((500,) * 4, seed=1, separation=0)
    assert accuracy(head(x), y) > 0.7


def test_the_blend_is_calibrated_on_many_classes(draw):
    head = SpikedQDAHead(24, 10).fit(*draw((200,) * 10))
    x, y = draw((300,) * 10, seed=1)
    losses = [torch.nn.functional.cross_entropy(logits, y) for logits in (head(x), bayes_logits(x, 10))]
    assert losses[0] < losses[1] + 0.15


def test_the_blend_does_not_trust_the_members_rank_on_two_rows_a_class(draw):
    weights = SpikedQDAHead(100, 10).fit(*draw((2,) * 10, 100, separation=6)).report().member_weights
    assert weights["cosine, shrinkage 1"] + weights["linear, shrinkage 1"] > 0.95


def test_small_classes_are_not_starved(draw):
    counts = (300, 300, 40, 6)
    head = SpikedQDAHead(200, 4, priors="uniform").fit(*draw(counts, 200, separation=4, strengths=(0.0, 0.0)))
    x, y = draw((300,) * 4, 200, seed=1, separation=4, strengths=(0.0, 0.0))
    assert accuracy(head(x[y == 3]), y[y == 3]) > 0.75


@pytest.mark.parametrize("seed", range(12))
def test_residuals_that_are_too_large_to_store_give_the_same_head(monkeypatch, draw, seed):
    random = np.random.default_rng(seed)
    counts = tuple(random.integers(30, 200, random.integers(2, 6)).tolist())
    features = int(random.choice([5, 40, 300]))
    x, y = draw(counts, features, seed=seed)
    labels = (4 * torch.eye(len(counts))[y.cpu()]).softmax(1) if seed % 3 == 1 else y
    weights = torch.rand(len(x)) + 0.5 if seed % 3 == 2 else None

    def fitted():
        head = SpikedQDAHead(features, len(counts), dtype=torch.float64)
        return head.fit(x.cpu().double(), labels, sample_weight=weights)

    stored = fitted()
    monkeypatch.setattr("torchspikeqda._fit.classifiers.columns._MOST_STORED", 0)
    monkeypatch.setattr("torchspikeqda._common.indexing._CHUNK_ELEMENTS", 37 * features)
    torch.testing.assert_close(fitted()(x.cpu().double()), stored(x.cpu().double()), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("steps", [None, 4])
def test_a_class_that_is_too_large_to_copy_has_the_same_spectrum(monkeypatch, steps):
    data, _ = standardized(*draw((400, 350), 60))
    copied = class_spectra(data, 2, steps)
    monkeypatch.setattr("torchspikeqda._fit.spectrum._MOST_COPIED", 0)
    monkeypatch.setattr("torchspikeqda._common.indexing._CHUNK_ELEMENTS", 60 * 250)
    summed = class_spectra(data, 2, steps)
    torch.testing.assert_close(summed.eigenvalues, copied.eigenvalues)
    torch.testing.assert_close(summed.traces, copied.traces)
    cosines = (summed.directions * copied.directions).sum(2).abs()
    torch.testing.assert_close(cosines, torch.ones_like(cosines))
