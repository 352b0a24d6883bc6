"""The model of normal positions: one spiked Gaussian, and prototypes from k-means.

A *position* is one vector of features: an embedding, or one cell of a picture's feature map. It is *normal*
if it comes from a sample without defects. A *spiked* Gaussian has the same variance in every direction,
except for a few of larger variance, its *spikes*. It detects a position that deviates in a direction in which
normal positions hardly vary. The prototypes detect a position that lies in a gap between the normal ones.

`fit_model` learns both. `distances_to` measures new positions against them, and `scores_of` turns the
distances of a sample's positions into its anomaly score. The head's `forward` runs those two.

Axes: N samples, M positions, p features, C prototypes, and R spikes.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common.indexing import chunk_size, count_by_class, in_chunks, sum_by_class, take
from ..linalg import principal_axes, squared_lengths
from ..quadratic import Linear
from ..spectrum import Spectrum
from ..spikes import Given, estimate_spikes

PROTOTYPES = 512
MOST_SPIKES = 128
MOST_POSITIONS = 2**14  # One fit learns from at most this many.
_KMEANS_STEPS = 3
_SUBSPACE_STEPS = 2
_SPARE_VECTORS = 6  # The subspace iteration, which finds the spikes, carries this many extra vectors.


class Model(NamedTuple):
    """The prototypes and the Gaussian, in the standard coordinates (x - center) / scale.

    There the positions have a mean of 0 and a mean squared length of 1. That keeps every intermediate value
    near 1, and so within the range of float16.
    """

    center: Tensor  # [p]
    scale: Tensor  # []
    prototypes: Tensor  # [C, p]
    directions: Tensor  # of the spikes, [R, p]
    # Let sigma^2 be the variance outside the spikes. Whitening removes this share of a position's component
    # along each spike, which brings the variance there down to sigma^2 too.
    shrinkage: Tensor  # [R]
    bulk: Tensor  # 1 / sqrt(p sigma^2), which scales a typical whitened position to a length of 1, []


def fit_model(x: Tensor, order: Tensor) -> Model:
    """Fit on the positions of x [M, p] at the indices `order`. Only the first MOST_POSITIONS are used."""
    x = take(x, order[:MOST_POSITIONS])  # This is a copy, so it can be standardized in place.
    center = x.mean(0)
    x -= center
    scale = torch.linalg.vector_norm(x, dim=1).square().mean().sqrt()
    scale = torch.where(scale > 0, scale, 1)
    x /= scale
    directions, shrinkage, bulk = _spiked_gaussian(x)
    return Model(
        center=center,
        scale=scale,
        prototypes=_kmeans(x),
        directions=directions,
        shrinkage=shrinkage,
        bulk=bulk,
    )


def distances_to(model: Model, x: Tensor, linear: Linear = F.linear) -> Tensor:
    """The distance [M] of each position of x [M, p] to the model.

    It is the geometric mean of two distances: the Mahalanobis distance under the Gaussian, divided by
    sqrt(p), and the distance to the nearest prototype. Each is the norm of an explicit difference. Expanding
    it as |a|^2 - 2 a . b + |b|^2 would lose digits, because those terms nearly cancel.

    `linear` computes the matrix products, and takes the arguments of `F.linear`.
    """
    x = (x - model.center) / model.scale

    along_spikes = linear(x, model.directions) * model.shrinkage
    whitened = x - linear(along_spikes, model.directions.T)
    to_gaussian = torch.linalg.vector_norm(whitened, dim=1) * model.bulk

    nearest = _nearest(x.detach(), model.prototypes, linear)
    to_prototype = torch.linalg.vector_norm(x - model.prototypes.index_select(0, nearest), dim=1)
    return _root(to_gaussian) * _root(to_prototype)


def scores_of(distances: Tensor) -> Tensor:
    """The mean [N] of the largest 1%, rounded up, of each sample's distances [N, positions]."""
    count = (distances.shape[1] + 99) // 100
    return distances.topk(count, dim=1).values.mean(1)


def _spiked_gaussian(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `directions`, `shrinkage` and `bulk` of x [M, p] in standard coordinates."""
    count, features = x.shape
    rank = min(MOST_SPIKES, features, count)
    start = x[: rank + _SPARE_VECTORS]
    eigenvalues, directions = principal_axes(x, rank, start, steps=_SUBSPACE_STEPS)  # the top ones of X'X

    # `estimate_spikes` decides which eigenpairs are spikes, and estimates the `noise` variance outside them.
    # It takes a `Spectrum`, the top eigenpairs of several classes' covariances, so x is passed as one class.
    # It expects a mean square of 1 per feature, but x has 1 / p. So the covariance X'X / (M - 1) is
    # multiplied by p, and `noise` comes out as p sigma^2.
    factor = features / max(count - 1, 1)
    spectrum = Spectrum(
        eigenvalues=factor * eigenvalues[None],
        directions=directions[None],
        traces=factor * torch.linalg.vector_norm(x, dim=1).square().sum()[None],
        counts=x.new_full((1,), count),
        features=features,
    )
    # The number of spikes and the noise variance are both estimated. Any of the eigenpairs may be a spike.
    (spikes,) = estimate_spikes(spectrum, Given(ranks=None, noise=None), caps=[None])

    # The variance along a spike is sigma^2 (1 + excess). Whitening brings it down to sigma^2. A direction
    # that does not stand out from the noise has no excess, and is left as it is.
    shrinkage = 1 - (1 + spikes.excess[0]).rsqrt()
    return directions, shrinkage, spikes.noise[0].rsqrt()


def _kmeans(x: Tensor) -> Tensor:
    """Prototypes [C, p] that start at the first positions of x [M, p]. One without a cluster stays put."""
    prototypes = x[:PROTOTYPES]
    for _ in range(_KMEANS_STEPS):
        prototypes = _cluster_means(x, prototypes)
    return prototypes


def _cluster_means(x: Tensor, prototypes: Tensor) -> Tensor:
    """One step of k-means: move each of the prototypes [C, p] to the mean of the positions nearest to it."""
    size = chunk_size(len(prototypes))
    nearest = in_chunks(lambda chunk: _nearest(x[chunk], prototypes, F.linear), len(x), size)
    sums = sum_by_class(x, nearest, len(prototypes))
    counts = count_by_class(nearest, len(prototypes))[:, None]
    return torch.where(counts > 0, sums / counts.clamp(min=1), prototypes)


def _nearest(x: Tensor, prototypes: Tensor, linear: Linear) -> Tensor:
    """The index [M] of the nearest of the prototypes [C, p] to each position of x [M, p]."""
    # This is -|x - prototype|^2 / 2, without the term |x|^2, which is the same for all prototypes.
    closeness = linear(x, prototypes) - squared_lengths(prototypes) / 2
    return closeness.argmax(1)


def _root(lengths: Tensor) -> Tensor:
    """The square root, with a finite gradient at 0."""
    return lengths.clamp(min=1e-12).sqrt()
