"""An Evaluation's figures against scikit-learn's."""

import pickle

import matplotlib
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.stats import binomtest
from sklearn import metrics

from torchspikeqda import Evaluation, SpikedQDAHead2d, SpikedQDAMultilabelHead, evaluate, plot

from ..toys import TEST_X, TEST_Y, X, Y, fitted, new_head

matplotlib.use("agg")
NAMES = ["ant", "$bee$", "cat\x1b[2J", "dog"]


@pytest.mark.parametrize("weighted", [False, True])
def test_one_label_per_sample(weighted):
    head = new_head(class_names=NAMES).fit(X, Y)
    weights = torch.rand(4000).double() * 1e-60 if weighted else None
    result = evaluate(head, TEST_X.numpy(), [NAMES[label] for label in TEST_Y], sample_weight=weights)
    probabilities, options = (
        head.predict_proba(TEST_X),
        {"sample_weight": (weights * 1e60).numpy() if weighted else None},
    )
    truth = TEST_Y.numpy()
    pair = truth, probabilities.argmax(1).numpy()
    torch.testing.assert_close(result.probabilities, probabilities)
    expected = {
        "accuracy": metrics.accuracy_score(*pair, **options),
        "balanced_accuracy": metrics.balanced_accuracy_score(*pair, **options),
        "log_loss": metrics.log_loss(truth, probabilities.numpy(), **options),
        "recall": metrics.recall_score(*pair, average=None, **options),
        "precision": metrics.precision_score(*pair, average=None, **options),
        "iou": metrics.jaccard_score(*pair, average=None, **options),
        "average_precision": metrics.average_precision_score(
            F.one_hot(TEST_Y).numpy(), probabilities.numpy(), average=None, **options
        ),
    }
    for name, value in expected.items():
        assert np.allclose(getattr(result, name), value, atol=1e-5), name
    assert np.allclose(
        result.confusion / result.confusion.sum(), metrics.confusion_matrix(*pair, normalize="all", **options)
    )
    assert result.top_k_accuracy(2) == pytest.approx(
        metrics.top_k_accuracy_score(TEST_Y, probabilities, k=2, **options)
    )


def test_the_interval_is_wilsons_and_counts_groups():
    result = evaluate(fitted(), TEST_X[:50], TEST_Y[:50])
    expected = binomtest(round(50 * result.accuracy), 50).proportion_ci(method="wilson")
    assert result.accuracy_interval == pytest.approx(tuple(expected))
    views = Evaluation(
        result.probabilities.repeat(9, 1), result.labels.repeat(9), groups=torch.arange(50).repeat(9)
    )
    assert views.accuracy_interval == pytest.approx(tuple(expected))


def test_soft_and_skipped_labels():
    head, x = fitted(), TEST_X[:200] / 2
    soft = 0.8 * F.one_hot(TEST_Y[:200]) + 0.05
    soft[0], x[0] = -100, torch.nan
    result = evaluate(head, x, soft)
    assert result.log_loss == pytest.approx(F.cross_entropy(head(x[1:]), soft[1:]).item(), abs=1e-5)
    assert result.accuracy == evaluate(head, x[1:], TEST_Y[1:200]).accuracy
    assert 0 not in result.suspects


def test_several_labels_per_sample():
    head, truth = SpikedQDAMultilabelHead(24, 3).fit(X[:60], X[:60, :3] > 0.5), TEST_X[:, :3] > 0.5
    result, probabilities = evaluate(head, TEST_X, truth), head.predict_proba(TEST_X)
    assert np.array_equal(result.confusion, metrics.multilabel_confusion_matrix(truth, probabilities > 0.5))
    assert np.allclose(
        result.average_precision, metrics.average_precision_score(truth, probabilities, average=None)
    )
    assert np.allclose(result.recall, metrics.recall_score(truth, probabilities > 0.5, average=None))
    assert result.accuracy == pytest.approx(1 - metrics.hamming_loss(truth, probabilities > 0.5))
    assert result.log_loss == pytest.approx(
        F.binary_cross_entropy(probabilities, truth.float()).item(), abs=1e-5
    )
    assert "average precision" in str(result)
    assert plot.confusion(result).images[0].get_array().shape == (3, 3)


