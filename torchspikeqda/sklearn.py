"""The head as a scikit-learn classifier.

`fit` and `partial_fit` both go through `_learn`. It encodes the labels, makes a new head for all the classes
so far, and adds the samples to `statistics_`. `fit` then fits that head at once. `partial_fit` leaves that to
the first use of `head_`, so that many batches cost one fit.

`statistics_` is the store of samples from which a head is fitted, and `_samples_of` gives its internals. A
head's *task* is the object that knows its sizes, dtype and class names, and checks a batch against them.

Internal names are imported with a leading underscore, to keep them out of this public module's interface.
Axes: N samples, p features, K classes.
"""

import threading
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from ._base.module import solver_of as _solver_of
from ._base.module import task_of as _task_of
from ._common.messages import TooFewClassesError as _TooFewClassesError
from ._common.messages import warn as _warn
from ._data.samples import DEFAULT_BUDGET as _DEFAULT_BUDGET
from ._data.statistics import ClassStatistics
from ._data.statistics import samples_of as _samples_of
from ._head import SpikedQDAHead
from ._inputs import labels as _labels
from ._inputs import weights as _weights
from ._multilabel import SpikedQDAMultilabelHead
from ._sklearn import pickling as _pickling

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted, validate_data

    from ._sklearn import targets as _targets
except ImportError as error:
    raise ImportError(
        "torchspikeqda.sklearn needs scikit-learn 1.6 or later. Install it with: pip install -U scikit-learn"
    ) from error

__all__ = ["SpikedQDA"]

_FLOATS = [np.float64, np.float32, np.float16]  # X keeps any of these dtypes, and others become the first.
_OPTIONS = ("rule", "rank", "noise_variance", "priors")  # the parameters that a multi-label head lacks


class _NotReadyError(NotFittedError, _TooFewClassesError):
    """Raised by `head_` if `partial_fit` has not seen two classes yet.

    A NotFittedError is an AttributeError, so a notebook that inspects the estimator's attributes skips it.
    """


class _Scores(NamedTuple):
    """Logits with what is needed to read them, all from the same fit."""

    logits: torch.Tensor  # [N, K]
    classes: np.ndarray  # [K]
    is_multilabel: bool


