"""The estimator inside scikit-learn's own checks and tools."""

import copy
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
import torch
from sklearn.ensemble import AdaBoostClassifier
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchspikeqda.sklearn import SpikedQDA

from .. import expect, toys
from ..planted import assert_same_head

X, Y, TEST_X, TEST_Y = (part.numpy() for part in (toys.X, toys.Y, toys.TEST_X, toys.TEST_Y))
NAMES = np.array(["ant", "bee", "cat", "dog"])


@expect.at_chance
@parametrize_with_checks([SpikedQDA(), SpikedQDA(rule="plugin"), SpikedQDA(rule="fisher")])
def test_scikit_learns_checks(estimator, check):
    if (
        estimator.rule == "fisher"
        and "weight_equivalence" in str(check)
        and sklearn.__version__.startswith("1.6")
    ):
        pytest.skip("For a binary classifier, this release's check gives its two fits different labels.")
    check(estimator)


@pytest.mark.parametrize("wrap", [np.asarray, np.ndarray.tolist, pd.DataFrame])
def test_gives_the_heads_answers_under_the_labels_names(wrap):
    model, head = SpikedQDA().fit(wrap(X), NAMES[Y].tolist()), toys.fitted()
    assert model.classes_.tolist() == NAMES.tolist()
    assert model.predict_proba(wrap(TEST_X)) == pytest.approx(head.predict_proba(TEST_X).numpy(), abs=2e-3)
    assert model.novelty(wrap(TEST_X)) == pytest.approx(head.novelty(TEST_X).numpy(), abs=2e-3)
    assert model.score(wrap(TEST_X), NAMES[TEST_Y]) == pytest.approx(toys.score(head), abs=1e-3)


def test_partial_fits_with_named_groups_add_up_to_one_fit():
    model, groups = SpikedQDA(), np.arange(640) % 40
    for label in range(4):
        part = label == Y
        model.partial_fit(X[part], NAMES[Y[part]], NAMES, [f"site {number}" for number in groups[part]])
    expected = toys.new_head().fit(X, Y, groups).predict_proba(TEST_X).numpy()
    assert model.predict_proba(TEST_X) == pytest.approx(expected, abs=1e-3)


def test_a_refused_call_changes_nothing():
    model = SpikedQDA().fit(X, NAMES[Y])
    before = model.predict_proba(TEST_X)
    with pytest.raises(ValueError, match="one class"):
        model.fit(X[:, :3], 0 * Y)
    with pytest.raises(ValueError, match="unseen"):
        model.partial_fit(X[:1], ["eel"])
    assert np.array_equal(model.predict_proba(TEST_X), before)


