"""Cope with a *far class*: a class with only a few samples, which lie far from those of all other classes.

Such samples would decide the features' center and scales, and swamp the other classes in rounding. Unlike
outliers they cannot be dropped, as their class would go with them. So the fit takes two extra steps:

1. Preprocessing pulls them in towards the center, by the `pull_factors`, and the fit sees them there.
2. `extended_to_far_classes` then adds a linear term, under which their class also wins where they really are.

Axes: N samples, p features, and K classes.
"""

import torch
from torch import Tensor

from .._common.indexing import count_by_class, divide, places_of, sum_by_class, take
from .classifiers.family import Family
from .constants import CLUSTER_SIZE, OUTLIER_GAP
from .outliers import distances_from

# The added term is zero at this share of the way from the center to the pulled-in class. That class lies
# OUTLIER_GAP = 2 times as far out as any large class's sample, so the term is negative for those samples.
_CROSSING = 0.75


def pull_factors(
    x: Tensor, labels: Tensor, classes: int, is_outlier: Tensor, center: Tensor
) -> Tensor | None:
    """What each class's centered samples are to be multiplied by [K], or None if no class is far.

    A far class is pulled in until its mean distance from the center is OUTLIER_GAP times that of the farthest
    sample of any class that has at least CLUSTER_SIZE samples. Every other class has the factor 1.

    Args:
        x: The samples [N, p].
        labels: Their classes [N].
        classes: K.
        is_outlier: Mask [N] of the samples that will be dropped.
        center: A center [p] that far samples have not moved.
    """
    counts = count_by_class(labels, classes)
    is_small = counts[labels] < CLUSTER_SIZE
    if not is_small.any():
        return None
    distances = distances_from(x, center).masked_fill(is_outlier, 0)
    max_distance = OUTLIER_GAP * distances.masked_fill(is_small, 0).max()
    # Each factor is max_distance over the class's mean distance. It is 0 for a class without samples, and
    # for every class if all are small.
    factors = divide(max_distance * counts, sum_by_class(distances, labels, classes))
    is_far = (factors > 0) & (factors < 1)
    return torch.where(is_far, factors, 1) if is_far.any() else None


def extended_to_far_classes(total: Family, x: Tensor, labels: Tensor, factors: Tensor) -> Family:
    """The classifier, with each far class's score rising outwards until it wins its original samples.

    If a far class's pulled-in samples have the mean m, its score of a sample z gets a multiple of the term
    z . m / |m|^2 - _CROSSING.

    Args:
        total: A single classifier, whose score of class k includes the terms bias_k + linear_k . z.
        x: The samples that it was fitted on [N, p], centered, and with the far classes pulled in.
        labels: Their classes [N].
        factors: From `pull_factors`, [K].
    """
    classes = len(factors)
    far_index = places_of(factors[labels] < 1)
    far_labels = labels[far_index]
    pulled_in = take(x, far_index)
    original = pulled_in / factors[far_labels, None]

    counts = count_by_class(far_labels, classes).to(x)
    means = divide(sum_by_class(pulled_in, far_labels, classes), counts[:, None])
    directions = divide(means, means.square().sum(1, keepdim=True))  # m / |m|^2, and 0 for other classes

    # How far each original sample's own class is from winning it, and the term's value there.
    scores = total.scores(original)[0]
    deficits = scores.amax(1) - scores.gather(1, far_labels[:, None])[:, 0]
    terms = (original * directions[far_labels]).sum(1) - _CROSSING

    # A sample needs the multiple deficit / term, and twice that leaves a margin for new samples. A class
    # takes the sum of its samples' multiples, which is enough for each of them.
    sample_multiples = torch.where(terms > 0, 2 * deficits / terms, 0)
    multiples = sum_by_class(sample_multiples, far_labels, classes)
    return total._replace(
        bias=total.bias - _CROSSING * multiples, linear=total.linear + multiples[:, None] * directions
    )
