"""Choose the samples that a fit holds out and scores in its cross-validation.

The folds are stratified, keep groups whole, and depend on no random number. `make_folds` takes three steps:

1. Deal the samples into folds. A large set gets more folds, so that each holds out a smaller share of it.
2. Choose the first few folds that together hold enough samples. Only those are used, as each costs a fit.
3. For each of those, choose the samples to score, and their weights.

For example, let 1,600 scored samples be wanted. A set of 1,000 is dealt into the usual 5 folds, and all are
used. A set of 64,000 is dealt into 40 folds of 1,600, and only the first is used. At most 10 folds are ever
used, so the other 30 are not told apart, and are called the *further folds*.

Three kinds of samples are never held out:

- A *heavy* sample weighs many times what is usual in its class. It stands for an input that will recur in new
  data, so every fold scores it, and also trains on it.
- A *reserved* sample's label has helped to choose the features' scales, so its score would be too good.
- A class is not *eligible* if one fold would hold nearly all its weight, as for a class of one sample.

A *group* holds samples that belong together, such as the views of one image. A set is *past the memory
budget* if some of its samples did not fit into memory and remain only in sums. Folds are made of the *kept*
samples, which are those in memory. *Efficiency* is the effective sample size per unit of weight, which uneven
weights and groups lower.

`prepared.data` is the training set, whose `sizes` count each class's samples. `prepared.scaling` holds the
features' scales, which preprocessing may have chosen with the help of labels.

Axes: N samples, n of them scored in one fold, K classes, p features, and F folds that could be used.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import (
    count_by_class,
    places_of,
    ranks_of,
    spread_by_weight,
    spread_evenly,
    sum_by_class,
    true_places,
)
from .._common.progress import show_stage
from .._common.stratifying import deal_into_folds, rarest_ranks
from .constants import FOLDS, HELD_OUT_GROUPS, WHOLE_CLASS_SHARE
from .moments import Targets
from .training_set import Preprocessed, TrainingSet
from .weights import tempered, without_excess

_FEWEST_SAMPLES = 8  # If fewer can be held out, there is no cross-validation.
_MOST_SCORES = 2**22  # scored samples times classes
_MOST_USED_FOLDS = 2 * FOLDS
# The folds together score at most this many times the wanted number of their own samples. Each also scores
# the heavy samples, up to the same limit again.
_MOST_OVERSHOOT = 4
_ENOUGH_SHARE = 0.9  # No further fold is used once this share of the wanted samples is scored.


class Fold(NamedTuple):
    """The samples that one fold holds out of the training set, and those that it scores."""

    mask: Tensor  # of the samples that are held out, [N]
    class_counts: list[int]  # how many of those are in each class
    scored: Tensor  # indices of the samples to score, [n]
    weights: Tensor  # their weights, [n]
    is_new: Tensor  # mask [n]. False for a heavy sample, which is scored but stays in the training set.
    # Multiplying the features by these [p] changes to scales that were chosen without this fold's labels.
    # None if all the folds share the whole set's scales.
    factors: Tensor | None


class Folds(NamedTuple):
    """The folds that a cross-validation uses."""

    held: list[Fold]  # the folds themselves, which are held out in turn
    totals: Tensor  # the weight of each class that could have been held out, [K]
    efficiency: Tensor  # the scored samples' effective sample size per unit of weight, [K]
    small_classes: list[int]  # the classes that have samples, but too few samples or groups to hold any out

    def parts(self, prepared: Preprocessed) -> Iterator[tuple[TrainingSet, Tensor]]:
        """For each fold, yield the training set without it, and the indices of the samples to score.

        The set's features are rescaled by the fold's `factors` until the next fold is asked for.
        """
        for number, fold in enumerate(self.held):
            show_stage(f"fold {number + 1} of {len(self.held)}")
            with prepared.rescaled(fold.factors) as data:
                yield data.without(fold.mask, fold.class_counts), fold.scored

    @property
    def is_new(self) -> Tensor:
        """The folds' `Fold.is_new`, concatenated."""
        return torch.cat([fold.is_new for fold in self.held])

    @property
    def scored(self) -> Tensor:
        """The folds' `Fold.scored`, concatenated."""
        return torch.cat([fold.scored for fold in self.held])

    def targets(self, data: TrainingSet) -> Targets:
        """The targets of the scored samples, in the order of the folds."""
        targets = data.targets.part(self.scored)
        return targets._replace(weights=torch.cat([fold.weights for fold in self.held]))


class _Assignment(NamedTuple):
    """Which samples each of the F folds would hold out."""

    numbers: Tensor  # each sample's fold, or a number outside 0, ..., F - 1 if it is in none, [N]
    heavy: Tensor  # indices of the heavy samples of the eligible classes
    # How many samples of each class each fold holds out, [F + 1, K]. The last row sums the further folds.
    counts: np.ndarray
    is_eligible: Tensor  # whether a class can be held out, [K]
    class_totals: Tensor  # the weight of the samples that have each class as their most probable one, [K]

    @property
    def fold_sizes(self) -> np.ndarray:
        """The number of samples in each fold, [F]."""
        return self.counts[:-1].sum(1)

    @property
    def available(self) -> int:
        """How many samples could be held out, if every fold were used."""
        return int(self.counts.sum())


