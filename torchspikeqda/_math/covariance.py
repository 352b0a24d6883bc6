"""The covariance that the classes share, shrunk and factored: A_g = S + g tr(S) / (N - K) I."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import shrunk_factor, variance_floor, weigh, whiten
from .moments import Moments


class Covariance(NamedTuple):
    factor: Tensor  # L, with A = L L', [d, d]
    freedom: Tensor  # the scatter over this is S, []
    ridge: Tensor  # []


class Discriminant(NamedTuple):
    """The class means m_k under a covariance A, measured from the mean of the class means."""

    means: Tensor  # the class means as they are, [K, d]
    origin: Tensor  # [d]
    whitened: Tensor  # L^-1 m_k, [K, d]
    linear: Tensor  # A^-1 m_k, [K, d]
    squares: Tensor  # m_k' A^-1 m_k, [K]
    trace: Tensor  # the sum of r' A^-1 r over the probes, []


def pooled_covariance(moments: Moments, worth: Tensor, features: int) -> Covariance:
    """A_1."""
    return next(pooled_covariances(moments, worth, features, [1]))


def pooled_covariances(
    moments: Moments, worth: Tensor, features: int, shrinkages: Sequence[float]
) -> Iterator[Covariance]:
    """A_g for each g. `worth` [K] is the number of independent rows that a row of each class stands for."""
    evidence = (moments.counts * worth).clamp(min=1)
    spare = (evidence - 1).sum()  # N - K
    freedom = (moments.counts - moments.counts / evidence).sum().clamp(min=1)
    trace = moments.scatter.diagonal().sum()
    # With no spread inside the classes, A is a multiple of I and the discriminant is the nearest mean.
    # Nothing can calibrate it then; this multiple keeps its probabilities moderate.
    varies = (spare > 0.5) & (trace > 0)
    unit, freedom = trace / freedom / spare, torch.where(varies, freedom, moments.counts.sum())
    ridges = torch.where(varies, unit * unit.new_tensor(shrinkages), 3 * features**0.5)
    for ridge in ridges.clamp(min=variance_floor(trace)):
        yield Covariance(shrunk_factor(moments.scatter / freedom, ridge), freedom, ridge)


def discriminant(means: Tensor, factor: Tensor, probes: Tensor | None = None) -> Discriminant:
    """`probes` [n, d] are residuals, scaled so that the result's `trace` estimates tr(A^-1 S)."""
    origin, classes = means.mean(0), len(means)
    whitened = whiten(means - origin if probes is None else torch.cat([means - origin, probes]), factor)
    squares, whitened = whitened.square().sum(1), whitened[:classes]
    return Discriminant(
        means, origin, whitened, weigh(whitened, factor), squares[:classes], squares[classes:].sum()
    )
