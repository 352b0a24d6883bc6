"""A family of base classifiers: quadratic functions that share their directions.

The terms and axes are those of `quadratic.py`, with M base classifiers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks
from ..linalg import squared_lengths
from ..spikes import Spectrum, Spikes


class ClassTerms(NamedTuple):
    weights: Tensor  # [M, K, R]
    directions: Tensor  # [K, R, p]
    offsets: Tensor  # [K, R]

    @staticmethod
    def about(means: Tensor, weights: Tensor, directions: Tensor) -> "ClassTerms":
        return ClassTerms(weights, directions, (directions @ means[..., None])[..., 0])

    def scores(self, x: Tensor) -> Tensor:
        """[M, N, K], for x [N, p]."""
        along = (self.directions @ x.T).sub_(self.offsets[..., None])
        return (self.weights.transpose(0, 1) @ along.square_()).permute(1, 2, 0)


class Directions(NamedTuple):
    """The directions that all classes share are mixing @ basis."""

    basis: Tensor  # [d, p]
    mixing: Tensor  # [S, d]

    def squares(self, x: Tensor) -> Tensor:
        """[N, S], of x [N, p] along the directions."""
        return (x @ self.basis.T @ self.mixing.T).square_()

    def appended(self, x: Tensor) -> Tensor:
        """[N, p + S]: the samples beside their squares."""
        return torch.cat([x, self.squares(x)], 1)


class SharedTerms(NamedTuple):
    readout: Tensor  # [M, K, S]
    directions: Directions


class Family(NamedTuple):
    names: Sequence[str]
    bias: Tensor  # [M, K]
    linear: Tensor  # [M, K, p]
    bulk: Tensor | None = None  # [M, K]
    own: ClassTerms | None = None
    shared: SharedTerms | None = None
    corrects: bool = False  # True if they only correct other families' scores, and classify nothing alone
    least_spread: float = 0  # Stacking does not scale smaller scores up to unit spread.

    def scores(self, x: Tensor) -> Tensor:
        """Score x [N, p] under each base classifier: [M, N, K]."""
        scores = _read(x, self.linear) + self.bias[:, None]
        if self.bulk is not None:
            scores.addcmul_(self.bulk[:, None], squared_lengths(x)[:, None])
        if self.own:
            for chunk in chunks(len(x), min(self.own.offsets.numel(), 8192)):
                scores[:, chunk] += self.own.scores(x[chunk])
        if self.shared:
            scores += _read(self.shared.directions.squares(x), self.shared.readout)
        return scores

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Family":
        """The family with a function applied to each of its vectors [..., p]."""
        own = self.own and self.own._replace(directions=function(self.own.directions))
        shared = self.shared
        if shared:
            directions = shared.directions._replace(basis=function(shared.directions.basis))
            shared = SharedTerms(shared.readout, directions)
        return self._replace(linear=function(self.linear), own=own, shared=shared)


def names_in(families: Sequence[Family]) -> list[str]:
    return [name for family in families for name in family.names]


def scores_of(families: Sequence[Family], x: Tensor) -> Tensor:
    """The scores [M, N, K] of x [N, p] under all the families' base classifiers."""
    return torch.cat([family.scores(x) for family in families])


def weighted_sum(families: Sequence[Family], multipliers: Tensor) -> Family:
    """The weighted sum of all the base classifiers, as a family of one.

    The families' class directions are concatenated in order. Their shared directions must be the same.
    """
    bias = torch.zeros_like(families[0].bias[:1])
    bulk = torch.zeros_like(bias)
    linear = torch.zeros_like(families[0].linear[:1])
    own = []
    shared = None
    sizes = [len(family.names) for family in families]
    for weights, family in zip(multipliers.split(sizes), families, strict=True):
        bias += _mix(weights, family.bias)
        linear += _mix(weights, family.linear)
        if family.bulk is not None:
            bulk += _mix(weights, family.bulk)
        if family.own:
            own.append(family.own._replace(weights=_mix(weights, family.own.weights)))
        if family.shared:
            readout = _mix(weights, family.shared.readout) + (shared.readout if shared else 0)
            shared = SharedTerms(readout, family.shared.directions)
    joined = None
    if own:
        curvatures, directions, offsets = zip(*own, strict=True)
        joined = ClassTerms(torch.cat(curvatures, 2), torch.cat(directions, 1), torch.cat(offsets, 1))
    return Family(["sum"], bias, linear, bulk, joined, shared)


class Distance(NamedTuple):
    """The score bias - (precision |x - mean|^2 + sum_j weight_j (u_j . (x - mean))^2) / 2."""

    name: str
    bias: Tensor  # [K]
    precision: Tensor  # [K]
    weights: Tensor  # [K, R]


def distance_family(means: Tensor, spectrum: Spectrum, distances: Sequence[Distance]) -> Family:
    """Expand each distance from means [K, p] into a quadratic function."""
    names, biases, precisions, weights = zip(*distances, strict=True)
    precision = torch.stack(precisions)
    bias = torch.stack(biases) - precision * squared_lengths(means) / 2
    own = ClassTerms.about(means, -torch.stack(weights) / 2, spectrum.directions)
    return Family(names, bias, linear=precision[..., None] * means, bulk=-precision / 2, own=own)


def plugin_distances(candidates: Sequence[Spikes], features: int) -> list[Distance]:
    """Each class's Gaussian log-likelihood, up to a constant, under each of several sets of spikes."""
    spikes = Spikes(*map(torch.stack, zip(*candidates, strict=True)))  # with a leading axis for the sets
    noise = spikes.noise
    excess = spikes.excess
    # Measuring the noise against its mean drops a large term that all classes share.
    log_determinants = features * (noise / noise.mean(1, keepdim=True)).log() + excess.log1p().sum(2)
    weights = -excess / (1 + excess) / noise[..., None]
    parts = zip(-log_determinants / 2, 1 / noise, weights, strict=True)
    return [Distance("plug-in", bias, precision, own_weights) for bias, precision, own_weights in parts]


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    return torch.tensordot(weights[None], values, 1)


def _read(features: Tensor, weights: Tensor) -> Tensor:
    """[N, f] by [M, K, f] to [M, N, K], as one matrix product."""
    return (features @ weights.flatten(0, 1).T).unflatten(1, weights.shape[:2]).transpose(0, 1)
