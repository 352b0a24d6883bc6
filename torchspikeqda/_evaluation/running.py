"""Evaluate a fitted head on other samples, or copies of a head on held-out folds."""

import copy
import warnings
from numbers import Integral
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.indexing import chunk_size, indices_of, places_of, take
from .._common.messages import TooFewClassesError, WarningLog, listed, warn
from .._inputs.labels import IGNORED_LABEL
from .._solver import AT_CHANCE
from .labeled import AnyHead, Labeled, labeled_from
from .result import Evaluation
from .splitting import split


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
    probabilities = _new_probabilities(head, labeled)
    _predict(head, labeled, indices_of(probabilities), probabilities)
    return _evaluation(head, labeled, probabilities, labeled.groups, folds=None)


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
    count = int(found.folds.max()) + 1
    if count < 2:
        raise ValueError(
            "Cross-validation needs at least two samples, groups or maps that differ. Add more, or measure "
            "the fitted head on other samples with evaluate."
        )
    is_multilabel = labeled.labels.ndim == 2
    if not is_multilabel and found.groups_per_class.count_nonzero() < 2:
        raise ValueError("Cross-validation needs samples of at least two classes. Add samples of another.")
    _warn_of_small_classes(head, found.groups_per_class, count)

    probabilities = _new_probabilities(head, labeled)
    fold_head = copy.deepcopy(head)
    with warnings.catch_warnings(), WarningLog().once_each():
        warnings.filterwarnings("ignore", f".*classes have no samples|DDP no longer|{AT_CHANCE}")
        for number in range(count):
            is_held_out = found.folds == number
            index = places_of(is_held_out)
            weights = _weights_without(labeled, is_held_out)
            try:
                fold_head.fit(
                    labeled.x,
                    labeled.fit_labels,
                    groups=labeled.groups,
                    sample_weight=weights,
                    unlabeled=unlabeled,
                )
            except TooFewClassesError:
                probabilities[index] = _guess_without(labeled, is_held_out, probabilities)
            else:
                _predict(fold_head, labeled, index, probabilities)
    return _evaluation(head, labeled, probabilities, found.groups, count)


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


def _guess_without(labeled: Labeled, is_held_out: Tensor, like: Tensor) -> Tensor:
    """The class frequencies, as the prediction for a fold that leaves fewer than two classes to fit on."""
    labels = labeled.labels.cpu()[~is_held_out]
    counts = labels[labels >= 0].bincount(minlength=like.shape[1]) + 1e-3
    shares = (counts / counts.sum()).to(like)
    return shares[:, None, None] if labeled.has_maps else shares


def _new_probabilities(head: AnyHead, labeled: Labeled) -> Tensor:
    size = labeled.labels.shape[1:] if labeled.has_maps else ()
    dtype = torch.promote_types(next(head.buffers()).dtype, torch.float32)
    return torch.empty(len(labeled.x), head.num_classes, *size, dtype=dtype, device="cpu")


@torch.no_grad()
def _predict(head: AnyHead, labeled: Labeled, index: Tensor, probabilities: Tensor) -> None:
    """Fill in the probabilities of these samples, a chunk at a time."""
    like = next(head.buffers())
    for chunk in index.split(chunk_size(labeled.x[0].numel())):
        x = take(labeled.x, chunk.to(labeled.x.device))
        # `predict_proba` would refuse a sample that is not finite, which is allowed if its label is ignored.
        logits = head(x.to(probabilities.dtype).to(like.device))
        if labeled.has_maps:
            logits = F.interpolate(logits, probabilities.shape[2:], mode="bilinear")
        is_multilabel = labeled.labels.ndim == 2
        probabilities[chunk] = (logits.sigmoid() if is_multilabel else logits.softmax(1)).cpu()


def _evaluation(
    head: AnyHead, labeled: Labeled, probabilities: Tensor, groups: Tensor | None, folds: int | None
) -> Evaluation:
    def on_cpu(values: Tensor | None) -> Tensor | None:
        return None if values is None else values.cpu()

    labels = labeled.labels.cpu()
    if labeled.has_maps and labeled.weights is not None:
        labels = labels.masked_fill(labeled.weights.cpu() == 0, IGNORED_LABEL)
    return Evaluation(
        probabilities=probabilities,
        labels=labels,
        class_names=head.class_names,
        groups=on_cpu(groups),
        sample_weight=on_cpu(labeled.weights),
        soft_labels=on_cpu(labeled.soft_labels),
        folds=folds,
    )
