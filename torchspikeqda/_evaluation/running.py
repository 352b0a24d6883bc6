"""Evaluate a fitted head on other samples, or copies of a head on held-out folds."""

import copy
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .._common.indexing import indices_of, places_of
from .._common.messages import TooFewClassesError, WarningLog, listed, warn
from .._solver import AT_CHANCE
from .kinds import kind_of
from .labeled import AnyHead, Labeled, Truth, labeled_from
from .result import Evaluation
from .splitting import Split, split

EmbeddingsAt = Callable[[Tensor], Iterable[Tensor]]  # from samples' indices to their embeddings, in chunks


def evaluate(head: AnyHead, embeddings: Any, labels: Any, *, sample_weight: Any = None) -> Evaluation:
    """Measure a fitted head on samples that its fit did not see.

    Args:
        head: A fitted head of any of the three kinds.
        embeddings: As in the head's `fit`.
        labels: As in the head's `fit`. Masks are scored at their own resolution.
        sample_weight: As in the head's `fit`. Every figure follows the weights.

    Returns:
        The predictions and their figures.

    Raises:
        RuntimeError: If the head is not fitted.
        TypeError, ValueError: If the data is malformed or holds no labeled sample.
    """
    labeled = labeled_from(head, embeddings, labels, None, sample_weight)
    return evaluated(head, labeled.truth, labeled.embeddings_at, labeled.groups)


def cross_validate(
    head: AnyHead,
    embeddings: Any,
    labels: Any,
    groups: Any = None,
    *,
    sample_weight: Any = None,
    folds: int = 5,
    unlabeled: Any = None,
) -> Evaluation:
    """Predict every sample with a copy of the head that was fitted without it.

    The folds are stratified and the same in every run. Groups, copies of a sample and the positions of a map
    are held out together. A class with fewer samples than folds is named in a warning.

    Args:
        head: A head of any of the three kinds, whose arguments the copies keep. It is not changed, and need
            not be fitted.
        embeddings: As in the head's `fit`.
        labels: As in the head's `fit`. Masks are scored at their own resolution.
        groups: As in the head's `fit`.
        sample_weight: As in the head's `fit`. The fits and the figures follow the weights.
        folds: The number of fits, which is lowered to the number of samples or groups.
        unlabeled: As in the head's `fit`. Every fit gets all of them.

    Returns:
        The held-out predictions and their figures.

    Raises:
        TypeError, ValueError: If the data is malformed, holds fewer than two classes, or is a single group.
    """
    if isinstance(folds, bool) or not isinstance(folds, Integral) or folds < 2:
        raise ValueError(f"folds must be a whole number of at least 2, got {folds!r}.")
    labeled = labeled_from(head, embeddings, labels, groups, sample_weight)
    found = split(labeled, head.num_classes, int(folds))
    if found.fold_count < 2:
        raise ValueError(
            "Cross-validation needs at least two samples, groups or maps that differ. Add more, or measure "
            "the fitted head on other samples with evaluate."
        )
    if kind_of(labeled.labels).has_exclusive_classes and found.groups_per_class.count_nonzero() < 2:
        raise ValueError("Cross-validation needs samples of at least two classes. Add samples of another.")

    def fit_without(fold_head: AnyHead, is_held_out: Tensor) -> None:
        weights = _weights_without(labeled, is_held_out)
        fold_head.fit(
            labeled.x, labeled.fit_labels, groups=labeled.groups, sample_weight=weights, unlabeled=unlabeled
        )

    return cross_validated(head, labeled.truth, labeled.embeddings_at, found, fit_without)


def evaluated(head: AnyHead, truth: Truth, embeddings_at: EmbeddingsAt, groups: Tensor | None) -> Evaluation:
    """`evaluate`, for embeddings that need not all be in memory."""
    probabilities = _new_probabilities(head, truth)
    _predict(head, truth, embeddings_at, indices_of(probabilities), probabilities)
    groups = None if groups is None else groups.cpu()
    return Evaluation(probabilities, class_names=head.class_names, groups=groups, **truth._asdict())


def cross_validated(
    head: AnyHead,
    truth: Truth,
    embeddings_at: EmbeddingsAt,
    found: Split,
    fit_without: Callable[[AnyHead, Tensor], None],
) -> Evaluation:
    """`cross_validate`, likewise. `fit_without` fits a head on all but the samples of a mask [N]."""
    _warn_of_small_classes(head, found.groups_per_class, found.fold_count)
    probabilities = _new_probabilities(head, truth)
    fold_head = copy.deepcopy(head)
    with warnings.catch_warnings(), WarningLog().once_each():
        warnings.filterwarnings("ignore", f".*classes have no samples|DDP no longer|{AT_CHANCE}")
        for number in range(found.fold_count):
            is_held_out = found.folds == number
            index = places_of(is_held_out)
            try:
                fit_without(fold_head, is_held_out)
            except TooFewClassesError:
                probabilities[index] = _guess_from(truth.labels[~is_held_out], probabilities)
            else:
                _predict(fold_head, truth, embeddings_at, index, probabilities)
    return Evaluation(
        probabilities,
        class_names=head.class_names,
        groups=found.groups,
        folds=found.fold_count,
        **truth._asdict(),
    )


def _warn_of_small_classes(head: AnyHead, groups_per_class: Tensor, folds: int) -> None:
    names = head.class_names or range(head.num_classes)
    sizes = dict(zip(names, groups_per_class.tolist(), strict=True))
    small = [name for name, size in sizes.items() if 0 < size < folds]
    if not small:
        return
    message = (
        f"The classes {listed(small)} have fewer distinct samples or groups than the {folds} folds, so their "
        "figures are very rough."
    )
    if single := [name for name in small if sizes[name] == 1]:
        message += (
            f" With only one, {listed(single)} cannot be learned while it is held out, and count as missed."
        )
    warn(f"{message} Add samples of them.")


def _weights_without(labeled: Labeled, is_held_out: Tensor) -> Tensor:
    """Weights that leave a fold out of a fit. Unlike indexing, they make no copy of the embeddings."""
    kept = (~is_held_out).to(labeled.x.device)
    weights = labeled.fit_weights
    if weights is None:
        return kept.float()
    return weights * kept.view(-1, *[1] * (weights.ndim - 1))


def _guess_from(labels: Tensor, like: Tensor) -> Tensor:
    """The class frequencies, as the prediction for a fold that leaves fewer than two classes to fit on."""
    counts = labels[labels >= 0].bincount(minlength=like.shape[1]) + 1e-3
    return (counts / counts.sum()).to(like).view(-1, *[1] * (like.ndim - 2))


def _new_probabilities(head: AnyHead, truth: Truth) -> Tensor:
    shape = kind_of(truth.labels).shape_of_probabilities(truth.labels, head.num_classes)
    dtype = torch.promote_types(next(head.buffers()).dtype, torch.float32)
    return torch.empty(shape, dtype=dtype, device="cpu")


@torch.no_grad()
def _predict(
    head: AnyHead, truth: Truth, embeddings_at: EmbeddingsAt, index: Tensor, probabilities: Tensor
) -> None:
    """Fill in the probabilities of these samples."""
    device = next(head.buffers()).device
    kind = kind_of(truth.labels)
    done = 0
    for x in embeddings_at(index):
        # `predict_proba` would refuse a sample that is not finite, which is allowed if its label is ignored.
        logits = head(x.to(probabilities.dtype).to(device))
        probabilities[index[done : done + len(x)]] = kind.probabilities_of(logits, truth.labels).cpu()
        done += len(x)
