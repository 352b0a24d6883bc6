"""Choose the classes' priors, whose logs `fit.py` adds to the scores at the end of a fit.

1. `priors_of` takes the user's priors, or derives them from the class frequencies.
2. `raised_for_small_classes` raises a derived prior that is so low that its class would never be predicted.

`prepared` holds the training samples and their class frequencies. A `Solution` holds the fitted classifier
`total`, and as `held_out` its scores from cross-validation, if there was any.

Axes: K classes that have samples, S small ones among them, and n samples.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import chunk_size, in_chunks, shares_of, spread_evenly, take
from .constants import HELD_OUT_SAMPLES, TEMPERED_POWER
from .folds import Folds
from .rules import Solution
from .training_set import Preprocessed

TEMPERED = "tempered"  # the option for priors that are a power of the frequencies, which favors rare classes
_WINNING_MARGIN = 2.0  # A raised class wins its own sample by this many logits, if there is room for that.


class Priors(NamedTuple):
    """The priors, and the class frequencies by which the held-out samples are weighted. Each is [K]."""

    installed: Tensor  # the priors that go into the head, which sum to one
    expected: Tensor  # the frequencies expected of new data, under which the report estimates the accuracy
    judged: Tensor  # the frequencies under which the fit is compared with the linear classifier and chance


def priors_of(given: tuple[float, ...] | str | None, prepared: Preprocessed) -> Priors:
    """The priors that the option `given` asks for.

    It is a number for each of the head's classes, or TEMPERED, or None for the training frequencies. Only the
    classes that have samples get a prior, and `prepared.present` [K] has their indices among the head's.
    """
    if isinstance(given, tuple):
        priors = prepared.frequencies.new_tensor(given)[prepared.present]
        if not priors.sum() > 0:
            raise ValueError(
                "Every class that has samples has a prior of zero. Change priors, or add samples."
            )
        priors = priors / priors.sum()
        return Priors(installed=priors, expected=priors, judged=priors)

    frequencies = prepared.frequencies / prepared.frequencies.sum()
    # A few huge sample weights must not decide what the report expects. `usual_frequencies` has those cut
    # down, and is None if the samples are unweighted.
    expected = frequencies if prepared.usual_frequencies is None else prepared.usual_frequencies
    if given == TEMPERED:
        # These priors give up accuracy on purpose, so the fit is judged as if they were the true frequencies.
        tempered = shares_of(frequencies**TEMPERED_POWER)
        return Priors(installed=tempered, expected=expected, judged=tempered)
    return Priors(installed=frequencies, expected=expected, judged=expected)


def raised_for_small_classes(
    priors: Tensor, prepared: Preprocessed, folds: Folds | None, solution: Solution
) -> Tensor:
    """The priors [K], raised where they would keep a class from winning even its own samples.

    This concerns the classes that cross-validation could not hold out, such as a class of one sample. Nothing
    has calibrated their scores, so a tiny prior can outweigh those. Such a prior rises until its class wins a
    sample of its own, but not so far that it wins a sample of another class.

    Args:
        priors: The priors so far.
        prepared: The training samples.
        folds: The folds of the cross-validation, or None if nothing could be held out.
        solution: The fitted classifier, without priors.
    """
    data = prepared.data
    uncalibrated = folds.small_classes if folds else range(data.classes)
    largest_size = max(data.sizes)  # `sizes` counts each class's samples.
    small = [label for label in uncalibrated if 0 < data.sizes[label] < largest_size]
    if not small:
        return priors
    classes = data.labels.new_tensor(small)  # [S]
    log_priors = priors.log()

    # The samples are sorted by class, and then by their distance from its mean. So the middle one is typical.
    sizes = np.array(data.sizes)
    middles = sizes.cumsum() - sizes + sizes // 2
    typical_samples = classes.new_tensor(middles[small].tolist())
    needed = _rise_to_win_own_sample(classes, typical_samples, log_priors, prepared, solution)
    room = _rise_to_win_another_sample(log_priors, prepared, solution)[classes]

    # A prior may not pass the largest one. Nor may it grow by more than the ratio of the largest class's size
    # to its own, so a prior that is small because of the sample weights stays small.
    log_size_ratios = priors.new_tensor(np.log(largest_size / sizes[small]).tolist())
    limit = (log_priors.max() - log_priors[classes]).minimum(log_size_ratios)

    rise = rise_between(needed, room, limit)
    raised = priors.index_put((classes,), priors[classes] * rise.exp())
    return shares_of(raised)


def rise_between(needed: Tensor, room: Tensor, limit: Tensor) -> Tensor:
    """How much to add to the logits of S classes, [S]. It is 0 where no rise meets all three bounds.

    It exceeds `needed` by _WINNING_MARGIN, but goes no further than halfway from `needed` to `room`, or than
    the `limit`. For example, needed = 3, room = 5 and limit = 10 give 4.

    Args:
        needed: The rise at which a class begins to win a sample of its own, [S].
        room: The rise at which it begins to win a sample that is not its own, [S].
        limit: The largest rise allowed, [S].
    """
    halfway = (needed + room) / 2
    rise = (needed + _WINNING_MARGIN).minimum(halfway).minimum(limit)
    is_possible = (needed < room) & (needed < limit)
    return torch.where(is_possible, rise.clamp(min=0), 0)


def _rise_to_win_own_sample(
    classes: Tensor, own_samples: Tensor, log_priors: Tensor, prepared: Preprocessed, solution: Solution
) -> Tensor:
    """How far the logit of each of `classes` [S] must rise to win its sample at `own_samples` [S]."""

    def own_deficits(chunk: slice) -> Tensor:
        logits = _scores_at(own_samples[chunk], prepared, solution) + log_priors
        return _deficits(logits).gather(1, classes[chunk, None])[:, 0]

    return in_chunks(own_deficits, len(own_samples), chunk_size(prepared.data.classes))


def _rise_to_win_another_sample(log_priors: Tensor, prepared: Preprocessed, solution: Solution) -> Tensor:
    """How far each class's logit can rise before it wins a sample of another class, [K].

    This is measured on the held-out samples, or on a subset of the training samples if there are none.
    """
    if solution.held_out:
        scores = solution.held_out.scores[0]
        labels = solution.held_out.targets.labels
    else:
        index = spread_evenly(prepared.data.active, HELD_OUT_SAMPLES)
        scores = _scores_at(index, prepared, solution)
        labels = prepared.data.labels[index]
    deficits = _deficits(scores + log_priors)
    deficits.scatter_(1, labels[:, None], torch.inf)  # A sample sets no limit on its own class.
    return deficits.amin(0)


def _scores_at(index: Tensor, prepared: Preprocessed, solution: Solution) -> Tensor:
    """The fitted classifier's scores [n, K], without priors, of the training samples at `index` [n]."""
    return solution.total.scores(take(prepared.samples, index))[0]


def _deficits(logits: Tensor) -> Tensor:
    """How far each of the logits [n, K] lies below the best of the other classes. Negative for the winner."""
    best, second_best = logits.topk(2).values[..., None].unbind(1)
    best_of_others = torch.where(logits < best, best, second_best)
    return best_of_others - logits
