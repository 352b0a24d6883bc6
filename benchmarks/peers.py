"""The classifiers that the head is compared with. Each takes L2-normalized samples."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import torch.nn.functional as F
from scipy import linalg
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid
from torch import Tensor

from .common import places_in_class

PENALTIES = np.logspace(-1, 4, 10)


class GaussianDiscriminant:
    """The linear rule of Wang et al., "A Hard-to-Beat Baseline for Training-free CLIP-based Adaptation"."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> "GaussianDiscriminant":
        means = np.stack([x[y == label].mean(0) for label in range(y.max() + 1)]).astype(np.float64)
        residuals = x - means[y]
        scatter = residuals.T @ residuals
        ridge = np.trace(scatter) / (len(x) - 1) or 1  # One sample per class has no scatter.
        regularized = scatter + ridge * np.eye(x.shape[1])
        self.weights = x.shape[1] * np.linalg.solve(regularized, means.T)
        self.bias = np.log(np.bincount(y)) - (means * self.weights.T).sum(1) / 2
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x).argmax(1)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(x @ self.weights + self.bias, axis=1)


class RandomFeatures:
    """Ridge regression on 10,000 random ReLU features, after McDonnell et al., "RanPAC", 2023.

    Every fifth row is held out to pick the penalty.
    """

    def fit(self, x: np.ndarray, y: np.ndarray) -> "RandomFeatures":
        self.projection = np.random.default_rng(0).standard_normal((x.shape[1], 10_000), np.float32)
        features = self._features(x)
        targets = np.eye(y.max() + 1, dtype=np.float32)[y]
        held_out = np.argsort(np.argsort(y, kind="stable")) % 5 == 4
        ridges = 10 ** np.arange(1, 5, 0.5)
        path = self._ridge_path(features[~held_out], targets[~held_out], ridges)
        errors = [np.square(features[held_out] @ weights - targets[held_out]).sum() for weights in path]
        (self.weights,) = self._ridge_path(features, targets, [ridges[np.argmin(errors)]])
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return (self._features(x) @ self.weights).argmax(1)

    def _features(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x @ self.projection, 0)

    @staticmethod
    def _ridge_path(
        features: np.ndarray, targets: np.ndarray, ridges: Iterable[float]
    ) -> Iterator[np.ndarray]:
        """Solves with the smaller of the two Gram matrices."""
        few_rows = len(features) < features.shape[1]
        gram, right = (
            (features @ features.T, targets) if few_rows else (features.T @ features, features.T @ targets)
        )
        for ridge in ridges:
            shrunk = gram.copy()
            shrunk.flat[:: len(gram) + 1] += ridge
            factor = linalg.cho_factor(shrunk.T, lower=True, overwrite_a=True, check_finite=False)
            solution = linalg.cho_solve(factor, right, check_finite=False)
            yield features.T @ solution if few_rows else solution


class Neighbours:
    """Up to 20 neighbours by cosine, weighted at a temperature of 0.07."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> KNeighborsClassifier:
        options = {"metric": "cosine", "weights": lambda gap: np.exp(-gap / 0.07)}
        return KNeighborsClassifier(min(20, len(x)), **options).fit(x, y)


def fast_probe(x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
    """Logistic regression as people in a hurry tune it, by preconditioned L-BFGS with warm starts.

    C rises until the loss on a fifth of the samples does. Returns a function from samples to logits.
    """
    classes = int(y.max()) + 1
    center = x.mean(0)
    variances, axes = torch.linalg.eigh(torch.cov(x.T))
    z = (x - center) @ axes
    held = (places_in_class(y.cpu()) % 5 == 4).to(x.device)

    def solve(
        z: Tensor, y: Tensor, c: float, weights: Tensor, bias: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        penalty = 1 / (c * len(z))
        targets = F.one_hot(y, classes).float()
        scale = (variances.clamp(min=0)[:, None] / (2 * classes) + penalty).rsqrt()
        root = classes**0.5
        v = weights / scale
        b = bias / root

        def loss() -> Tensor:
            w = v * scale
            log_probabilities = torch.addmm(b * root, z, w).log_softmax(1)
            errors = (log_probabilities.clamp(min=-40).exp() - targets) / len(z)
            v.grad = (z.T @ errors + penalty * w) * scale
            b.grad = errors.sum(0) * root
            return F.nll_loss(log_probabilities, y) + penalty / 2 * w.square().sum()

        options = {"history_size": 10, "line_search_fn": "strong_wolfe", "tolerance_change": 1e-5}
        torch.optim.LBFGS([v, b], max_iter=steps, **options).step(loss)
        return v * scale, b * root

    train = (z[~held], y[~held])
    fit = (x.new_zeros(x.shape[1], classes), x.new_zeros(classes))
    best = None
    for c in np.logspace(0, 4, 8):
        fit = solve(*train, c, *fit, 15)
        held_out_loss = F.cross_entropy(z[held] @ fit[0] + fit[1], y[held]).item()
        if best and held_out_loss > best[0]:
            break
        best = held_out_loss, c, *fit
    weights, bias = solve(z, y, *best[1:], 20)
    return lambda queries: (queries - center) @ axes @ weights + bias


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


def probe_for(y: np.ndarray) -> LogisticRegression:
    """Cross-validated where every class can fill five folds, and otherwise at C = 1."""
    return logistic_cv() if np.bincount(y).min() >= 5 else LogisticRegression()


def balanced_logistic(penalty: float) -> LogisticRegression:
    return LogisticRegression(C=penalty, class_weight="balanced", max_iter=300)


def fitted(peer: Any, x: np.ndarray, y: np.ndarray) -> Any:
    """SciPy's default eigensolver can fail on QDA's many equal eigenvalues. Another then takes its place."""
    try:
        return peer.fit(x, y)
    except np.linalg.LinAlgError:
        with patch.object(linalg, "eigh", partial(linalg.eigh, driver="evd")):
            return peer.fit(x, y)


def probability_loss(model: Any, x: np.ndarray, y: np.ndarray) -> float:
    return log_loss(y, model.predict_proba(x))


PEERS: dict[str, Callable[[], Any]] = {
    "logreg_cv": logistic_cv,
    "ranpac": RandomFeatures,
    "gda": GaussianDiscriminant,
    "lda": lambda: LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "qda": lambda: QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.5, tol=0),
    "knn": Neighbours,
    "ncm": NearestCentroid,
}
