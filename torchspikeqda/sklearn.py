"""The head as a scikit-learn classifier."""

import copy
import hashlib
import json
import threading
import weakref
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from ._common.internals import internals as _internals
from ._common.messages import TooFewClassesError as _TooFewClassesError
from ._common.messages import listed as _listed
from ._common.messages import warn as _warn
from ._data.samples import DEFAULT_BUDGET as _DEFAULT_BUDGET
from ._data.statistics import ClassStatistics
from ._head import SpikedQDAHead
from ._inputs import labels as _labels
from ._inputs import weights as _weights
from ._loading import load_any as _load_any
from ._multilabel import SpikedQDAMultilabelHead

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.multiclass import check_classification_targets, type_of_target, unique_labels
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "torchspikeqda.sklearn needs scikit-learn 1.6 or later. Install it with: pip install -U scikit-learn"
    ) from error

__all__ = ["SpikedQDA"]

_FLOATS = [np.float64, np.float32, np.float16]
_OPTIONS = ("rule", "rank", "noise_variance", "priors")


class _NotReadyError(NotFittedError, _TooFewClassesError):
    """`partial_fit` has not seen two classes yet. It is an AttributeError, so notebooks can show a repr."""


class SpikedQDA(ClassifierMixin, BaseEstimator):
    """`SpikedQDAHead` for arrays, lists and DataFrames, with labels of any kind.

    A label-indicator `y` gets a `SpikedQDAMultilabelHead`. Any threads may predict and call `partial_fit` at
    once.

    Args:
        rule: As in `SpikedQDAHead`, like the next seven. Values per class are in the order of `classes_`.
        rank: The number of spikes.
        noise_variance: The noise level.
        priors: None for the class frequencies, "uniform", "tempered", or one number per class.
        normalize: Whether to scale each sample to length one.
        blocks: The widths of groups of adjacent columns, each of which the fit weighs.
        device: Where to fit and predict.
        dtype: If None, float64 for float64 X on the CPU, and otherwise float32.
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
    _stale: bool
    _weight_scale: float = 1  # The first batch's weights decide it for all.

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
        """After `partial_fit`, the first use solves for all the batches so far."""
        with _lock_of(self):
            check_is_fitted(self)
            if self._stale:
                try:
                    self._head.fit_statistics(self.statistics_)
                except _TooFewClassesError as error:
                    raise _NotReadyError(str(error)) from None
                self._stale = False
            return self._head

    @_weights.noticing_weights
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
        return self._learn(X, y, None, groups, sample_weight, anew=True)

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, groups: Any = None, *, sample_weight: Any = None
    ) -> "SpikedQDA":
        """Add a batch to those before, under the present parameters.

        Args:
            X: As in `fit`, like `y`, `groups` and `sample_weight`.
            y: The batch's labels.
            classes: Needed on the first call, unless `y` is a matrix. Later, any new ones are added.
            groups: The same value means the same group in every batch.
            sample_weight: In the same unit in every batch.

        Returns:
            This estimator.

        Raises:
            ValueError: As in `fit`, if a label is not among the classes, or after `discard_statistics`.
        """
        return self._learn(X, y, classes, groups, sample_weight, anew=False)

    def discard_statistics(self) -> "SpikedQDA":
        """Drop the training samples, before the estimator is shipped. That ends `partial_fit`.

        Returns:
            This estimator.

        Raises:
            NotFittedError: If it is not fitted.
        """
        with _lock_of(self):
            self._head = self.head_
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
        logits, classes, multilabel = self._logits(X)
        return (logits > 0).long().numpy() if multilabel else classes[logits.argmax(1).numpy()]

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
        logits, _, multilabel = self._logits(X)
        return (F.logsigmoid(logits) if multilabel else logits.log_softmax(1)).numpy()

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute scores.

        Args:
            X: Samples [N, p].

        Returns:
            The logits [N, K], or for two classes the log-odds [N] of the second.

        Raises:
            NotFittedError, ValueError: As in `predict`.
        """
        logits, classes, multilabel = self._logits(X)
        return (logits[:, 1] - logits[:, 0] if len(classes) == 2 and not multilabel else logits).numpy()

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
        """Arrays and built-in types alone, which skops can save and audit."""
        with _lock_of(self):
            state = dict(super().__getstate__())
            if head := state.pop("_head", None):
                head = copy.deepcopy(head).to_empty(device="cpu") if head.bulk.is_meta else head
                state["_saved_head"] = (
                    _arrays(_internals(head).buffers.snapshot()),
                    json.dumps(_internals(head).arguments),
                )
            if statistics := state.pop("statistics_", None):
                state["_saved_statistics"] = _arrays(statistics.state_dict()), _internals(statistics).budget
        names = [name for name in ("device", "dtype") if isinstance(state[name], torch.device | torch.dtype)]
        return state | {name: str(state[name]) for name in names} | {"_torch_parameters": names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"unlabeled_label": None, "blocks": None} | state
        for name in state.pop("_torch_parameters", ()):
            text = state[name].removeprefix("torch.")
            state[name] = torch.device(text) if name == "device" else getattr(torch, text)
        if "_saved_head" in state:
            arrays, arguments = state.pop("_saved_head")
            saved = _tensors(arrays) | {"torchspikeqda": {"": arguments}}
            state["_head"] = _load_any(saved, device=state["device"])
        if "_saved_statistics" in state:
            arrays, budget = state.pop("_saved_statistics")
            empty = state["_head"].new_statistics(memory_budget=budget)
            state["statistics_"] = empty.load_state_dict(_tensors(arrays, state["device"]))
        super().__setstate__(state)

    def _logits(self, X: Any) -> tuple[torch.Tensor, np.ndarray, bool]:
        with _lock_of(self):  # A later batch makes a new head, so this one can be used outside the lock.
            head = self.head_
            classes = self.classes_
            X = validate_data(self, X, reset=False, dtype=_FLOATS)
        return head(X).cpu(), classes, _is_multilabel(head)

    def _learn(self, X: Any, y: Any, classes: Any, groups: Any, weights: Any, anew: bool) -> "SpikedQDA":
        with _lock_of(self):
            before = dict(vars(self))
            try:
                self._add(X, y, classes, groups, weights, anew)
                self._stale = not anew
                if anew:
                    self._head.fit_statistics(self.statistics_)
            except BaseException:  # Validation sets attributes before it can fail.
                self.__dict__ = before
                raise
        return self

    def _add(self, X: Any, y: Any, classes: Any, groups: Any, weights: Any, anew: bool) -> None:
        """Everything is checked before anything is added."""
        first = anew or not hasattr(self, "classes_")
        if not (first or getattr(self, "statistics_", None)):
            raise ValueError(
                "This estimator's statistics_ were discarded, so partial_fit has nothing to add to. Call fit."
            )
        columns = _labels.column_names(y)
        X, y = validate_data(self, X, y, reset=first, dtype=_FLOATS, multi_output=True)
        y, known, unlabeled, multilabel = self._encoded(y, classes, first, anew)
        names = columns if first else self._head.class_names
        if all(isinstance(one, str) for one in known):
            names = known.tolist()
        if columns and names:
            y = y[:, _labels.order_by_name(columns, names, "The columns of y")]
        head = self._new_head(X, len(known), names, multilabel, first)
        statistics: ClassStatistics = head.new_statistics(memory_budget=self.memory_budget)
        new = _internals(statistics)
        if first:
            self._weight_scale = _weights.weight_scale(weights)
        else:
            old = _internals(self.statistics_)
            if vars(old.task) == vars(new.task) and old.budget == new.budget:
                statistics = self.statistics_
            else:
                new.merge(old.contents, None if multilabel else known.searchsorted(self.classes_).tolist())

        x = X if self.device is None else torch.tensor(X.copy(), dtype=new.task.dtype).to(self.device)
        ids = None if groups is None else _ids(groups)
        batch = new.task.check(x, y, ids, _weights.scaled(weights, self._weight_scale))
        unlabeled_batch = None
        if unlabeled.any():
            _internals(head).solver.require_self_training()
            is_used = unlabeled if weights is None else unlabeled & (np.ravel(weights) > 0)
            unlabeled_batch = new.task.check_unlabeled(x[is_used])
        _internals(statistics).add(batch)
        if unlabeled_batch:
            _internals(statistics).add_unlabeled(unlabeled_batch)
        self.classes_ = known
        self._head = head
        self.statistics_ = statistics

    def _encoded(
        self, y: Any, classes: Any, first: bool, anew: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The head's labels, the classes, a mask of the unlabeled samples, and whether it is multi-label."""
        y = y.toarray() if hasattr(y, "toarray") else y
        multilabel = not first and _is_multilabel(self._head)
        if y.ndim == 2 and y.shape[1] > 1:
            if first:
                is_continuous = type_of_target(y) == "continuous-multioutput"
                multilabel = not (is_continuous and np.allclose(y.sum(1), 1, atol=0.02))
                known = np.arange(y.shape[1]) if classes is None else unique_labels(np.asarray(classes))
            else:
                known = self.classes_
            return y, known, np.zeros(len(y), bool), multilabel

        y = column_or_1d(y, warn=True)
        if first and not anew and classes is None:
            raise ValueError(
                "classes must be passed on the first call to partial_fit: the labels known so far."
            )
        unlabeled = self._is_unlabeled(y)
        labels = y[~unlabeled]
        check_classification_targets(labels)
        named = labels if anew else np.asarray([] if classes is None else classes)
        named = named[~self._is_unlabeled(named)]
        if first:
            known = unique_labels(named).astype(named.dtype)
        else:
            known = unique_labels(self.classes_, named) if len(named) else self.classes_
        if unseen := set(labels.tolist()).difference(known.tolist()):
            raise ValueError(
                f"y has the unseen labels {_listed(unseen)}. To add a class, name it in classes=."
            )
        indices = np.full(len(y), _labels.IGNORED_LABEL)
        indices[~unlabeled] = known.searchsorted(labels)
        return indices, known, unlabeled, multilabel

    def _is_unlabeled(self, labels: np.ndarray) -> np.ndarray:
        """In an array of strings, NumPy has made the marker a string too."""
        marker = self.unlabeled_label
        if marker is None:
            return np.zeros(len(labels), bool)
        return np.broadcast_to(labels == (str(marker) if labels.dtype.kind == "U" else marker), len(labels))

    def _new_head(self, X: np.ndarray, classes: int, names: Any, multilabel: bool, first: bool) -> Any:
        """A head on the meta device. It takes no memory until its fit moves it to the samples' device."""
        normalize = bool(self.normalize) if first else self._head.normalize
        if normalize != bool(self.normalize):
            _warn("partial_fit cannot change normalize for the samples so far, and ignores it. Call fit.")
        dtype = torch.float64 if X.dtype == np.float64 and self.device is None else torch.float32
        dtype = self.dtype or (dtype if first else self._head.bulk.dtype)
        options = {name: getattr(self, name) for name in _OPTIONS}
        if multilabel and (
            options.pop("rule") != "blend" or any(one is not None for one in options.values())
        ):
            raise ValueError(
                f"A multi-label y takes none of {_OPTIONS}. Leave them out, or use OneVsRestClassifier."
            )
        if classes < 2:
            raise ValueError(
                "A fit needs at least two classes, but y holds only one class. Add samples of another."
            )
        if classes > 2 and self.rule == "fisher":
            raise ValueError("Only binary classification is supported by rule='fisher'. Use rule='blend'.")
        kind: Any = SpikedQDAMultilabelHead if multilabel else partial(SpikedQDAHead, **options)
        head = kind(
            X.shape[1],
            classes,
            class_names=names,
            normalize=normalize,
            blocks=self.blocks,
            device="meta",
            dtype=dtype,
        )
        return head.eval()


_LOCKS: "weakref.WeakKeyDictionary[SpikedQDA, threading.RLock]" = weakref.WeakKeyDictionary()


def _lock_of(estimator: SpikedQDA) -> threading.RLock:
    """The estimator's lock. It is stored outside, as scikit-learn copies and pickles the attributes."""
    return _LOCKS.setdefault(estimator, threading.RLock())


def _is_multilabel(head: Any) -> bool:
    return isinstance(head, SpikedQDAMultilabelHead)


def _arrays(tensors: dict[str, torch.Tensor]) -> dict[str, np.ndarray]:
    return {name: value.cpu().numpy() for name, value in tensors.items()}


def _tensors(arrays: dict[str, np.ndarray], device: Any = None) -> dict[str, Any]:
    return {name: torch.tensor(np.array(value), device=device or "cpu") for name, value in arrays.items()}


def _ids(groups: Any) -> np.ndarray:
    """Integers for groups of any kind. A name has the same one in every batch and process."""
    groups = column_or_1d(groups)
    if groups.dtype.kind in "biu":
        return groups
    names, places = np.unique(groups.astype(str), return_inverse=True)
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(digests, "<i8")[places]
