"""The common form of the base classifiers, and their weighted sum.

The head computes a weighted sum of many *base classifiers*, whose weights are chosen on held-out samples.
That is called *stacking*. Every base classifier scores class k by a quadratic function of the sample x:

    bias_k + linear_k . x + bulk_k |x|^2
           + sum_j weight_kj (direction_kj . x - offset_kj)^2    along the class's own directions
           + sum_s readout_ks (shared_s . x)^2                   along directions that all classes share

A `Family` holds several base classifiers that have the same directions, so that x is projected only once.
The fit scores held-out samples with `scores_of`, and joins all the families into one with `weighted_sum`.

The file's last part serves the Gaussian classifiers. Each is first written as a `Distance` from the class
means, and `distance_family` then brings them into the form above.

Axes: M base classifiers, N samples, K classes, p features, R directions per class, and S shared directions,
which are combinations of d basis vectors.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks
from ..linalg import squared_lengths
from ..spectrum import Spectrum
from ..spikes import Spikes

# The more directions there are, the fewer samples are projected at a time. Beyond this many directions, the
# chunks of samples stop shrinking, so that they do not become tiny.
_WIDEST_CHUNK = 8192


class ClassTerms(NamedTuple):
    """The terms sum_j weight_kj (direction_kj . x - offset_kj)^2, along each class's own directions."""

    weights: Tensor  # [M, K, R]
    directions: Tensor  # [K, R, p]
    offsets: Tensor  # [K, R]

    @staticmethod
    def about(means: Tensor, weights: Tensor, directions: Tensor) -> "ClassTerms":
        """The terms whose offsets make them measure x from each class's mean [K, p]."""
        offsets = (directions @ means[..., None])[..., 0]
        return ClassTerms(weights=weights, directions=directions, offsets=offsets)

    def scores(self, x: Tensor) -> Tensor:
        """These terms' part [M, N, K] of the scores of x [N, p]."""
        projections = (self.directions @ x.T).sub_(self.offsets[..., None])  # [K, R, N]
        sums = self.weights.transpose(0, 1) @ projections.square_()  # [K, M, N]
        return sums.permute(1, 2, 0)


class Directions(NamedTuple):
    """The S directions that all classes share, which are the rows of mixing @ basis."""

    basis: Tensor  # [d, p]
    mixing: Tensor  # [S, d]

    def squares(self, x: Tensor) -> Tensor:
        """The squared projections [N, S] of x [N, p] on the directions."""
        return (x @ self.basis.T @ self.mixing.T).square_()

    def appended(self, x: Tensor) -> Tensor:
        """The samples x [N, p] with their `squares` as further columns, [N, p + S]."""
        return torch.cat([x, self.squares(x)], 1)


class SharedTerms(NamedTuple):
    """The terms sum_s readout_ks (shared_s . x)^2, along the directions that all classes share."""

    readout: Tensor  # [M, K, S]
    directions: Directions


class Family(NamedTuple):
    """M base classifiers with the same directions. A term that they lack is None."""

    names: Sequence[str]
    bias: Tensor  # [M, K]
    linear: Tensor  # [M, K, p]
    bulk: Tensor | None = None  # the coefficients of |x|^2, [M, K]
    own: ClassTerms | None = None
    shared: SharedTerms | None = None
    corrects: bool = False  # True if they only correct other families' scores, and classify nothing alone
    least_spread: float = 0  # Stacking divides the scores by their spread. This is a floor on that divisor.

    def scores(self, x: Tensor) -> Tensor:
        """The scores [M, N, K] of x [N, p] under each base classifier."""
        scores = _linear_scores(x, self.linear) + self.bias[:, None]
        if self.bulk is not None:
            scores.addcmul_(self.bulk[:, None], squared_lengths(x)[:, None])
        if self.own:
            # A sample has K R projections, so the samples are taken in chunks to bound the memory.
            direction_count = self.own.offsets.numel()
            for chunk in chunks(len(x), min(direction_count, _WIDEST_CHUNK)):
                scores[:, chunk] += self.own.scores(x[chunk])
        if self.shared:
            scores += _linear_scores(self.shared.directions.squares(x), self.shared.readout)
        return scores

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Family":
        """The family in other coordinates. `function` converts its linear weights and directions [..., p]."""
        own = self.own
        if own:
            own = own._replace(directions=function(own.directions))
        shared = self.shared
        if shared:
            directions = shared.directions._replace(basis=function(shared.directions.basis))
            shared = shared._replace(directions=directions)
        return self._replace(linear=function(self.linear), own=own, shared=shared)


def names_in(families: Sequence[Family]) -> list[str]:
    """The names of all the families' base classifiers, in order."""
    return [name for family in families for name in family.names]


def scores_of(families: Sequence[Family], x: Tensor) -> Tensor:
    """The scores [M, N, K] of x [N, p] under all the families' base classifiers."""
    return torch.cat([family.scores(x) for family in families])


