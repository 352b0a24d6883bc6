"""Turn scikit-learn's labels and groups, which may be of any kind, into those that a head takes.

A head takes class indices or a matrix of labels, and integer groups. The estimator makes a `TargetEncoder`
for each batch of `fit` or `partial_fit`. Axes: N samples, K classes.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.multiclass import check_classification_targets, type_of_target, unique_labels
from sklearn.utils.validation import column_or_1d

from .._common.labels import IGNORED_LABEL
from .._common.messages import listed

_SUM_TOLERANCE = 0.02  # how far from 1 the sum of a row of soft labels may be


class Encoded(NamedTuple):
    """One batch's targets, in the form that a head takes."""

    labels: np.ndarray  # indices [N] into `classes`, with -100 where unlabeled, or a matrix [N, K]
    classes: np.ndarray  # all that are known so far, sorted, [K]
    is_unlabeled: np.ndarray  # [N]
    is_multilabel: bool


class TargetEncoder(NamedTuple):
    """Encodes a batch's labels, given what the estimator knows from earlier batches."""

    known_classes: np.ndarray | None  # None before the first batch
    is_multilabel: bool  # whether the earlier batches were multi-label
    unlabeled_label: Any  # the label that marks an unlabeled sample, or None

    def encode(self, y: Any, classes: Any, *, is_partial: bool) -> Encoded:
        """Encode labels [N] or a matrix [N, K], which may be sparse.

        `is_partial` is true for `partial_fit`, whose classes must be declared in its argument `classes`.
        `fit` takes its classes from `y`.
        """
        y = y.toarray() if hasattr(y, "toarray") else y
        if y.ndim == 2 and y.shape[1] > 1:
            return self._encode_matrix(y, classes)
        return self._encode_vector(column_or_1d(y, warn=True), classes, is_partial)

    def _encode_matrix(self, y: np.ndarray, classes: Any) -> Encoded:
        """The first batch decides whether a matrix holds soft labels (rows that sum to 1) or multi-labels."""
        known = self.known_classes
        is_multilabel = self.is_multilabel
        if known is None:
            is_continuous = type_of_target(y) == "continuous-multioutput"
            is_soft = is_continuous and np.allclose(y.sum(1), 1, atol=_SUM_TOLERANCE)
            is_multilabel = not is_soft
            known = np.arange(y.shape[1]) if classes is None else unique_labels(np.asarray(classes))
        is_unlabeled = np.zeros(len(y), bool)
        return Encoded(labels=y, classes=known, is_unlabeled=is_unlabeled, is_multilabel=is_multilabel)

    def _encode_vector(self, y: np.ndarray, classes: Any, is_partial: bool) -> Encoded:
        if is_partial and self.known_classes is None and classes is None:
            raise ValueError(
                "classes must be passed on the first call to partial_fit: the labels known so far."
            )
        is_unlabeled = self._is_unlabeled(y)
        labels = y[~is_unlabeled]
        check_classification_targets(labels)

        declared = labels
        if is_partial:
            declared = np.asarray([] if classes is None else classes)
        known = self._classes_with(declared)
        unseen = set(labels.tolist()).difference(known.tolist())
        if unseen:
            raise ValueError(
                f"y has the unseen labels {listed(unseen)}. To add a class, name it in classes=."
            )

        indices = np.full(len(y), IGNORED_LABEL)
        indices[~is_unlabeled] = known.searchsorted(labels)
        return Encoded(
            labels=indices, classes=known, is_unlabeled=is_unlabeled, is_multilabel=self.is_multilabel
        )

    def _classes_with(self, declared: np.ndarray) -> np.ndarray:
        """Return the known classes and the newly declared ones, sorted."""
        declared = declared[~self._is_unlabeled(declared)]
        if self.known_classes is None:
            return unique_labels(declared).astype(declared.dtype)
        return unique_labels(self.known_classes, declared) if len(declared) else self.known_classes

    def _is_unlabeled(self, labels: np.ndarray) -> np.ndarray:
        """Return a mask of the labels that equal `unlabeled_label`."""
        marker = self.unlabeled_label
        if marker is None:
            return np.zeros(len(labels), bool)
        if labels.dtype.kind == "U":  # In an array of strings, NumPy has made the marker a string too.
            marker = str(marker)
        return np.broadcast_to(labels == marker, len(labels))


def group_ids(groups: Any) -> np.ndarray:
    """Turn groups [N] of any kind into integers. Names are hashed, to get the same id in every batch."""
    groups = column_or_1d(groups)
    if groups.dtype.kind in "biu":  # booleans, and signed and unsigned integers
        return groups
    names, name_of_sample = np.unique(groups.astype(str), return_inverse=True)
    # Unlike Python's `hash`, this digest is the same in every process. Its 8 bytes are read as an int64.
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    name_ids = np.frombuffer(digests, "<i8")
    return name_ids[name_of_sample]
