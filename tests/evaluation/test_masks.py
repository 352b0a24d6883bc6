"""A MaskEvaluation's figures against scikit-learn's."""

import doctest

import numpy as np
import pytest
from sklearn import metrics

from torchspikeqda._metrics import masks
from torchspikeqda._metrics.masks import MaskEvaluation, pixel_confusion

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NAMES = ("road", "crack", "hole\x1b")


def drawn(pictures, generator):
    """True and predicted masks. Each picture has its own rate of errors."""
    truth = generator.integers(3, size=(pictures, 8, 8)).astype(np.int16)
    is_random = generator.random(truth.shape) < generator.random((pictures, 1, 1))
    return truth, np.where(is_random, generator.integers(3, size=truth.shape), truth)


def confusions_of(truth, predicted):
    return np.stack([pixel_confusion(*pair, classes=3) for pair in zip(truth, predicted, strict=True)])


def test_the_figures():
    truth, predicted = drawn(10, np.random.default_rng(0))
    predicted[1], predicted[2] = truth[1], (truth[2] + 1) % 3
    truth[0], truth[:, 0] = -100, -100
    result = MaskEvaluation(confusions_of(truth, predicted), NAMES)
    pair = truth[truth >= 0], predicted[truth >= 0]
    assert np.array_equal(result.confusion, metrics.confusion_matrix(*pair))
    assert np.allclose(result.iou, metrics.jaccard_score(*pair, average=None))
    assert np.allclose(result.recall, metrics.recall_score(*pair, average=None))
    assert np.allclose(result.precision, metrics.precision_score(*pair, average=None))
    assert result.accuracy == pytest.approx(metrics.accuracy_score(*pair))
    assert np.allclose(result.picture_ious[:3], [np.nan, 1, 0], equal_nan=True)
    assert result.suspects[0] == 2
    assert not {0, 1} & set(result.suspects)
    assert str(result).startswith(f"mean IoU {metrics.jaccard_score(*pair, average='macro'):.1%}")
    assert "on 9 pictures" in str(result)
    assert "\x1b" not in str(result)


def test_many_classes_do_not_overflow():
    mask = np.full((2, 2), 254, dtype=np.int16)
    assert pixel_confusion(mask, mask.astype(np.uint8), classes=255)[254, 254] == 4


def test_the_interval_is_as_wide_as_the_spread_and_counts_groups():
    generator = np.random.default_rng(0)
    results = [MaskEvaluation(confusions_of(*drawn(40, generator)), NAMES) for _ in range(100)]
    low, high = results[0].mean_iou_interval
    assert high - low == pytest.approx(3.92 * np.std([result.mean_iou for result in results]), rel=0.3)
    copies = MaskEvaluation(results[0].confusions.repeat(3, axis=0), NAMES, groups=np.arange(120) // 3)
    assert copies.mean_iou_interval == pytest.approx((low, high))
    assert MaskEvaluation(copies.confusions[:1], NAMES).mean_iou_interval == (0, 1)


def test_a_class_in_one_group_is_named():
    confusions = np.stack([np.diag(sizes) for sizes in ([5, 1, 0], [5, 1, 0], [5, 0, 0])])
    groups = np.array([4, 4, 9])
    assert str(MaskEvaluation(confusions, NAMES, groups, folds=2)).endswith("still predicted: 'crack'")
    assert "still predicted" not in str(MaskEvaluation(confusions, NAMES, groups))
    assert "on 0 pictures" in str(MaskEvaluation(0 * confusions, NAMES))


def test_the_example():
    assert doctest.testmod(masks).failed == 0