def weighted_sum(families: Sequence[Family], multipliers: Tensor) -> Family:
    """The sum of all the families' base classifiers, each times one of multipliers [M], as a family of one.

    The families' class directions are concatenated in order. Their shared directions must be the same.
    """
    bias = torch.zeros_like(families[0].bias[:1])
    bulk = torch.zeros_like(bias)
    linear = torch.zeros_like(families[0].linear[:1])
    class_terms = []
    shared = None
    sizes = [len(family.names) for family in families]
    for weights, family in zip(multipliers.split(sizes), families, strict=True):
        bias += _sum_over_classifiers(weights, family.bias)
        linear += _sum_over_classifiers(weights, family.linear)
        if family.bulk is not None:
            bulk += _sum_over_classifiers(weights, family.bulk)
        if family.own:
            class_terms.append(
                family.own._replace(weights=_sum_over_classifiers(weights, family.own.weights))
            )
        if family.shared:
            readout_so_far = shared.readout if shared else 0
            readout = _sum_over_classifiers(weights, family.shared.readout) + readout_so_far
            shared = SharedTerms(readout=readout, directions=family.shared.directions)
    own = _concatenated(class_terms) if class_terms else None
    return Family(names=["sum"], bias=bias, linear=linear, bulk=bulk, own=own, shared=shared)


class Distance(NamedTuple):
    """A classifier that scores each class by a squared distance from its mean.

    Let u_kj be the top eigenvectors of class k's sample covariance. The class has the score

        bias_k - (precision_k |x - mean_k|^2 + sum_j weight_kj (u_kj . (x - mean_k))^2) / 2.

    The means and the eigenvectors are not stored here, because all such classifiers share them.
    """

    name: str
    bias: Tensor  # [K]
    precision: Tensor  # [K]
    weights: Tensor  # [K, R]


def plugin_distances(candidates: Sequence[Spikes], features: int) -> list[Distance]:
    """A Gaussian classifier for each of M candidate estimates of the classes' covariances.

    Its scores are the classes' log-likelihoods, up to a constant. Each estimate is a `Spikes`, which gives a
    class the same variance in every direction, except for a few *spikes* of larger variance:

    - `noise` [K] is the variance outside the spikes.
    - `strengths` [K, R] says by how many times `noise` the variance along each true spike exceeds that.
    - `overlaps` [K, R] is the squared cosine between the true spike and the eigenvector u_kj that estimates
      it. So u_kj catches only that share of the spike's strength.

    Their product is the `excess`, and the Gaussian has the variance noise * (1 + excess) along u_kj.
    """
    spikes = Spikes(  # all the candidates, stacked along a new first axis
        noise=torch.stack([one.noise for one in candidates]),
        strengths=torch.stack([one.strengths for one in candidates]),
        overlaps=torch.stack([one.overlaps for one in candidates]),
    )
    noise = spikes.noise  # [M, K]
    excess = spikes.excess  # [M, K, R]
    # Dividing the noise by its mean over the classes subtracts the same large constant from every class.
    log_determinants = features * (noise / noise.mean(1, keepdim=True)).log() + excess.log1p().sum(2)
    biases = -log_determinants / 2
    precisions = 1 / noise
    # This is the precision along u_kj, 1 / (noise (1 + excess)), less the 1 / noise that all directions get.
    spike_weights = -excess / (1 + excess) / noise[..., None]
    return [
        Distance(name="plug-in", bias=bias, precision=precision, weights=weights)
        for bias, precision, weights in zip(biases, precisions, spike_weights, strict=True)
    ]


def distance_family(means: Tensor, spectrum: Spectrum, distances: Sequence[Distance]) -> Family:
    """The distances from the class means [K, p] as a family, by multiplying out each |x - mean_k|^2.

    `spectrum.directions` [K, R, p] are the eigenvectors u_kj.
    """
    biases = torch.stack([distance.bias for distance in distances])
    precisions = torch.stack([distance.precision for distance in distances])
    weights = torch.stack([distance.weights for distance in distances])
    return Family(
        names=tuple(distance.name for distance in distances),
        bias=biases - precisions * squared_lengths(means) / 2,
        linear=precisions[..., None] * means,
        bulk=-precisions / 2,
        own=ClassTerms.about(means, -weights / 2, spectrum.directions),
    )


def _linear_scores(features: Tensor, weights: Tensor) -> Tensor:
    """The scores [M, N, K] of f features [N, f] under weights [M, K, f], in one matrix product."""
    products = features @ weights.flatten(0, 1).T  # [N, M K]
    return products.unflatten(1, weights.shape[:2]).transpose(0, 1)


def _sum_over_classifiers(weights: Tensor, values: Tensor) -> Tensor:
    """The sum [1, ...] of values [M, ...] under weights [M]."""
    return torch.tensordot(weights[None], values, 1)


def _concatenated(terms: Sequence[ClassTerms]) -> ClassTerms:
    """Terms that give each class the directions of all of these."""
    return ClassTerms(
        weights=torch.cat([one.weights for one in terms], 2),
        directions=torch.cat([one.directions for one in terms], 1),
        offsets=torch.cat([one.offsets for one in terms], 1),
    )
