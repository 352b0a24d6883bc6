"""Input that must give the same head as clean input, and input that must be refused."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead, SpikedQDAHead2d

from ..planted import assert_same_head, assert_unchanged, draw, fitted_once, snapshot

X, Y = draw()
X = (8 * X).long().float()  # Whole numbers, which every type below holds exactly.


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_value(tensor, rows, value):
    tensor = tensor.clone()
    tensor[rows] = value
    return tensor


SAME = {
    **{
        f"numpy {kind}": (X.numpy().astype(kind), Y) for kind in ("f2", "f4", "f8", ">f4", "longdouble", "i2")
    },
    "read-only": (read_only(X.numpy()), read_only(Y.numpy())),
    "negative strides": (X.numpy()[::-1], Y.numpy()[::-1]),
    "integer features": (X.long(), Y),
    "bfloat16": (X.bfloat16(), Y),
    "non-contiguous": (X.T.contiguous().T, Y),
    "requires grad": (X.clone().requires_grad_(), Y),
    "pooled maps": (X[:, :, None, None], Y),
    "a label a token": (X.view(20, 10, 24), Y.view(20, 10)),
    **{f"labels {kind}": (X, Y.numpy().astype(kind)) for kind in ("i1", "u1", "u2", "u8", "?", "f4", object)},
    "bool tensor": (X, Y.bool()),
    "one-hot": (X, F.one_hot(Y)),
    "label list": (X, Y.tolist()),
    "list of tensors": (X, list(Y)),
    "label column": (X, Y[:, None]),
    "skipped rows": (torch.cat([X[:9] * torch.nan, X]), F.pad(Y, (9, 0), value=-100)),
}
REFUSED = {
    "NaN": (
        with_value(X, [7, 30], torch.nan),
        Y,
        "NaN or infinity in 2 of 200 samples; the first is sample 7",
    ),
    "infinity": (with_value(X, 3, -torch.inf), Y, "NaN or infinity in 1 of 200"),
    "huge": (X * 1e25, Y, "too large"),
    "width": (X[:, :5], Y, r"wrong width: expected shape \[samples, 24\], got \[200, 5\]"),
    "lengths": (X, Y[:-1], "200 embeddings and 199 labels"),
    "label too high": (X, with_value(Y, 4, 2), "Label 2 in sample 4 is out of range"),
    "label negative": (X, with_value(Y, 4, -1), "Label -1 in sample 4 is out of range"),
    "label NaN": (X, with_value(Y.float(), 4, torch.nan), "whole numbers"),
    "strings": (X, ["cat", "dog"] * 100, "strings.*class_names"),
    "multi-label": (X, F.one_hot(Y) | 1, "sum to 1.*SpikedQDAMultilabelHead"),
    "logits": (X, X[:, :2], "from 0 to 1.*softmax"),
    "three columns": (X, F.one_hot(Y, 3), "3 columns"),
    "one probability": (X, 0.7 * Y, "soft labels as one row"),
    "unpooled map": (torch.zeros(200, 24, 7, 7), Y, "unpooled.*AdaptiveAvgPool2d"),
    "unpooled tokens": (torch.zeros(200, 7, 24), Y, "unpooled.*mean"),
    "dict": ({"pooler_output": X}, Y, "dict.*picks the embedding"),
    "tuple": ((X, X), Y, "tuple.*picks the embedding"),
    "complex": (X * 1j, Y, "complex"),
    "ragged": ([[1.0, 2.0], [3.0]], [0, 1], "rectangular"),
}


@pytest.mark.parametrize("case", SAME)
def test_gives_the_same_head_as_clean_input(case, rule):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        head = SpikedQDAHead(24, 2, rule=rule).fit(*SAME[case])
    assert_same_head(head, fitted_once(X, Y, classes=2, rule=rule), X, 0)


def test_memory_mapped_arrays_fit_and_predict(tmp_path):
    np.save(tmp_path / "x.npy", X.numpy())
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert torch.equal(
        SpikedQDAHead(24, 2).fit(mapped, Y).predict(mapped), SpikedQDAHead(24, 2).fit(X, Y).predict(X)
    )


@pytest.mark.parametrize("case", REFUSED)
def test_is_refused_and_changes_nothing(case):
    x, y, message = REFUSED[case]
    head = fitted_once(X, Y, classes=2)
    statistics = head.new_statistics().update(X, Y)
    before = snapshot(head), snapshot(statistics)
    for use in (head.fit, statistics.update, lambda x, y: head.fit_loader([(None, y)], lambda _: x)):
        with pytest.raises((TypeError, ValueError), match=message):
            use(x, y)
    assert_unchanged(head, before[0])
    assert_unchanged(statistics, before[1])


@pytest.mark.parametrize(
    ("x", "y", "arguments", "message"),
    [
        (X[:0], [], {}, "no samples"),
        (X, Y * 0 - 100, {}, "no samples"),
        (X, Y * 0 + 1, {}, "two classes, but only class 1"),
        (X * 1e-25, Y, {}, "too small"),
        (X, Y, {"noise_variance": 1e-30}, "noise_variance is far"),
        (X, Y, {"priors": [0, 0, 1]}, "prior of zero"),
    ],
)
def test_data_that_cannot_be_fitted_is_refused(x, y, arguments, message):
    head = SpikedQDAHead(24, 3, **arguments)
    with pytest.raises(ValueError, match=message):
        head.fit(x, y)
    assert not head.is_fitted


def test_fit_loader_names_the_bad_batch_and_swapped_arguments():
    with pytest.raises(ValueError, match=r"In batch 1 of the loader.*sample 3"):
        SpikedQDAHead(24, 2).fit_loader([(X, Y), (with_value(X, 3, torch.nan), Y)])
    with pytest.raises(TypeError, match="in that order"):
        SpikedQDAHead(24, 2).fit_loader(torch.nn.Identity(), [(X, Y)])


def test_prediction_refuses_bad_rows():
    head = SpikedQDAHead(24, 2).fit(X, Y)
    with pytest.raises(ValueError, match="wrong width"):
        head(X[:, :5])
    with pytest.raises(ValueError, match="NaN"):
        head.predict(with_value(X, 3, torch.nan))


@pytest.mark.parametrize("batch", [X, {"a": X, "b": Y}, {"a": X, "b": X, "label": Y}])
def test_an_unreadable_batch_asks_for_a_function(batch):
    with pytest.raises((TypeError, ValueError), match="unpack_batch="):
        SpikedQDAHead(24, 2).fit_loader([batch])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("rank", value) for value in (-1, 1.5, 24, [1, 2, 3], "auto", True)),
        *(("noise_variance", value) for value in (0, -1.0, float("nan"), [1.0], [1, float("inf")])),
        *(("priors", value) for value in ("balanced", [1.0], [-0.1, 1.1], [0, 0], 0.5, [[0.5, 0.5]])),
        *(("in_features", value) for value in (0, 2.5, 65_537, 10**12)),
        *(("num_classes", value) for value in (1, 32_769)),
        ("rule", "qda"),
        ("dtype", torch.int32),
    ],
)
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        SpikedQDAHead(**{"in_features": 24, "num_classes": 2, name: value})


def test_wrong_kinds_of_argument_to_the_other_modules():
    with pytest.raises(TypeError, match="ignore_index must be an integer"):
        SpikedQDAHead2d(24, 2, ignore_index=2.5)
    with pytest.raises(TypeError, match="Pass the model first"):
        MultiLayerFeatures(X, torch.nn.Linear(24, 8))