def test_masks_count_their_pixels():
    masks = torch.randint(3, (16, 4, 4)).repeat_interleave(4, 1).repeat_interleave(4, 2)
    maps = torch.randn(16, 6, 8, 8) + masks[:, None, ::2, ::2]
    masks[:, 0] = 255
    head = SpikedQDAHead2d(6, 3, ignore_index=255).fit(maps, masks)
    masks[5] = 2 - masks[5].clamp(max=2)
    predicted, labeled = F.interpolate(head(maps), 16, mode="bilinear").argmax(1), masks != 255
    result = evaluate(head, maps, masks)
    assert np.array_equal(result.confusion, metrics.confusion_matrix(masks[labeled], predicted[labeled]))
    assert result.suspects[0] == 5
    assert "mean IoU" in str(result)
    first = evaluate(head, maps, masks, sample_weight=torch.arange(16) < 3)
    assert first.accuracy == pytest.approx(evaluate(head, maps[:3], masks[:3]).accuracy)


def test_thresholds():
    scores = torch.tensor([0.9, 0.8, 0.6, 0.6, 0.3, 0.1])
    result = Evaluation(torch.stack([1 - scores, scores], 1), torch.tensor([0, 1, 1, 1, 0, 1]), ("no", "yes"))
    assert result.threshold("yes", recall=0.5) == pytest.approx(0.45)
    assert result.threshold(1, recall=1) == pytest.approx(0.05)
    assert result.threshold(1, precision=0.7) == pytest.approx(0.45)
    for label, targets, message in [
        (1, {"precision": 0.9}, "The best is 0.75"),
        (1, {"precision": 0.7, "recall": 1}, "The best is 0.667"),
        (1, {"recall": 90}, "at most 1"),
        (1, {}, "recall=0.9"),
        ("yse", {"recall": 0.9}, "'yes'"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.threshold(label, **targets)


def test_the_text_and_the_picture_keep_names_as_text():
    result = evaluate(new_head(class_names=NAMES).fit(X, Y), TEST_X, TEST_Y)
    assert "\x1b" not in str(result)
    assert f"{result.recall[3]:.1%}" in next(
        line for line in str(result).splitlines() if line.startswith("dog")
    )
    axes = plot.confusion(result)
    assert [int(text.get_text()) for text in axes.texts] == result.confusion.flatten().tolist()
    assert not axes.get_xticklabels()[1].get_parse_math()


@pytest.mark.parametrize(("module", "name"), [("result", "_Scored"), ("kinds", "Scored")])
def test_a_pickle_with_the_cached_figures_of_an_earlier_release(module, name):
    expected = evaluate(fitted(), TEST_X[:50], TEST_Y[:50])
    scored = pickle.loads(f"ctorchspikeqda._evaluation.{module}\n{name}\n.".encode())
    state = {"probabilities": expected.probabilities, "labels": expected.labels}
    state["_scored"] = scored(torch.arange(50), expected.probabilities, expected.labels, None, torch.ones(50))
    result = Evaluation.__new__(Evaluation)
    result.__setstate__(state)
    assert (str(result), result.thresholds) == (str(expected), None)


def test_mistakes():
    with pytest.raises(RuntimeError, match="not fitted"):
        evaluate(new_head(), X, Y)
    with pytest.raises(ValueError, match="lengths differ"):
        evaluate(fitted(), X, Y[:-1])
    with pytest.raises(ValueError, match="no samples"):
        evaluate(fitted(), X[:0], Y[:0])
    with pytest.raises(TypeError, match="must be a head"):
        evaluate(torch.nn.Linear(24, 4), X, Y)
