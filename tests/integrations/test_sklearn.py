"""The estimator inside scikit-learn's own checks and tools."""

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchspikeqda.sklearn import SpikedQDA

from .. import toys

X, Y, TEST_X, TEST_Y = (part.numpy() for part in (toys.X, toys.Y, toys.TEST_X, toys.TEST_Y))
NAMES = np.array(["ant", "bee", "cat", "dog"])


@parametrize_with_checks([SpikedQDA(), SpikedQDA(rule="plugin"), SpikedQDA(rule="fisher")])
def test_scikit_learns_checks(estimator, check):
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


def test_multi_label_targets_go_through_one_versus_rest():
    targets, test_targets = (np.stack([y < 2, y % 2], 1) for y in (Y, TEST_Y))
    assert (OneVsRestClassifier(SpikedQDA()).fit(X, targets).predict(TEST_X) == test_targets).mean() > 0.85
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        SpikedQDA().fit(X, targets)
    with pytest.raises(ValueError, match=r"torchspikeqda\.sklearn"):
        toys.new_head().fit(X, targets)
