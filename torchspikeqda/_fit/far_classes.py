"""Fit beside a class of a few samples that lie far from all the others, such as one stray picture.

Such samples would decide the features' center and scales, and swamp the other classes in rounding. Unlike
outliers they cannot be dropped, as their class would go with them. So the fit sees them pulled in towards the
center, and afterwards their class gets a linear term under which it also wins where they really are.
"""

import torch
from torch import Tensor

from .._common.indexing import count_by_class, divide, places_of, sum_by_class, take
from .classifiers.family import Family
from .constants import CLUSTER_SIZE, OUTLIER_GAP
from .outliers import distances_from

# Where the added term is zero, as a share of the way to the pulled-in class. The other classes end at half.
_CROSSING = 0.75


def pull_factors(
    x: Tensor, labels: Tensor, classes: int, is_outlier: Tensor, center: Tensor
) -> Tensor | None:
    """What each class's centered samples are to be multiplied by [K], or None if no class is far.

    A far class is pulled in to twice the distance of the larger classes' farthest sample from `center` [p].
    """
    counts = count_by_class(labels, classes)
    is_small = counts[labels] < CLUSTER_SIZE
    if not is_small.any():
        return None
    distances = distances_from(x, center).masked_fill(is_outlier, 0)
    reach = OUTLIER_GAP * distances.masked_fill(is_small, 0).max()
    factors = divide(reach * counts, sum_by_class(distances, labels, classes))
    is_far = (factors > 0) & (factors < 1)
    return torch.where(is_far, factors, 1) if is_far.any() else None


def extended(total: Family, x: Tensor, labels: Tensor, factors: Tensor) -> Family:
    """The classifier, with the far classes' scores rising outwards until they win their true samples.

    If a far class's pulled-in samples have the mean m, the new term is a multiple of z . m / |m|^2 - 3/4.
    That is negative for the other classes' samples.

    Args:
        total: A single classifier.
        x: The samples that it was fitted on [N, p], in standard coordinates.
        labels: Their classes [N].
        factors: From `pull_factors`, [K].
    """
    index = places_of(factors[labels] < 1)
    labels = labels[index]
    pulled = take(x, index)
    true = pulled / factors[labels, None]
    classes = len(factors)
    means = divide(sum_by_class(pulled, labels, classes), count_by_class(labels, classes).to(x)[:, None])
    directions = divide(means, means.square().sum(1, keepdim=True))

    scores = total.scores(true)[0]
    deficits = scores.amax(1) - scores.gather(1, labels[:, None])[:, 0]
    terms = (true * directions[labels]).sum(1) - _CROSSING
    # Twice what is needed leaves a margin for new samples. The sum over a class serves each of its samples.
    multiples = sum_by_class(torch.where(terms > 0, 2 * deficits / terms, 0), labels, classes)
    return total._replace(
        bias=total.bias - _CROSSING * multiples, linear=total.linear + multiples[:, None] * directions
    )
