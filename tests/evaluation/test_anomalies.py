"""An AnomalyEvaluation's figures against scikit-learn's and against simulations."""

import doctest
import math

import numpy as np
import pytest
from scipy.stats import norm
from sklearn import metrics

from torchspikeqda._metrics import anomalies
from torchspikeqda._metrics.anomalies import AnomalyEvaluation, pixel_histogram
from torchspikeqda._metrics.ranking import auroc_interval_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def evaluation_of(good, anomalous, **options):
    """Good scores are taken to be standard normal."""
    scores = np.concatenate([good, anomalous])
    kinds = ("good",) * len(good) + ("scratch",) * len(anomalous)
    return AnomalyEvaluation(scores, norm.cdf(scores), np.arange(len(scores)) >= len(good), kinds, **options)


def test_the_figures_of_pictures():
    good, anomalous = np.random.default_rng(0).normal([[0], [1.5]], size=(2, 60)).round(1)
    result = evaluation_of([np.nan, *good], [*anomalous, np.nan])
    pair = result.is_anomalous[1:-1], result.scores[1:-1]
    assert result.auroc == pytest.approx(metrics.roc_auc_score(*pair))
    assert result.average_precision == pytest.approx(metrics.average_precision_score(*pair))
    assert result.false_alarm_rate == pytest.approx(np.mean(good > 1.645))
    assert result.recall == pytest.approx(np.mean(anomalous > 1.645))
    assert math.isnan(result.pixel_auroc)
    assert str(result).startswith(f"AUROC {result.auroc:.1%}")
    assert str(result).splitlines()[-1].split()[:2] == ["scratch", "60"]


def test_the_worst_suspects_come_first():
    assert evaluation_of([0, 1, 2, 9], [-5, 1.5, 3, 4, 5, np.nan]).suspects.tolist()[:2] in ([3, 4], [4, 3])
    assert evaluation_of([0, 2, 9, 3], []).suspects.tolist() == [2, 3, 1]
    assert evaluation_of([], [1, -1, 5, 0]).suspects.tolist() == [1, 3, 0]


@pytest.mark.parametrize("shift", [1, 3])
def test_the_interval_covers_the_truth(shift):
    draws = np.random.default_rng(0).normal([[0], [shift]], size=(300, 2, 12))
    low, high = np.transpose([evaluation_of(*draw).auroc_interval for draw in draws])
    truth = norm.cdf(shift / math.sqrt(2))
    assert np.mean((low <= truth) & (truth <= high)) > 0.92
    copies = evaluation_of(*draws[0].repeat(3, axis=1), groups=np.arange(72) // 3)
    assert copies.auroc_interval == pytest.approx((low[0], high[0]))


@pytest.mark.parametrize(("scale", "spread"), [(1e-15, 1), (1, 0.02), (1e15, 0.2)])
def test_the_figures_of_pixels(scale, spread):
    generator = np.random.default_rng(0)
    defects = generator.random((4, 64, 64)) < 0.03
    defects[0] = False
    heat = scale * np.exp(spread * generator.normal(2 * defects))
    heat[0, 0, :2] = 0.0, -0.0
    counts = sum(map(pixel_histogram, heat, [None, *defects[1:]]))
    result = evaluation_of([0], [1, 2, 3], pixel_counts=counts)
    pair = defects.ravel(), heat.ravel()
    assert result.pixel_auroc == pytest.approx(metrics.roc_auc_score(*pair), abs=0.002)
    assert result.pixel_average_precision == pytest.approx(metrics.average_precision_score(*pair), abs=0.002)
    assert "pixels: AUROC" in str(result)


def test_pictures_of_one_sort():
    good = evaluation_of([0, 1, 2, 0.5], [], groups=np.array([5, 5, 6, 7]), folds=3)
    assert np.isnan([good.auroc, *good.auroc_interval, good.average_precision, good.recall]).all()
    for part in ("4 good pictures in 3 groups", "0.75, from 0 to 2", "25.0%", "pictures with defects"):
        assert part in str(good)
    assert str(evaluation_of([], [1, 2])).startswith("AUROC unknown")
    assert str(evaluation_of([np.nan], [])) == "no picture has a score"


def test_the_example():
    assert doctest.testmod(anomalies).failed == 0


@pytest.mark.parametrize("ratio", [1, 4])
def test_the_interval_is_as_wide_as_the_auroc_varies(ratio):
    """Its standard error is exact for exponential scores."""
    draws = np.random.default_rng(0).exponential([[1], [ratio]], size=(2000, 2, 100))
    aurocs = (draws[:, 1, :, None] > draws[:, 0, None]).mean((1, 2))
    low, high = auroc_interval_of(ratio / (1 + ratio), good=100, anomalous=100)
    assert high - low == pytest.approx(2 * 1.96 * aurocs.std(), rel=0.06)