def test_in_a_searched_pipeline_and_a_file(tmp_path):
    pipeline = make_pipeline(StandardScaler(), SpikedQDA())
    search = GridSearchCV(pipeline, {"spikedqda__rank": [0, None]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"spikedqda__rank": None}
    joblib.dump(search, tmp_path / "search")
    assert np.array_equal(joblib.load(tmp_path / "search").predict_proba(X), search.predict_proba(X))


def test_in_two_processes():
    serial, parallel = (
        cross_val_predict(SpikedQDA(), X, NAMES[Y], cv=2, method="predict_proba", n_jobs=jobs)
        for jobs in (1, 2)
    )
    assert parallel == pytest.approx(serial, abs=1e-3)


def test_multi_label_targets_go_in_directly_or_through_one_versus_rest():
    targets, test_targets = (np.stack([y < 2, y % 2], 1) for y in (Y, TEST_Y))
    assert (OneVsRestClassifier(SpikedQDA()).fit(X, targets).predict(TEST_X) == test_targets).mean() > 0.85
    assert (SpikedQDA().fit(X, targets).predict(TEST_X) == test_targets).mean() > 0.8


@expect.at_chance
def test_boosting_uses_the_weights():
    boosted = AdaBoostClassifier(SpikedQDA(), n_estimators=5).fit(X, Y)
    first, second = (one.predict(X) != Y for one in boosted.estimators_[:2])
    assert second[first].mean() < 0.8
    assert boosted.score(TEST_X, TEST_Y) > 0.7


def test_weights_in_the_place_of_groups_are_noticed():
    with pytest.warns(UserWarning, match="sample_weight="):
        SpikedQDA().fit(X, Y, np.linspace(0.5, 1.5, 640))


def test_groups_and_weights_arrive_by_metadata_routing():
    extras = {"groups": np.arange(640) // 4, "sample_weight": Y + 1.0}
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(SpikedQDA().set_fit_request(groups=True, sample_weight=True)).fit(
            X, Y, **extras
        )
    assert np.array_equal(model.predict_proba(X), SpikedQDA().fit(X, Y, **extras).predict_proba(X))


@expect.at_chance
def test_one_float64_column_and_soft_labels():
    assert SpikedQDA().fit(X.astype(float)[:, [4]], Y).predict(X[:, [4]]).shape == (640,)
    assert SpikedQDA().fit(X, 0.8 * np.eye(4)[Y] + 0.05).score(TEST_X, TEST_Y) > 0.7


def test_new_parameters_hold_after_partial_fit():
    assert 3 not in SpikedQDA().fit(X, Y).set_params(priors=[1, 1, 1, 0]).partial_fit(X[:8], Y[:8]).predict(
        TEST_X
    )
    with pytest.warns(UserWarning, match="cannot change normalize"):
        SpikedQDA().fit(X, Y).set_params(normalize=True).partial_fit(X[:8], Y[:8])


def test_one_class_so_far_can_be_shown_and_pickled():
    model = SpikedQDA().partial_fit(X[Y == 0], Y[Y == 0], classes=range(4))
    assert model._repr_html_()
    with pytest.raises(ValueError, match="two classes"):
        model.predict(X)
    assert copy.deepcopy(model).partial_fit(X[Y > 0], Y[Y > 0]).score(TEST_X, TEST_Y) > 0.7


@pytest.mark.parametrize("budget", [2**30, X.nbytes // 3])
def test_a_new_class_may_sort_before_the_old_ones(budget):
    model = (
        SpikedQDA(memory_budget=budget)
        .fit(X[Y > 0], NAMES[Y[Y > 0]])
        .partial_fit(X[Y == 0], NAMES[Y[Y == 0]], classes=["ant"])
    )
    assert model.predict_proba(TEST_X) == pytest.approx(
        SpikedQDA(memory_budget=budget).fit(X, NAMES[Y]).predict_proba(TEST_X), abs=1e-3
    )


@pytest.mark.parametrize("y", [NAMES[Y], np.eye(4, dtype=int)[Y]], ids=["names", "multi-label"])
def test_ships_through_skops_without_its_samples(y):
    model = SpikedQDA(dtype=torch.float32).fit(X, y)
    assert X[0].tobytes() in pickle.dumps(model)
    data = skops.io.dumps(model.discard_statistics())
    assert X[0].tobytes() not in data + pickle.dumps(model)
    assert skops.io.get_untrusted_types(data=data) == ["torchspikeqda.sklearn.SpikedQDA"]
    loaded = skops.io.loads(data, trusted=["torchspikeqda.sklearn.SpikedQDA"])
    assert np.array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert loaded.get_params() == model.get_params()
    with pytest.raises(ValueError, match="discarded"):
        loaded.partial_fit(X, y)


def test_a_partial_fit_whose_pool_is_refused_adds_nothing():
    model = SpikedQDA(unlabeled_label=-1).fit(X, Y)
    with pytest.raises(ValueError, match="too large"):
        model.partial_fit(np.concatenate([X + 1, np.full((1, 24), 1e16)]), [*Y, -1])
    assert model.statistics_.counts.sum() == 640


@pytest.mark.parametrize("factor", [1e-300, 1e200])
def test_weights_beyond_float32s_range(factor):
    weights = np.linspace(0.5, 1.5, 640)
    expected = toys.new_head().fit(X, Y, sample_weight=weights)
    extreme = (factor * weights).tolist()
    model = SpikedQDA().fit(X[:300], Y[:300], sample_weight=extreme[:300])
    model = copy.deepcopy(model).partial_fit(X[300:], Y[300:], sample_weight=pd.Series(extreme[300:]))
    for head in (model.head_, toys.new_head().fit(X, Y, sample_weight=extreme)):
        assert_same_head(head, expected, X, 1e-3)
