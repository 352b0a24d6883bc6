"""Classes are matched by name wherever both sides have names."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from torchspikeqda import SpikedQDAHead, SpikedQDAMultilabelHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier
from torchspikeqda.sklearn import SpikedQDA

from .. import expect, toys
from ..modules import SAFELY, trainer
from ..planted import assert_same_head
from ..toys import TEST_X, Supervised, X, Y, fitted, loader, new_head

NAMES = ["low", "medium", "high", "extreme"]
ORDER = [2, 0, 3, 1]
SHUFFLED = [NAMES[index] for index in ORDER]
DUMMIES = pd.get_dummies(pd.Series(np.array(NAMES)[Y]))  # Its columns are sorted.
TAGS = X[:, :4] > 0


def tagger(names=NAMES):
    return SpikedQDAMultilabelHead(24, len(names), class_names=names)


@pytest.mark.parametrize("new", [partial(new_head, class_names=NAMES), tagger])
def test_a_dataframes_columns(new):
    assert_same_head(new().fit(X, DUMMIES), new().fit(X, F.one_hot(Y)), TEST_X)
    with pytest.warns(UserWarning, match=r"columns are 'EXTREME'.*class_names are 'low'"):
        new().fit(X, DUMMIES.rename(columns=str.upper))


def test_the_estimator_matches_the_columns_of_later_batches():
    x = X.numpy()
    model = SpikedQDA().partial_fit(x[:300], DUMMIES[:300]).partial_fit(x[300:], DUMMIES[300:][NAMES])
    assert model.predict_proba(x) == pytest.approx(SpikedQDA().fit(x, DUMMIES).predict_proba(x), abs=1e-4)
    with pytest.warns(UserWarning, match="columns of y"):
        model.partial_fit(x, DUMMIES.rename(columns=str.upper))


@pytest.mark.parametrize("wrap", [list, pd.Series, lambda rows: [np.array(row) for row in rows]])
def test_each_samples_tags_as_a_list(wrap):
    rows = [[name for name, has in zip(NAMES, row, strict=True) if has] for row in TAGS.tolist()]
    assert_same_head(tagger().fit(X, wrap(rows)), tagger().fit(X, TAGS), TEST_X)


@pytest.mark.parametrize("rows", [[[0], [1, 3]], [[0, 2], [1, 3]], [[0, 1, 2, 3]] * 2, [[0], [3]]])
def test_lists_of_indices_get_their_own_advice(rows):
    with pytest.raises((TypeError, ValueError), match="MultiLabelBinarizer"):
        tagger().fit(X[:2], rows)


@pytest.mark.parametrize("entry", [float("nan"), None, pd.NA, -100, -1])
def test_an_unknown_entry_among_tags_is_called_missing(entry):
    with pytest.raises((TypeError, ValueError), match="missing"):
        tagger().fit(X[:2], [[0, 1, entry, 0], [1, 1, 0, 0]])


def test_partial_fit_does_not_cut_a_new_name_down_to_a_known_one():
    model = SpikedQDA().fit(X[:40].numpy(), ["cat", "dog"] * 20)
    with pytest.raises(ValueError, match=r"'caterpillar'.*classes="):
        model.partial_fit(X[40:45].numpy(), ["caterpillar"] * 5)
    model.partial_fit(X[40:45].numpy(), ["caterpillar"] * 5, classes=["caterpillar"])
    assert model.statistics_.counts.tolist() == [20, 5, 20]


@pytest.mark.parametrize("dtype", ["string", "category", "Int64"])
def test_classes_from_pandas(dtype):
    y = pd.Series(Y.numpy()).astype(dtype)
    model = SpikedQDA().partial_fit(X.numpy(), y, classes=y.unique())
    assert np.array_equal(model.predict(X.numpy()).astype(int), fitted().predict(X))


@pytest.mark.parametrize("kind", [SpikedQDAHead, SpikedQDAMultilabelHead])
def test_a_state_dict_loads_into_another_order_of_classes(kind):
    head = kind(24, 4, class_names=NAMES).fit(X, F.one_hot(Y))
    other = kind(24, 4, class_names=SHUFFLED)
    other.load_state_dict(head.state_dict())
    torch.testing.assert_close(other(TEST_X), head(TEST_X)[:, ORDER])
    for place, entry in zip(ORDER, other.report().classes, strict=True):
        assert dataclasses.replace(entry, label=place) == head.report().classes[place]
    if kind is SpikedQDAHead:
        torch.testing.assert_close(other.novelty(TEST_X), head.novelty(TEST_X))


@expect.changed_backbone
@pytest.mark.parametrize("weights_alone", [False, True])
def test_a_checkpoint_keeps_the_names(tmp_path, weights_alone):
    model = Supervised()
    model.head.class_names = NAMES
    saver = ModelCheckpoint(tmp_path, save_weights_only=weights_alone)
    trainer(callbacks=[RefitHead(), saver], enable_checkpointing=True).fit(model, loader())
    assert SpikedQDAHead.load(saver.best_model_path).class_names == tuple(NAMES)
    other = SpikedQDAClassifier.load_from_checkpoint(
        saver.best_model_path,
        backbone=nn.Linear(24, 24),
        head=new_head(class_names=SHUFFLED),
        strict=False,
        **SAFELY,
    )
    torch.testing.assert_close(other(X), model(X)[:, ORDER])


@pytest.mark.parametrize("budget", [2**30, X.nbytes // 2])
def test_a_smaller_multilabel_head_after_remove_class(budget):
    statistics = tagger().new_statistics(memory_budget=budget).update(X, TAGS).remove_class("low")
    head = tagger(["extreme", "medium", "high"]).fit_statistics(statistics)
    assert (head.predict(TEST_X) == (TEST_X[:, [3, 1, 2]] > 0)).float().mean() > 0.9
    with pytest.raises(ValueError, match="does not fit"):
        tagger([*NAMES, "new"]).fit_statistics(statistics)


def test_a_head_without_names_can_lose_its_last_class():
    statistics = new_head().new_statistics().update(X, Y).remove_class(3)
    assert_same_head(
        SpikedQDAHead(24, 3).fit_statistics(statistics), SpikedQDAHead(24, 3).fit(X[Y < 3], Y[Y < 3]), X
    )


def test_columns_with_a_prefix_are_matched_by_name():
    names = ["b", "ab", "d", "c"]
    table = pd.get_dummies(pd.DataFrame({"kind": [names[label] for label in toys.Y]}))
    head = toys.new_head(class_names=names)
    assert toys.warnings_of(lambda: head.fit(toys.X, table)) == []
    torch.testing.assert_close(head(toys.X), toys.fitted()(toys.X))


@pytest.mark.parametrize(("names", "order"), [("ABCD", [0, 1, 2, 3]), ("baCD", [1, 0, 2, 3])])
def test_a_state_dict_with_other_names_loads_with_a_warning(names, order):
    saved = toys.new_head(class_names=list("abcd")).fit(toys.X, toys.Y)
    head = toys.new_head(class_names=list(names))
    with pytest.warns(UserWarning, match="were taken for"):
        head.load_state_dict(saved.state_dict())
    torch.testing.assert_close(head(toys.X), saved(toys.X)[:, order])


@pytest.mark.parametrize(("first_name", "kept"), [("a", 0), ("-100", 160)])
def test_minus_100_as_text_skips_a_sample_unless_it_names_a_class(first_name, kept):
    names = [first_name, "b", "c", "d"]
    labels = np.array(["-100", "b", "c", "d"])[Y]
    for head, targets in [
        (new_head(class_names=names), labels),
        (SpikedQDAMultilabelHead(24, 4, class_names=names), labels[:, None].tolist()),
    ]:
        toys.warnings_of(partial(head.fit, X, targets))  # A class without samples gives one.
        assert toys.counts(head) == [kept, 160, 160, 160]
