"""The head as a scikit-learn classifier."""

import hashlib
from typing import Any

import numpy as np
import torch

from ._data.statistics import DEFAULT_BUDGET as _DEFAULT_BUDGET
from ._head import SpikedQDAHead

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.preprocessing import LabelEncoder
    from sklearn.utils.multiclass import check_classification_targets, type_of_target, unique_labels
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "torchspikeqda.sklearn needs scikit-learn 1.6 or later. Install it with: pip install -U scikit-learn"
    ) from error

__all__ = ["SpikedQDA"]

_FLOATS = [np.float64, np.float32, np.float16]


class SpikedQDA(ClassifierMixin, BaseEstimator):
    """`SpikedQDAHead` for arrays, lists and DataFrames, with labels of any kind.

    The parameters are the head's, with values a class in the order of `classes_`, and the `memory_budget` of
    its statistics. With no `dtype` and no `device`, it computes in float64 unless X is float32 or float16.

    Attributes:
        classes_: The labels, sorted.
        head_: The fitted module, whose class k is `classes_[k]`.
        statistics_: What `partial_fit` adds to. It holds training rows, up to the memory budget.
    """

    _stale: bool

    def __init__(
        self,
        *,
        rule: str = "blend",
        rank: Any = None,
        noise_variance: Any = None,
        priors: Any = None,
        normalize: bool = False,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        memory_budget: int = _DEFAULT_BUDGET,
    ) -> None:
        self.rule = rule
        self.rank = rank
        self.noise_variance = noise_variance
        self.priors = priors
        self.normalize = normalize
        self.device = device
        self.dtype = dtype
        self.memory_budget = memory_budget

    @property
    def head_(self) -> SpikedQDAHead:
        """After `partial_fit`, the first use solves for all the batches so far."""
        check_is_fitted(self)
        if self._stale:
            self._head.fit_statistics(self.statistics_)
            self._stale = False
        return self._head

    def fit(self, X: Any, y: Any, groups: Any = None) -> "SpikedQDA":
        """Rows with the same value in `groups` belong together, as views of one image do."""
        return self._learn(X, y, None, groups, first=True, solve=True)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, groups: Any = None) -> "SpikedQDA":
        """Add a batch to those before. The first call needs all the `classes`."""
        first = not hasattr(self, "classes_")
        if first and classes is None:
            raise ValueError(
                "classes must be passed on the first call to partial_fit: all the labels to come."
            )
        if not first and classes is not None and not np.array_equal(unique_labels(classes), self.classes_):
            raise ValueError(
                f"classes={classes!r} is not the same as before, {self.classes_!r}. Call fit to start anew."
            )
        return self._learn(X, y, classes if first else self.classes_, groups, first, solve=False)

    def predict(self, X: Any) -> np.ndarray:
        best = self._logits(X).argmax(1).numpy()
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        return self._logits(X).softmax(1).numpy()

    def predict_log_proba(self, X: Any) -> np.ndarray:
        return self._logits(X).log_softmax(1).numpy()

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits [N, K], or for two classes the log-odds [N] of the second."""
        logits = self._logits(X).numpy()
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def novelty(self, X: Any) -> np.ndarray:
        """For each row, the share of held-out training rows that look more familiar, from 0 to 1."""
        return self.head_.novelty(self._rows(X)).cpu().numpy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.rule != "fisher"
        return tags

    def _rows(self, X: Any) -> np.ndarray:
        return validate_data(self, X, reset=False, dtype=_FLOATS)

    def _logits(self, X: Any) -> torch.Tensor:
        return self.head_(self._rows(X)).cpu()

    def _learn(self, X: Any, y: Any, classes: Any, groups: Any, first: bool, solve: bool) -> "SpikedQDA":
        before = dict(vars(self))
        try:
            self._add(X, y, classes, groups, first)
            self._stale = not solve
            if solve:
                self._head.fit_statistics(self.statistics_)
        except BaseException:  # Validation sets attributes before it can fail.
            self.__dict__ = before
            raise
        return self

    def _add(self, X: Any, y: Any, classes: Any, groups: Any, first: bool) -> None:
        X, y = validate_data(self, X, y, reset=first, dtype=_FLOATS, multi_output=True)
        if type_of_target(y).startswith("multi") and np.ndim(y) == 2 and y.shape[1] > 1:
            raise ValueError(
                "SpikedQDA takes one label a row. For multi-label y, wrap it in OneVsRestClassifier."
            )
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        encoder = LabelEncoder().fit(y if classes is None else classes)
        if first:
            self.classes_, self._head = encoder.classes_, self._new_head(X, len(encoder.classes_))
            self.statistics_ = self._head.new_statistics(memory_budget=self.memory_budget)
        rows = (
            X if self.device is None else torch.tensor(X.copy(), dtype=self._head.bulk.dtype).to(self.device)
        )
        self.statistics_.update(rows, encoder.transform(y), None if groups is None else _ids(groups))

    def _new_head(self, X: np.ndarray, classes: int) -> SpikedQDAHead:
        if classes < 2:
            raise ValueError(
                "A fit needs at least two classes, but y holds only one class. Add rows of another."
            )
        if classes > 2 and self.rule == "fisher":
            raise ValueError("Only binary classification is supported by rule='fisher'. Use rule='blend'.")
        options = {
            name: getattr(self, name) for name in ("rule", "rank", "noise_variance", "priors", "normalize")
        }
        dtype = self.dtype or (
            torch.float64 if X.dtype == np.float64 and self.device is None else torch.float32
        )
        return SpikedQDAHead(X.shape[1], classes, device=self.device, dtype=dtype, **options).eval()


def _ids(groups: Any) -> np.ndarray:
    """Integers for groups of any kind. A name has the same one in every batch and process."""
    groups = column_or_1d(groups)
    if groups.dtype.kind in "biu":
        return groups
    names, places = np.unique(groups.astype(str), return_inverse=True)
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(digests, "<i8")[places]
