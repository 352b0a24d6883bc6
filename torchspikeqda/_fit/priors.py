"""The classes' priors, and the class frequencies under which the fit is judged."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import chunk_size, in_chunks, shares_of, spread_evenly, take
from .constants import HELD_OUT_SAMPLES, TEMPERED_POWER
from .folds import Folds
from .rules import Solution
from .training_set import Preprocessed

TEMPERED = "tempered"
_SPARE_LOGITS = 2.0  # by which a raised prior lets a class win its own sample, where there is room


class Priors(NamedTuple):
    """Each is [K], for the classes present."""

    installed: Tensor  # They sum to one.
    expected: Tensor  # the class frequencies under which the report estimates the accuracy
    judged: Tensor  # the class frequencies under which the fit checks itself


def priors_of(given: tuple[float, ...] | str | None, prepared: Preprocessed) -> Priors:
    """`given` is a number for each declared class, TEMPERED, or None for the training frequencies."""
    if isinstance(given, tuple):
        priors = prepared.frequencies.new_tensor(given)[prepared.present]
        if not priors.sum() > 0:
            raise ValueError(
                "Every class that has samples has a prior of zero. Change priors, or add samples."
            )
        priors = priors / priors.sum()
        return Priors(installed=priors, expected=priors, judged=priors)
    frequencies = prepared.frequencies / prepared.frequencies.sum()
    expected = frequencies if prepared.usual_frequencies is None else prepared.usual_frequencies
    if given == TEMPERED:  # These give up accuracy on purpose, so they are not judged by it.
        tempered = shares_of(frequencies**TEMPERED_POWER)
        return Priors(installed=tempered, expected=expected, judged=tempered)
    return Priors(installed=frequencies, expected=expected, judged=expected)


def raised_for_small_classes(
    priors: Tensor, prepared: Preprocessed, folds: Folds | None, solution: Solution
) -> Tensor:
    """The priors [K], raised where they would keep a class from winning even its own samples.

    Nothing has calibrated the scores of a class that could not be held out, so a prior of 1 / N can outweigh
    them. Such a prior rises only as far as takes no sample from another class, and at most to that of the
    largest class.
    """
    data = prepared.data
    largest = max(data.sizes)
    uncalibrated = folds.small_classes if folds else range(data.classes)
    small = [label for label in uncalibrated if 0 < data.sizes[label] < largest]
    if not small:
        return priors
    log_priors = priors.log()
    classes = data.labels.new_tensor(small)

    def scores_of(index: Tensor) -> Tensor:
        return solution.total.scores(take(prepared.samples, index))[0]

    # How far each prior must rise for its class to win a typical sample of its own, [S].
    sizes = np.array(data.sizes)
    own = classes.new_tensor((sizes.cumsum() - sizes + sizes // 2)[small].tolist())  # The samples are sorted.

    def needed_in(chunk: slice) -> Tensor:
        return _deficits(scores_of(own[chunk]) + log_priors).gather(1, classes[chunk, None])[:, 0]

    needed = in_chunks(needed_in, len(own), chunk_size(data.classes))

    # How far it can rise before it takes another class's sample, [S].
    if solution.held_out:
        scores = solution.held_out.scores[0]
        labels = solution.held_out.targets.labels
    else:
        index = spread_evenly(data.active, HELD_OUT_SAMPLES)
        scores = scores_of(index)
        labels = data.labels[index]
    room = _deficits(scores + log_priors).scatter_(1, labels[:, None], torch.inf).amin(0)[classes]

    # A prior that is small because of the sample weights stays small.
    by_size = priors.new_tensor(np.log(largest / sizes[small]).tolist())
    most = (log_priors.max() - log_priors[classes]).minimum(by_size)
    return shares_of(priors.index_put((classes,), priors[classes] * rise_between(needed, room, most).exp()))


def rise_between(needed: Tensor, room: Tensor, most: Tensor) -> Tensor:
    """A rise of logits to above `needed`, but below `room` and `most`. It is 0 where there is none."""
    wanted = (needed + _SPARE_LOGITS).minimum((needed + room) / 2).minimum(most)
    return torch.where((needed < room) & (needed < most), wanted.clamp(min=0), 0)


def _deficits(logits: Tensor) -> Tensor:
    """How far each of the logits [n, K] lies below the best of the other classes. Negative for the winner."""
    best, second = logits.topk(2).values[..., None].unbind(1)
    return torch.where(logits < best, best, second) - logits