class SpikedQDA(ClassifierMixin, BaseEstimator):
    """`SpikedQDAHead` for arrays, lists and DataFrames, with labels of any kind.

    A label-indicator `y` gets a `SpikedQDAMultilabelHead`. Any threads may predict and call `partial_fit` at
    once.

    Args:
        rule: "blend", "plugin" or "fisher". This and the next seven arguments are as in `SpikedQDAHead`.
            Values per class are in the order of `classes_`.
        rank: The number of spikes, the eigenvalues of a class's covariance that stand out of the noise.
        noise_variance: The variance of that noise.
        priors: None for the class frequencies, "uniform", "tempered", or one number per class.
        normalize: Whether to scale each sample to length one.
        blocks: The widths of groups of adjacent columns, each of which the fit weighs.
        device: Where to fit and predict.
        dtype: If None, float64 for float64 X if `device` is None too, and otherwise float32.
        memory_budget: The most bytes of training samples to keep for `partial_fit`.
        unlabeled_label: The label, such as -1, that marks an unlabeled sample. If None, every label is a
            class.

    Attributes:
        classes_: The labels, sorted. For a label-indicator `y`, its column numbers.
        head_: The fitted module, whose class k is `classes_[k]`.
        statistics_: What `partial_fit` adds to. It holds training samples: see `discard_statistics`.

    Example:
        >>> X, y = [[0, 1], [1, 0], [9, 8], [8, 9]], ["near", "near", "far", "far"]
        >>> SpikedQDA().fit(X, y).predict([[7, 7]]).tolist()
        ['far']
    """

    classes_: np.ndarray
    statistics_: ClassStatistics
    _head: Any
    _stale: bool  # whether `partial_fit` has added samples since the head was fitted
    # A factor that brings extreme sample weights into float32's range. The first batch sets it for all.
    _weight_scale: float = 1

    def __init__(
        self,
        *,
        rule: str = "blend",
        rank: Any = None,
        noise_variance: Any = None,
        priors: Any = None,
        normalize: bool = False,
        blocks: Any = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        memory_budget: int = _DEFAULT_BUDGET,
        unlabeled_label: Any = None,
    ) -> None:
        self.rule = rule
        self.rank = rank
        self.noise_variance = noise_variance
        self.priors = priors
        self.normalize = normalize
        self.blocks = blocks
        self.device = device
        self.dtype = dtype
        self.memory_budget = memory_budget
        self.unlabeled_label = unlabeled_label

    @property
    def head_(self) -> Any:
        """The fitted head. After `partial_fit`, the first use fits it on all the batches so far."""
        with _lock_of(self):
            check_is_fitted(self)
            if self._stale:
                try:
                    self._head.fit_statistics(self.statistics_)
                except _TooFewClassesError as error:
                    raise _NotReadyError(str(error)) from None
                self._stale = False
            return self._head

    @_weights.noticing_weights  # warns if the third positional argument, `groups`, looks like weights
    def fit(self, X: Any, y: Any, groups: Any = None, *, sample_weight: Any = None) -> "SpikedQDA":
        """Fit anew.

        Args:
            X: Samples [N, p].
            y: Labels [N], a label-indicator matrix [N, K], or soft labels [N, K] whose rows sum to one.
            groups: Values [N] of any kind. Samples with the same one belong together, as views of one image
                do.
            sample_weight: Weights [N] that are not negative.

        Returns:
            This estimator.

        Raises:
            ValueError: If the data is malformed or holds one class. The estimator is then unchanged.
        """
        return self._learn(X, y, classes=None, groups=groups, weights=sample_weight, is_partial=False)

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, groups: Any = None, *, sample_weight: Any = None
    ) -> "SpikedQDA":
        """Add a batch to those before, under the present parameters.

        Args:
            X: Samples [N, p]. The forms of `y`, `groups` and `sample_weight` are as in `fit`.
            y: The batch's labels.
            classes: Needed on the first call, unless `y` is a matrix. Later, any new ones are added.
            groups: The same value means the same group in every batch.
            sample_weight: In the same unit in every batch.

        Returns:
            This estimator.

        Raises:
            ValueError: As in `fit`, if a label is not among the classes, or after `discard_statistics`.
        """
        return self._learn(X, y, classes=classes, groups=groups, weights=sample_weight, is_partial=True)

    def discard_statistics(self) -> "SpikedQDA":
        """Drop the training samples, before the estimator is shipped. That ends `partial_fit`.

        Returns:
            This estimator.

        Raises:
            NotFittedError: If it is not fitted.
        """
        with _lock_of(self):
            self._head = self.head_  # This makes any fit that `partial_fit` has put off.
            self.__dict__.pop("statistics_", None)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict labels.

        Args:
            X: Samples [N, p].

        Returns:
            Labels [N], or a label-indicator matrix [N, K].

        Raises:
            NotFittedError: If it is not fitted.
            ValueError: If X is malformed.
        """
        scores = self._scores(X)
        if scores.is_multilabel:
            return (scores.logits > 0).long().numpy()
        return scores.classes[scores.logits.argmax(1).numpy()]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict probabilities.

        Args:
            X: Samples [N, p].

        Returns:
            Probabilities [N, K], in the order of `classes_`.

        Raises:
            NotFittedError, ValueError: As in `predict`.
        """
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Predict log-probabilities.

        Args:
            X: Samples [N, p].

        Returns:
            The logarithms of `predict_proba`.

        Raises:
            NotFittedError, ValueError: As in `predict`.
        """
        scores = self._scores(X)
        if scores.is_multilabel:
            return F.logsigmoid(scores.logits).numpy()
        return scores.logits.log_softmax(1).numpy()

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute scores.

        Args:
            X: Samples [N, p].

        Returns:
            The logits [N, K], or for two classes the log-odds [N] of the second.

        Raises:
            NotFittedError, ValueError: As in `predict`.
        """
        scores = self._scores(X)
        logits = scores.logits
        if len(scores.classes) == 2 and not scores.is_multilabel:
            return (logits[:, 1] - logits[:, 0]).numpy()
        return logits.numpy()

    def novelty(self, X: Any) -> np.ndarray:
        """Score how unlike every class each sample is.

        Args:
            X: Samples [N, p].

        Returns:
            The share [N] of held-out training samples that look more familiar, from 0 to 1.

        Raises:
            NotFittedError, ValueError: As in `predict`, and for a multi-label fit.
        """
        with _lock_of(self):
            head = self.head_
            X = validate_data(self, X, reset=False, dtype=_FLOATS)
        if _is_multilabel(head):
            raise ValueError("A multi-label fit has no novelty score. Fit on one label per sample.")
        return head.novelty(X).cpu().numpy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.rule != "fisher"
        tags.classifier_tags.multi_label = self.rule == "blend"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        with _lock_of(self):
            return _pickling.to_plain(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_pickling.from_plain(state))

    def _scores(self, X: Any) -> _Scores:
        with _lock_of(self):  # A later batch makes a new head, so this one can be used outside the lock.
            head = self.head_
            classes = self.classes_
            X = validate_data(self, X, reset=False, dtype=_FLOATS)
        return _Scores(logits=head(X).cpu(), classes=classes, is_multilabel=_is_multilabel(head))

    def _learn(
        self, X: Any, y: Any, *, classes: Any, groups: Any, weights: Any, is_partial: bool
    ) -> "SpikedQDA":
        """Add a batch, and fit the head unless `is_partial`. Any error leaves the estimator as it was."""
        with _lock_of(self):
            before = dict(vars(self))
            try:
                self._add(X, y, classes=classes, groups=groups, weights=weights, is_partial=is_partial)
                self._stale = is_partial
                if not is_partial:
                    self._head.fit_statistics(self.statistics_)
            except BaseException:  # Validation sets attributes before it can fail.
                self.__dict__ = before
                raise
        return self

    def _add(self, X: Any, y: Any, *, classes: Any, groups: Any, weights: Any, is_partial: bool) -> None:
        """Check a batch, make an unfitted head for all the classes so far, and add the samples."""
        is_first = not is_partial or not hasattr(self, "classes_")  # `fit` always starts anew.
        if not is_first and not getattr(self, "statistics_", None):
            raise ValueError(
                "This estimator's statistics_ were discarded, so partial_fit has nothing to add to. Call fit."
            )
        columns = _labels.column_names(y)  # Validation turns a DataFrame into an array, which has none.
        X, y = validate_data(self, X, y, reset=is_first, dtype=_FLOATS, multi_output=True)
        encoded = self._target_encoder(is_first).encode(y, classes, is_partial=is_partial)

        names = self._class_names(encoded, columns, is_first)
        if columns and names:  # A later batch may have its columns in another order.
            order = _labels.order_by_name(columns, names, "The columns of y")
            encoded = encoded._replace(labels=encoded.labels[:, order])

        head = self._new_head(X, encoded, names, is_first)
        if is_first:
            statistics = head.new_statistics(memory_budget=self.memory_budget)
            self._weight_scale = _weights.weight_scale(weights)
        else:
            statistics = self._earlier_statistics_for(head, encoded)
        self._add_samples(head, statistics, X, encoded, groups=groups, weights=weights)

        self.classes_ = encoded.classes
        self._head = head
        self.statistics_ = statistics

    def _target_encoder(self, is_first: bool) -> _targets.TargetEncoder:
        return _targets.TargetEncoder(
            known_classes=None if is_first else self.classes_,
            is_multilabel=not is_first and _is_multilabel(self._head),
            unlabeled_label=self.unlabeled_label,
        )

    def _class_names(self, encoded: _targets.Encoded, columns: Any, is_first: bool) -> Any:
        """Name the head's classes: by the labels if they are strings, or else by the first `y`'s columns."""
        if all(isinstance(label, str) for label in encoded.classes):
            return encoded.classes.tolist()
        return columns if is_first else self._head.class_names

    def _new_head(self, X: np.ndarray, encoded: _targets.Encoded, names: Any, is_first: bool) -> Any:
        """Make a head on the meta device. It takes no memory until a fit moves it to the samples' device."""
        normalize = bool(self.normalize) if is_first else self._head.normalize
        if normalize != bool(self.normalize):
            _warn("partial_fit cannot change normalize for the samples so far, and ignores it. Call fit.")
        self._check_options(encoded)
        if encoded.is_multilabel:
            head_type: Any = SpikedQDAMultilabelHead
            options = {}
        else:
            head_type = SpikedQDAHead
            options = {name: getattr(self, name) for name in _OPTIONS}
        head = head_type(
            X.shape[1],
            len(encoded.classes),
            class_names=names,
            normalize=normalize,
            blocks=self.blocks,
            device="meta",
            dtype=self._dtype_for(X, is_first),
            **options,
        )
        return head.eval()

    def _check_options(self, encoded: _targets.Encoded) -> None:
        has_options = any(value is not None for value in (self.rank, self.noise_variance, self.priors))
        if encoded.is_multilabel and (self.rule != "blend" or has_options):
            raise ValueError(
                f"A multi-label y takes none of {_OPTIONS}. Leave them out, or use OneVsRestClassifier."
            )
        if len(encoded.classes) < 2:
            raise ValueError(
                "A fit needs at least two classes, but y holds only one class. Add samples of another."
            )
        if len(encoded.classes) > 2 and self.rule == "fisher":
            raise ValueError("Only binary classification is supported by rule='fisher'. Use rule='blend'.")

    def _dtype_for(self, X: np.ndarray, is_first: bool) -> torch.dtype:
        if self.dtype:
            return self.dtype
        if not is_first:
            return self._head.bulk.dtype  # that of the earlier head's buffers
        return torch.float64 if X.dtype == np.float64 and self.device is None else torch.float32

    def _earlier_statistics_for(self, head: Any, encoded: _targets.Encoded) -> ClassStatistics:
        """Return the statistics so far. They are copied if the classes, the dtype or the budget changed."""
        statistics = head.new_statistics(memory_budget=self.memory_budget)
        new = _samples_of(statistics)
        old = _samples_of(self.statistics_)
        if vars(old.task) == vars(new.task) and old.budget == new.budget:
            return self.statistics_
        # The classes are sorted, so a new one can move the indices of the earlier ones.
        new_indices = None if encoded.is_multilabel else encoded.classes.searchsorted(self.classes_).tolist()
        new.merge(old.contents, new_indices)
        return statistics

    def _add_samples(
        self,
        head: Any,
        statistics: ClassStatistics,
        X: np.ndarray,
        encoded: _targets.Encoded,
        *,
        groups: Any,
        weights: Any,
    ) -> None:
        """Check a batch's labeled and unlabeled samples, and only then add both to the statistics."""
        task = _task_of(head)
        # The copy is made because torch refuses an array with negative strides.
        x = X if self.device is None else torch.tensor(X.copy(), dtype=task.dtype).to(self.device)
        ids = None if groups is None else _targets.group_ids(groups)
        labeled = task.check(x, encoded.labels, ids, _weights.scaled(weights, self._weight_scale))

        unlabeled = None
        if encoded.is_unlabeled.any():
            _solver_of(head).require_self_training()  # raises if the head cannot use unlabeled samples
            is_used = encoded.is_unlabeled
            if weights is not None:
                is_used = is_used & (np.ravel(weights) > 0)
            unlabeled = task.check_unlabeled(x[is_used])

        samples = _samples_of(statistics)
        samples.add(labeled)
        if unlabeled:
            samples.add_unlabeled(unlabeled)


_LOCKS: "weakref.WeakKeyDictionary[SpikedQDA, threading.RLock]" = weakref.WeakKeyDictionary()


def _lock_of(estimator: SpikedQDA) -> threading.RLock:
    """Return the estimator's lock. It is no attribute, because scikit-learn copies and pickles those."""
    return _LOCKS.setdefault(estimator, threading.RLock())


def _is_multilabel(head: Any) -> bool:
    return isinstance(head, SpikedQDAMultilabelHead)
