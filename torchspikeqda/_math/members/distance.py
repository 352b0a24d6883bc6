"""Members that measure a distance to each class's mean, discounted along the class's own eigenvectors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..spectrum import Spectrum
from .family import ClassTerms, Family, Member


class Distance(NamedTuple):
    """The score bias - (precision |x - mean|^2 + sum_j weight_j (u_j . (x - mean))^2) / 2."""

    name: str
    bias: Tensor  # [K]
    precision: Tensor  # [K]
    weights: Tensor  # [K, R]


def distance_family(means: Tensor, spectrum: Spectrum, distances: Sequence[Distance]) -> Family:
    """Expand each distance from means [K, p] into a quadratic form."""
    names, *terms = zip(*distances, strict=True)
    bias, precision, weights = map(torch.stack, terms)
    return Family(
        [Member(name) for name in names],
        bias=bias - precision * means.square().sum(1) / 2,
        linear=precision[..., None] * means,
        bulk=-precision / 2,
        own=ClassTerms.about(means, -weights / 2, spectrum.directions),
    )