def make_folds(prepared: Preprocessed, wanted: int) -> Folds | None:
    """As many folds as it takes to score about `wanted` samples. None if too few can be held out."""
    data = prepared.data
    wanted = min(wanted, _MOST_SCORES // data.classes)
    weights, clipped_weights = _scoring_weights(data)
    size_ratio = _size_over_wanted(data, wanted)

    # 1. Deal the samples into folds.
    assignment = _assign(prepared, weights, clipped_weights, fold_count=max(FOLDS, int(size_ratio)))
    if assignment is None:
        return None

    # 2. Choose the folds to use.
    used = _folds_to_use(assignment, size_ratio, data.is_past_budget)

    # 3. Choose the samples that each of them scores.
    max_scored = _MOST_OVERSHOOT * wanted // len(used)  # in one fold
    assignment = assignment._replace(heavy=spread_evenly(assignment.heavy, max_scored))
    held = [_fold(prepared, assignment, number, weights, max_scored) for number in used]

    # About this share of the held-out samples is scored. It is below 1 if `max_scored` has cut the folds.
    scored_share = min(1, max_scored * len(used) / int(assignment.fold_sizes[used].sum()))
    available_by_class = assignment.counts.sum(0)
    small_classes = [label for label, size in enumerate(data.sizes) if size and not available_by_class[label]]
    return Folds(
        held=held,
        totals=_eligible_totals(prepared, assignment, weights),
        efficiency=_efficiency_of_scored(data, scored_share),
        small_classes=small_classes,
    )


def _scoring_weights(data: TrainingSet) -> tuple[Tensor, Tensor | None]:
    """The samples' weights [N], and the same with the heavy samples cut down to a limit for their class.

    The second is None if all the weights are equal. Preprocessing has stored it as `efficiency.clipped`.
    """
    weights = data.targets.sample_weights(like=data.x)
    if not data.is_past_budget or data.efficiency.clipped is None:
        return weights, data.efficiency.clipped
    # Past the memory budget, preprocessing could not compress a heavy tail of weights. `tempered` does it
    # here, so that a few samples do not dominate the held-out scores, and `without_excess` clips them again.
    weights = tempered(weights)
    weights = weights / weights.mean()
    return weights, without_excess(data.targets._replace(weights=weights))


def _size_over_wanted(data: TrainingSet, wanted: int) -> float:
    """How many times larger the set is than scoring needs, by its effective sample size and by its groups."""
    samples = sum(size for size in data.sizes if size > 1)  # A class's only sample cannot be held out.
    effective_size = float(data.kept_size)
    ratio = min(samples, effective_size) / wanted
    if data.groups is not None:  # Scoring needs HELD_OUT_GROUPS groups too.
        group_count = int(data.groups.max()) + 1
        ratio = min(ratio, group_count / HELD_OUT_GROUPS)
    return max(ratio, 1e-9)  # It is used as a divisor.


def _assign(
    prepared: Preprocessed, weights: Tensor, clipped_weights: Tensor | None, fold_count: int
) -> _Assignment | None:
    """Deal the samples into folds, and then take out those that must stay in the training set.

    Returns None if too few are left.
    """
    data = prepared.data
    classes = data.classes

    # Every sample gets a number. The F folds that could be used come first, and three more numbers follow.
    usable_folds = min(fold_count, _MOST_USED_FOLDS)  # F
    further_folds_number = usable_folds
    heavy_number = usable_folds + 1
    reserved_number = usable_folds + 2
    numbers = _fold_numbers(data, fold_count).clamp(max=further_folds_number)
    if prepared.scaling.reserved is not None:
        numbers = numbers.masked_fill(prepared.scaling.reserved, reserved_number)
    heavy = numbers[:0]  # With equal weights, no sample is heavy.
    if clipped_weights is not None:
        heavy = places_of(weights > clipped_weights)
        numbers = numbers.index_fill(0, heavy, heavy_number)

    # Tabulate the weights by number and class, [F + 3, K].
    cells = numbers * classes + data.labels
    cell_count = (usable_folds + 3) * classes
    totals = sum_by_class(weights, cells, cell_count).view(-1, classes)
    class_totals = totals.sum(0)

    # An eligible class has no fold with nearly all its weight, and has a sample in some fold.
    is_eligible = totals[:usable_folds].amax(0) < WHOLE_CLASS_SHARE * class_totals
    is_eligible &= totals[:heavy_number].any(0)
    eligible_counts = count_by_class(cells, cell_count).view(-1, classes) * is_eligible
    counts_in_folds = np.array(eligible_counts[:heavy_number].tolist())
    if counts_in_folds.sum() < _FEWEST_SAMPLES:
        return None
    return _Assignment(
        numbers=numbers.masked_fill(~is_eligible[data.labels], -1),
        heavy=heavy[is_eligible[data.labels[heavy]]],
        counts=counts_in_folds,
        is_eligible=is_eligible,
        class_totals=class_totals,
    )


def _fold_numbers(data: TrainingSet, fold_count: int) -> Tensor:
    """Each sample's fold, [N].

    A class's samples are dealt in the order of their keys, which are their distances from near its mean. So
    each fold gets both near and far ones.
    """
    groups = data.groups
    labels = data.labels
    keys = data.keys
    # A group is dealt as one sample. Its label is the rarest of its samples' classes, so that rare classes
    # are spread over the folds, and its key is the mean of their keys.
    if groups is not None:
        group_count = int(groups.max()) + 1
        by_rarity = data.kept.totals.argsort(stable=True)  # the classes, by their weight in memory
        ranks = rarest_ranks(by_rarity, labels=data.labels, groups=groups, group_count=group_count)
        labels = by_rarity[ranks]
        keys = sum_by_class(data.keys, groups, group_count) / count_by_class(groups, group_count)
    # The classes start dealing at different folds, or else small classes would all fill the first folds. The
    # starts follow the classes' summed keys, so that they do not depend on how the classes are numbered.
    starts = ranks_of(sum_by_class(keys, labels, data.classes))
    numbers = deal_into_folds(labels, keys, fold_count, starts=starts)
    return numbers if groups is None else numbers[groups]


def _folds_to_use(assignment: _Assignment, size_ratio: float, is_past_budget: bool) -> list[int]:
    """The numbers of the first folds that together hold enough samples."""
    # The set is `size_ratio` times as large as scoring needs, so 1 / size_ratio of its samples are wanted.
    nearly_all_wanted = _ENOUGH_SHARE * assignment.available / size_ratio
    # Each fold costs a fit, so a set that is larger than needed settles for fewer scored samples: for half of
    # them once it is twice as large. Past the memory budget, gathering the samples takes most of the time
    # anyway, so there nothing is saved.
    saving = 1 if is_past_budget else min(max(size_ratio, 1), 2)
    enough = nearly_all_wanted / saving
    sizes = assignment.fold_sizes
    samples_before = sizes.cumsum() - sizes
    is_needed = samples_before < enough - 1e-6  # The margin keeps rounding from deciding a tie.
    return np.flatnonzero((sizes > 0) & is_needed).tolist()


def _fold(
    prepared: Preprocessed, assignment: _Assignment, number: int, weights: Tensor, max_scored: int
) -> Fold:
    """One fold, which scores at most `max_scored` of its own samples, and the heavy ones."""
    mask = assignment.numbers == number
    own = true_places(mask, assignment.fold_sizes[number])
    own_weights = weights[own]
    # With groups or uneven weights a fold can be very large. Score a subset of it, drawn by weight.
    if len(own) > max_scored:
        own = own[spread_by_weight(own_weights, max_scored)]
        own_weights = own_weights.mean().expand(max_scored)
    # Every fold scores all the heavy samples, but only a share of the others. To keep the two in proportion,
    # the heavy samples' weights are multiplied by that share.
    heavy_weights = weights[assignment.heavy] * (len(own) / assignment.available)
    scored = torch.cat([own, assignment.heavy])
    return Fold(
        mask=mask,
        class_counts=assignment.counts[number].tolist(),
        scored=scored,
        weights=torch.cat([own_weights, heavy_weights]),
        is_new=mask[scored],
        factors=prepared.scaling.factors_without(mask),
    )


def _eligible_totals(prepared: Preprocessed, assignment: _Assignment, weights: Tensor) -> Tensor:
    """The weight of each class that could have been held out, [K]."""
    reserved = prepared.scaling.reserved
    unreserved_weights = weights if reserved is None else weights.masked_fill(reserved, 0)
    totals = prepared.data.targets._replace(weights=unreserved_weights).totals(like=weights)
    # A class that occurs only in soft labels is held out with the samples whose labels include it.
    is_only_soft = assignment.class_totals == 0
    return totals * (assignment.is_eligible | is_only_soft)


def _efficiency_of_scored(data: TrainingSet, scored_share: float) -> Tensor:
    """The effective sample size per unit of weight [K], if only a share of each fold is scored.

    `efficiency.kept` is that of all the samples in memory. A correlation rho within groups has divided it by
    1 + rho m, for samples with m others in their group. Scoring a share s leaves about s m others, so the
    divisor falls to 1 + rho s m.
    """
    grouping = data.efficiency.grouping  # 1 / (1 + rho m)
    return data.efficiency.kept / (grouping + scored_share * (1 - grouping))
