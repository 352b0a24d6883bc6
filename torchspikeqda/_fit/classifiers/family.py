"""A family of base classifiers: quadratic functions that share their directions.

The terms and axes are those of `quadratic.py`, with M base classifiers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import block_size
from ..spikes import Spectrum, Spikes


class ClassTerms(NamedTuple):
    weights: Tensor  # [M, K, R]
    directions: Tensor  # [K, R, p]
    offsets: Tensor  # [K, R]

    @staticmethod
    def about(means: Tensor, weights: Tensor, directions: Tensor) -> "ClassTerms":
        return ClassTerms(weights, directions, (directions @ means[..., None])[..., 0])


class SharedTerms(NamedTuple):
    """The shared directions are mixing @ basis."""

    readout: Tensor  # [M, K, S]
    basis: Tensor  # [d, p]
    mixing: Tensor  # [S, d]


class Family(NamedTuple):
    names: Sequence[str]
    bias: Tensor  # [M, K]
    linear: Tensor | None = None  # [M, K, p]
    bulk: Tensor | None = None  # [M, K]
    own: ClassTerms | None = None
    shared: SharedTerms | None = None
    corrects: bool = False  # They add to other families' scores, and classify nothing on their own.

    def scores(self, x: Tensor) -> Tensor:
        """Score x [N, p] under each base classifier: [M, N, K]."""
        if self.linear is None:
            return self.bias[:, None].expand(-1, len(x), -1)
        scores = _read(x, self.linear) + self.bias[:, None]
        if self.bulk is not None:
            scores.addcmul_(self.bulk[:, None], x.square().sum(1, keepdim=True))
        if self.own is not None and self.own.offsets.numel():
            weights, directions, offsets = self.own
            size = max(block_size(offsets.numel()), 128)
            for block, block_scores in zip(x.split(size), scores.split(size, 1), strict=True):
                along = (
                    (directions.flatten(0, 1) @ block.T).unflatten(0, offsets.shape).sub_(offsets[..., None])
                )
                block_scores += (weights.transpose(0, 1) @ along.square_()).permute(1, 2, 0)
        if self.shared is not None:
            scores += _read((x @ self.shared.basis.T @ self.shared.mixing.T).square_(), self.shared.readout)
        return scores

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Family":
        """The family with a function applied to each of its vectors [..., p]."""
        return self._replace(
            linear=None if self.linear is None else function(self.linear),
            own=self.own and self.own._replace(directions=function(self.own.directions)),
            shared=self.shared and self.shared._replace(basis=function(self.shared.basis)),
        )


def weighted_sum(families: Sequence[Family], multipliers: Tensor) -> Family:
    """All as one classifier. Class directions keep the families' order, and shared ones are common to all."""
    pairs = list(zip(multipliers.split([len(f.names) for f in families]), families, strict=True))

    def total(field: str) -> Tensor | None:
        parts = [_mix(w, getattr(f, field)) for w, f in pairs if getattr(f, field) is not None]
        return torch.stack(parts).sum(0) if parts else None

    own = [f.own._replace(weights=_mix(w, f.own.weights)) for w, f in pairs if f.own is not None]
    terms = [f.shared._replace(readout=_mix(w, f.shared.readout)) for w, f in pairs if f.shared is not None]
    shared = terms[0]._replace(readout=torch.stack([one.readout for one in terms]).sum(0)) if terms else None
    joined = ClassTerms(*map(torch.cat, zip(*own, strict=True), (2, 1, 1))) if own else None
    bias = torch.stack([_mix(w, f.bias) for w, f in pairs]).sum(0)
    return Family(["sum"], bias, total("linear"), total("bulk"), joined, shared)


class Distance(NamedTuple):
    """The score bias - (precision |x - mean|^2 + sum_j weight_j (u_j . (x - mean))^2) / 2."""

    name: str
    bias: Tensor  # [K]
    precision: Tensor  # [K]
    weights: Tensor  # [K, R]


def distance_family(means: Tensor, spectrum: Spectrum, distances: Sequence[Distance]) -> Family:
    """Expand each distance from means [K, p] into a quadratic function."""
    names, *terms = zip(*distances, strict=True)
    bias, precision, weights = map(torch.stack, terms)
    own = ClassTerms.about(means, -weights / 2, spectrum.directions)
    return Family(
        names, bias - precision * means.square().sum(1) / 2, precision[..., None] * means, -precision / 2, own
    )


def plugin_distance(spikes: Spikes, features: int) -> Distance:
    """Each class's Gaussian log-likelihood, up to a constant. The spikes may have leading axes."""
    noise = spikes.noise
    excess = spikes.excess
    # Measuring the noise against its mean drops a large term that all classes share.
    log_determinant = features * (noise / noise.mean(-1, keepdim=True)).log() + excess.log1p().sum(-1)
    return Distance(
        "plug-in", -0.5 * log_determinant, noise.reciprocal(), -excess / (1 + excess) / noise[..., None]
    )


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    return (weights[None] @ values.flatten(1)).view(1, *values.shape[1:])


def _read(features: Tensor, weights: Tensor) -> Tensor:
    """[N, f] by [M, K, f] to [M, N, K], as one matrix product."""
    return (features @ weights.flatten(0, 1).T).unflatten(1, weights.shape[:2]).transpose(0, 1)
