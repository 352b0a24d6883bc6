"""The figures of tags at their thresholds, and the choice of those thresholds."""

import pickle

import numpy as np
import pytest
import torch
from sklearn import metrics

from torchspikeqda import Evaluation
from torchspikeqda._evaluation.result import metrics_of
from torchspikeqda._metrics.labels import Metrics
from torchspikeqda._metrics.thresholds import cross_fitted_thresholds, tag_thresholds

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def calibrated(samples, tags=12, seed=0):
    """Probabilities of tags from rare to common, and labels that are drawn from them."""
    generator = np.random.default_rng(seed)
    logits = 1.5 * generator.normal(size=(samples, tags)) + np.linspace(-4.5, -1, tags)
    probabilities = (1 / (1 + np.exp(-logits))).astype(np.float32)
    return probabilities, (generator.random((samples, tags)) < probabilities).astype(np.int64)


def macro_f1(probabilities, labels, thresholds):
    return np.nanmean(Metrics(probabilities, labels, thresholds=thresholds).f1)


@pytest.mark.parametrize("shape", [(12,), (300, 12)])
def test_the_figures_follow_the_thresholds(shape):
    probabilities, labels = map(torch.from_numpy, calibrated(300))
    labels[0] = -100
    thresholds = torch.rand(shape) / 2
    probabilities[1] = thresholds.expand(300, 12)[1]
    result = Evaluation(probabilities, labels, thresholds=thresholds)
    pair = labels[1:], (probabilities >= thresholds)[1:]
    assert np.array_equal(result.confusion, metrics.multilabel_confusion_matrix(*pair))
    assert np.allclose(result.f1, metrics.f1_score(*pair, average=None))
    precision = metrics.average_precision_score(labels[1:], probabilities[1:])
    f1 = metrics.f1_score(*pair, average="macro")
    assert str(result).startswith(f"mean average precision {precision:.1%}, macro F1 {f1:.1%}, on 299")
    assert str(metrics_of(result)) == str(pickle.loads(pickle.dumps(result)))


def test_the_f1_of_one_label_per_sample():
    probabilities, labels = torch.rand(50, 3).softmax(1), torch.arange(50) % 3
    expected = metrics.f1_score(labels, probabilities.argmax(1), average=None)
    assert np.allclose(Evaluation(probabilities, labels).f1, expected)


def test_rare_and_absent_tags_are_named():
    labels = np.array([[1, 1, 0], [1, 0, 0], [0, 0, 0]])
    text = str(Metrics(np.full((3, 3), 0.6), labels, ("common", "rare", "absent"), folds=3))
    assert "macro F1 65.0%" in text
    assert "the 2 tags" in text
    assert "still predicted: 'rare'" in text
    assert "left out of the means: 'absent'" in text


def test_thresholds_of_a_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"\[12\] or \[5, 12\], got \[5\]"):
        Metrics(*calibrated(5), thresholds=np.zeros(5))
    with pytest.raises(ValueError, match="multi-label"):
        Metrics(np.eye(2), np.arange(2), thresholds=np.zeros(2))


def test_chosen_thresholds_come_close_to_the_best():
    test = calibrated(20_000, seed=1)
    best = macro_f1(*test, tag_thresholds(*test, None))
    chosen = tag_thresholds(*calibrated(200), None)
    assert chosen.dtype == np.float32
    assert macro_f1(*test, chosen) > best - 0.02 > macro_f1(*test, None) + 0.1


def test_probabilities_need_not_be_calibrated():
    labels = calibrated(400)[1]
    probabilities = np.where(labels, 0.2, 0.1) * np.linspace(0.1, 4.5, 12)
    assert macro_f1(probabilities, labels, tag_thresholds(probabilities, labels, None)) == 1


@pytest.mark.parametrize("positives", [0, 1])
def test_a_tag_without_evidence_is_neither_impossible_nor_everywhere(positives):
    probabilities, labels = calibrated(100)
    probabilities[:, :2] = 1e-4, 0.24
    labels[:, :2] = 0
    labels[:positives, :2] = 1
    thresholds = tag_thresholds(probabilities, labels, None)
    assert 0.05 < thresholds[0] <= 0.5
    assert 0.24 < thresholds[1] <= 0.5


def test_copies_and_skipped_samples_add_nothing():
    probabilities, labels = calibrated(100)
    expected = tag_thresholds(probabilities, labels, None)
    copied = [np.tile(values, (3, 1)) for values in (probabilities, labels)]
    copied[0][200:], copied[1][200:] = np.nan, -100
    groups = np.arange(300) % 100
    assert np.allclose(tag_thresholds(*copied, groups), expected)
    assert np.isfinite(cross_fitted_thresholds(*copied, groups)).all()
    assert (cross_fitted_thresholds(probabilities, labels, np.zeros(100, dtype=int)) == 0.5).all()


def test_order_and_group_ids_do_not_matter():
    probabilities, labels = calibrated(90)
    groups = np.arange(90) // 3
    order = np.random.default_rng(0).permutation(90)
    shuffled = probabilities[order], labels[order], -7 * groups[order]
    assert np.array_equal(tag_thresholds(*shuffled), tag_thresholds(probabilities, labels, groups))
    expected = cross_fitted_thresholds(probabilities, labels, groups)
    assert np.array_equal(cross_fitted_thresholds(*shuffled), expected[order])


def test_a_groups_labels_do_not_reach_its_own_thresholds():
    probabilities, labels = calibrated(90)
    groups = np.arange(90) // 3
    before = cross_fitted_thresholds(probabilities, labels, groups)
    labels[:3] = 1 - labels[:3]
    after = cross_fitted_thresholds(probabilities, labels, groups)
    assert np.array_equal(before[:3], after[:3])
    assert not np.array_equal(before, after)


@pytest.mark.parametrize(("folds", "expected"), [(None, [0, 3]), (5, [3])])
def test_a_tag_that_was_held_out_whole_makes_no_suspect(folds, expected):
    labels = np.array([[1, 1], [1, 0], [0, 0], [0, 0]])
    probabilities = np.array([[0.9, 0.01], [0.9, 0.1], [0.1, 0.1], [0.8, 0.1]], dtype=np.float32)
    assert Metrics(probabilities, labels, folds=folds).suspects.tolist() == expected
