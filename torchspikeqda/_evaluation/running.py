"""Evaluate a fitted head on other samples, or copies of a head on held-out folds.

The public `evaluate` and `cross_validate` check their arguments, and then call `evaluated` and
`cross_validated`, which make the predictions. The models of `torchspikeqda.vision` call those two directly,
because their embeddings need not all be in memory.

`Labeled` holds the checked arguments, and `Truth` just their labels and weights. `kind_of(labels)` has the
steps that differ between a class per sample, a class per pixel, and multiple labels. The three kinds of head
match these. Axes: N samples, K classes.
"""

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
from .labeled import AnyHead, Labeled, Truth, labeled_from, working_dtype
from .result import Evaluation
from .splitting import Split, split

EmbeddingsAt = Callable[[Tensor], Iterable[Tensor]]  # from samples' indices to their embeddings, in chunks

# The warnings of a fold's fit that say nothing about the user's own head: that a class has no samples, that
# DDP does not keep the copy in sync, and that the fit is no better than chance.
_IGNORED_IN_FOLDS = f".*classes have no samples|DDP no longer|{AT_CHANCE}"
_PSEUDO_COUNT = 1e-3  # keeps a class without samples from getting the probability 0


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
    labeled = labeled_from(head, embeddings, labels, groups=None, sample_weight=sample_weight)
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
    fold_split = split(labeled, head.num_classes, int(folds))
    if fold_split.fold_count < 2:
        raise ValueError(
            "Cross-validation needs at least two samples, groups or maps that differ. Add more, or measure "
            "the fitted head on other samples with evaluate."
        )
    present_classes = fold_split.groups_per_class.count_nonzero()
    if kind_of(labeled.labels).has_exclusive_classes and present_classes < 2:
        raise ValueError("Cross-validation needs samples of at least two classes. Add samples of another.")

    def fit_without(fold_head: AnyHead, is_held_out: Tensor) -> None:
        weights = _weights_without(labeled, is_held_out)
        fold_head.fit(
            labeled.x, labeled.fit_labels, groups=labeled.groups, sample_weight=weights, unlabeled=unlabeled
        )

    return cross_validated(head, labeled.truth, labeled.embeddings_at, fold_split, fit_without)


def _weights_without(labeled: Labeled, is_held_out: Tensor) -> Tensor:
    """Make sample weights that are 0 in the held-out fold. Unlike indexing, they copy no embeddings."""
    is_kept = (~is_held_out).to(labeled.x.device)
    weights = labeled.fit_weights
    if weights is None:
        return is_kept.float()
    spatial_axes = [1] * (weights.ndim - 1)  # Maps may have a weight for each position or pixel.
    return weights * is_kept.view(-1, *spatial_axes)


def evaluated(head: AnyHead, truth: Truth, embeddings_at: EmbeddingsAt, groups: Tensor | None) -> Evaluation:
    """Predict all the samples with a fitted head."""
    probabilities = _new_probabilities(head, truth)
    all_samples = indices_of(probabilities)
    _predict(head, truth, embeddings_at, all_samples, out=probabilities)
    groups = None if groups is None else groups.cpu()
    return Evaluation(probabilities, class_names=head.class_names, groups=groups, **truth._asdict())


def cross_validated(
    head: AnyHead,
    truth: Truth,
    embeddings_at: EmbeddingsAt,
    found: Split,
    fit_without: Callable[[AnyHead, Tensor], None],
) -> Evaluation:
    """Predict each fold with a copy of the head that was fitted on the other folds.

    Args:
        head: The head to copy.
        truth: The samples' labels and weights.
        embeddings_at: Gives the embeddings of the samples with some indices.
        found: The samples' folds and groups.
        fit_without: Fits the head that it is given on all samples but those of a boolean mask [N].
    """
    _warn_of_small_classes(head, found.groups_per_class, found.fold_count)
    probabilities = _new_probabilities(head, truth)
    fold_head = copy.deepcopy(head)
    with warnings.catch_warnings(), WarningLog().once_each():  # The folds would repeat each warning.
        warnings.filterwarnings("ignore", _IGNORED_IN_FOLDS)
        for fold in range(found.fold_count):
            is_held_out = found.folds == fold
            held_out = places_of(is_held_out)  # the indices at which the mask is true
            try:
                fit_without(fold_head, is_held_out)
            except TooFewClassesError:  # The other folds hold fewer than two classes.
                probabilities[held_out] = _class_frequencies(truth.labels[~is_held_out], like=probabilities)
            else:
                _predict(fold_head, truth, embeddings_at, held_out, out=probabilities)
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
    single = [name for name in small if sizes[name] == 1]
    if single:
        message += (
            f" With only one, {listed(single)} cannot be learned while it is held out, and count as missed."
        )
    warn(f"{message} Add samples of them.")


def _new_probabilities(head: AnyHead, truth: Truth) -> Tensor:
    """Allocate all samples' probabilities on the CPU: [N, K], or for maps [N, K, height, width]."""
    shape = kind_of(truth.labels).shape_of_probabilities(truth.labels, head.num_classes)
    return torch.empty(shape, dtype=working_dtype(head), device="cpu")


@torch.no_grad()
def _predict(head: AnyHead, truth: Truth, embeddings_at: EmbeddingsAt, index: Tensor, out: Tensor) -> None:
    """Write the probabilities of the samples with these indices into their rows of `out`."""
    device = next(head.buffers()).device
    kind = kind_of(truth.labels)
    start = 0
    for x in embeddings_at(index):
        # `predict_proba` would refuse a sample that is not finite, which is allowed if its label is ignored.
        logits = head(x.to(out.dtype).to(device))
        chunk_index = index[start : start + len(x)]
        out[chunk_index] = kind.probabilities_of(logits, truth.labels).cpu()
        start += len(x)


def _class_frequencies(labels: Tensor, like: Tensor) -> Tensor:
    """Compute each class's share of the labels, in a shape that broadcasts to probabilities [N, K, ...]."""
    counts = labels[labels >= 0].bincount(minlength=like.shape[1]) + _PSEUDO_COUNT
    frequencies = (counts / counts.sum()).to(like)
    spatial_axes = [1] * (like.ndim - 2)
    return frequencies.view(-1, *spatial_axes)
