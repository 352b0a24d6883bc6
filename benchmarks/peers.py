"""The classifiers that the head is compared with. Each takes L2-normalised rows."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid

PENALTIES = np.logspace(-1, 4, 10)


class GaussianDiscriminant:
    """The linear rule of Wang et al., "A Hard-to-Beat Baseline for Training-free CLIP-based Adaptation"."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> "GaussianDiscriminant":
        means = np.stack([x[y == label].mean(0) for label in range(y.max() + 1)]).astype(np.float64)
        residuals = x - means[y]
        scatter = residuals.T @ residuals
        regularized = scatter + np.trace(scatter) / (len(x) - 1) * np.eye(x.shape[1])
        self.weights = x.shape[1] * np.linalg.solve(regularized, means.T)
        self.bias = np.log(np.bincount(y)) - (means * self.weights.T).sum(1) / 2
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x).argmax(1)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(x @ self.weights + self.bias, axis=1)


def silence_peers() -> None:
    """Hide scikit-learn's notices about iteration limits, few-shot labels and its coming releases."""
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    warnings.filterwarnings("ignore", category=FutureWarning, module="sklearn")
    warnings.filterwarnings("ignore", ".*(zero standard deviation|number of unique classes)")


def logistic_cv() -> LogisticRegressionCV:
    return LogisticRegressionCV(
        Cs=PENALTIES,
        cv=StratifiedKFold(5),
        scoring="neg_log_loss",
        max_iter=300,
        l1_ratios=(0,),
    )


def balanced_logistic(penalty: float) -> LogisticRegression:
    return LogisticRegression(C=penalty, class_weight="balanced", max_iter=300)


def probability_loss(model: Any, x: np.ndarray, y: np.ndarray) -> float:
    return log_loss(y, model.predict_proba(x))


PEERS: dict[str, Callable[[], Any]] = {
    "logreg_cv": logistic_cv,
    "gda": GaussianDiscriminant,
    "lda": lambda: LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "qda": lambda: QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.5, tol=0),
    "knn": lambda: KNeighborsClassifier(20, metric="cosine", weights=lambda gap: np.exp(-gap / 0.07)),
    "ncm": NearestCentroid,
}
