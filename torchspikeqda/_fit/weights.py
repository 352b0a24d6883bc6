"""Keep a few large sample weights from dominating the means and the covariances.

- `tempered` compresses a heavy tail of weights.
- `without_excess` cuts down a *heavy sample*, which weighs many times what is usual in its class.
- `equalized` rescales each class, so that its total weight sets only its prior.

`Targets` holds the samples' labels and weights, and its `totals` sums the weights by class. Weights w amount
to the *effective sample size* (sum w)^2 / sum w^2.

Axes: N samples and K classes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import count_by_class, divide, indices_of, order_by_class, running_sum, sum_by_class
from .constants import HEAVY_WEIGHT, TAIL_INDEX
from .moments import Targets

# A class's usual weight is the one at which its samples, from the lightest up, reach this share of its total.
_USUAL_QUANTILE = 0.2


class ClippedWeights(NamedTuple):
    """The weights c without a heavy sample's excess, and what they amount to in each class."""

    weights: Tensor  # c, [N]
    totals: Tensor  # sum c, [K]
    efficiency: Tensor  # sum c / sum c^2, which is the effective sample size per unit of c, [K]


def tempered(weights: Tensor) -> Tensor:
    """The weights [N], without a heavy tail that would leave the estimates to a few samples.

    A weight w above the median m becomes m (w / m)^power. That multiplies the Pareto index of the tail by the
    power, which is chosen to bring the index down to TAIL_INDEX. A lighter tail is left as it is. With a
    median of 1 and a power of 0.5, for example, a weight of 100 becomes 10.
    """
    descending = weights.sort(descending=True).values
    power = TAIL_INDEX / _pareto_index(descending).clamp(min=TAIL_INDEX)
    median = descending[len(weights) // 2]
    times_median = (weights / median).clamp(min=1)
    return weights / times_median ** (1 - power)


def without_excess(targets: Targets) -> Tensor:
    """The weights [N], with those of heavy samples cut down to a multiple of their class's usual weight."""
    assert targets.weights is not None
    usual = _usual_weights(targets.weights, targets.labels, targets.classes)
    return targets.weights.minimum(HEAVY_WEIGHT * usual[targets.labels])


def clipped_weights(targets: Targets) -> ClippedWeights:
    """The weights `without_excess`, with their sums over each class."""
    weights = without_excess(targets)
    totals = targets._replace(weights=weights).totals(like=weights)
    squares = targets._replace(weights=weights.square()).totals(like=weights)
    efficiency = torch.where(squares > 0, divide(totals, squares), 1)
    return ClippedWeights(weights=weights, totals=totals, efficiency=efficiency)


def equalized(targets: Targets) -> Tensor:
    """The weights [N] of hard labels, scaled to sum to each class's effective sample size.

    So 5 samples of weight 100 get the weight 1 each. Otherwise that small class would dominate the
    within-class covariance. Its total weight should set only its prior, which is taken before this step. The
    factor is computed without a heavy sample's excess, so a class that has one sums to more.
    """
    efficiency = clipped_weights(targets).efficiency
    return targets.sample_weights(like=efficiency) * efficiency[targets.labels]


def _pareto_index(descending: Tensor) -> Tensor:
    """An estimate [] of the tail's index xi, from the heaviest quarter of the sorted weights [N].

    In a Pareto tail, the share of the weights above w falls as w^(-1 / xi), so a larger xi is a heavier tail.
    With w[i] the i-th largest weight, the values i log(w[i] / w[i + 1]) are then exponentially distributed
    with the mean xi, and so with the median xi log(2). The median is used because it ignores a few wide gaps,
    such as that between one huge weight and all the others.
    """
    heaviest = descending[: len(descending) // 4 + 2]
    log_gaps = -heaviest.log().diff()
    ranks = 1 + indices_of(log_gaps)
    return (log_gaps * ranks).median() / math.log(2)


def _usual_weights(weights: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Each class's usual weight [K]: the quantile _USUAL_QUANTILE of its samples' weights [N], by weight."""
    order = order_by_class(labels, weights)
    weights = weights[order]
    labels = labels[order]
    counts = count_by_class(labels, classes)
    last_places = counts.cumsum(0) - 1

    # Each sample's share of its class. The heaviest counts for no more than all the others together, or its
    # own weight could become the usual one.
    is_heaviest = indices_of(labels) == last_places[labels]
    weight_of_others = sum_by_class(weights.masked_fill(is_heaviest, 0), labels, classes)[labels]
    counted = torch.where(weight_of_others > 0, weights.minimum(weight_of_others), weights)
    shares = divide(counted, sum_by_class(counted, labels, classes)[labels])

    # Each class that has samples adds 1 to the running sum of the shares. So the quantile of the i-th such
    # class is where that sum reaches i + _USUAL_QUANTILE, and one search serves all the classes.
    classes_before = (counts > 0).cumsum(0) - 1
    places = torch.searchsorted(running_sum(shares), classes_before.to(shares) + _USUAL_QUANTILE)
    places = places.minimum(last_places.clamp(min=0))  # No place may lie past its class's last sample.
    return weights[places]
