"""The base classifiers that rest on the within-class covariance, which all the classes share.

The head computes a weighted sum of many *base classifiers*, and a `Family` holds several of them.

The covariance S is shrunk to A_g = S + g tr(S) / (N - K) I, where g is called the shrinkage. The fit builds
the classifiers in these steps:

1. `within_class_covariances` factorizes A_g for each g.
2. `trace_residuals` picks a few residuals from which to estimate tr(A^-1 S). That trace says how much the
   noise in a class's mean lowers the class's score.
3. `discriminant` solves for the class means under one A.
4. `within_class_family` turns the results into three kinds of classifier: linear discriminant analysis (LDA),
   a cosine classifier, and a Gaussian whose covariance is A_1 plus each class's own top eigenpairs.

Samples have weights. `data.moments` holds each class's total weight and mean, and the *scatter*, which is S
before it is divided by its degrees of freedom. `data.effective_sizes` says how many independent samples of
equal weight each class amounts to. A class's *spikes* are the eigenpairs that stand out from its noise.

Axes: N samples, K classes, d coordinates of a sample, G shrinkages, and R spikes per class.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import divide, shares_of, spread_evenly, take
from ..constants import RELIABLE_MEAN_SAMPLES, SPIKE_SHARE
from ..linalg import shrunk_factor, squared_lengths, unwhiten, variance_floor, whiten
from ..spectrum import Spectrum
from ..spikes import Spikes
from ..training_set import TrainingSet
from .family import ClassTerms, Family

# The names of two classifiers that other steps of the fit look up.
LINEAR = "linear, shrinkage 1"
COSINE = "cosine, shrinkage 1"

_TRACE_SAMPLES = 64
_RIDGE_WITHOUT_SPREAD = 3  # the ridge if S is 0, as a multiple of the square root of the number of features
_LEAST_LENGTH = 1e-10  # of a class mean, which the cosine classifier divides by


class Covariance(NamedTuple):
    """A shrunk covariance A = scatter / freedom + ridge I, held as its Cholesky factor."""

    factor: Tensor  # L, with A = L L', [d, d]
    freedom: Tensor  # the degrees of freedom, []
    ridge: Tensor  # []


class Discriminant(NamedTuple):
    """The class means under a covariance A = L L'. Here m_k is the mean of class k less the `origin`."""

    means: Tensor  # the class means as they are, [K, d]
    origin: Tensor  # the mean of the class means, [d]
    whitened: Tensor  # L^-1 m_k, [K, d]
    linear: Tensor  # A^-1 m_k, which are LDA's weights, [K, d]
    squares: Tensor  # m_k' A^-1 m_k, [K]
    trace: Tensor | float  # an estimate of tr(A^-1 S), [], or 0 if none was made


def within_class_covariance(data: TrainingSet) -> Covariance:
    """A_1, the covariance at shrinkage 1."""
    return next(within_class_covariances(data, [1]))


def within_class_covariances(data: TrainingSet, shrinkages: Sequence[float]) -> Iterator[Covariance]:
    """A_g for each of the shrinkages g in turn.

    Each g is first multiplied by `data.shrinkage`, a factor that preprocessing chose for the whole fit.
    """
    moments = data.moments
    sizes = data.effective_sizes
    scatter_trace = moments.scatter.diagonal().sum()

    # Estimating a class's mean uses up the weight of one of its samples. What remains divides the scatter.
    class_freedoms = moments.totals - moments.totals / sizes
    freedom = class_freedoms.sum().clamp(min=1)
    # N - K, by Satterthwaite's formula, since a class's weight need not match its effective sample size.
    denominator = divide(class_freedoms.square(), sizes - 1).sum()
    effective_freedom = divide(class_freedoms.sum().square(), denominator)
    g = scatter_trace.new_tensor(shrinkages) * data.shrinkage
    ridges = g * scatter_trace / freedom / effective_freedom

    # With no spread inside the classes, A is a multiple of I, and LDA picks the nearest mean. Nothing can
    # calibrate it then, so the multiple is one that keeps its probabilities moderate.
    has_spread = (effective_freedom > 0.5) & (scatter_trace > 0)  # N - K is 0 with one sample per class.
    freedom = torch.where(has_spread, freedom, moments.totals.sum())
    ridges = torch.where(has_spread, ridges, _RIDGE_WITHOUT_SPREAD * data.features**0.5)

    for ridge in ridges.clamp(min=variance_floor(scatter_trace)):
        yield Covariance(factor=shrunk_factor(moments.scatter, ridge, freedom), freedom=freedom, ridge=ridge)


def trace_residuals(
    data: TrainingSet, means: Tensor, widen: Callable[[Tensor], Tensor] = torch.clone
) -> Tensor:
    """A few scaled residuals r [n, q] from the class means, whose summed r' A^-1 r estimates tr(A^-1 S).

    That estimate needs no inverse of A.

    Args:
        data: The training set.
        means: The class means [K, q] of the q features that S is the covariance of.
        widen: Gives those features [n, q] of samples [n, d]. By default they are the samples themselves.
    """
    sizes = data.effective_sizes
    chosen = _samples_from_near_to_far(data, _TRACE_SAMPLES)
    # `efficiency.clipped` are the weights with any very large one cut down, so that it cannot decide the
    # estimate. `targets.expected` gives each sample its class's mean.
    targets = data.targets._replace(weights=data.efficiency.clipped).part(chosen)
    residuals = widen(take(data.x, chosen)) - targets.expected(means)

    shares = shares_of(targets.sample_weights(like=sizes))
    bessel_corrections = sizes / (sizes - 1).clamp(min=0.5)
    scales = (bessel_corrections[targets.labels] * shares).sqrt()
    return residuals * scales[:, None]


def discriminant(means: Tensor, factor: Tensor, residuals: Tensor | None = None) -> Discriminant:
    """Solve for the class means [K, d] under the covariance A that has this Cholesky factor [d, d].

    `residuals` [n, d] come from `trace_residuals`. Without them, the trace is not estimated.
    """
    origin = means.mean(0)
    whitened = whiten(means - origin, factor)
    return Discriminant(
        means=means,
        origin=origin,
        whitened=whitened,
        linear=unwhiten(whitened, factor),
        squares=squared_lengths(whitened),
        trace=0 if residuals is None else whiten(residuals, factor).square().sum(),
    )


def within_class_family(
    data: TrainingSet,
    discriminants: Mapping[float, Discriminant],
    factor: Tensor,
    spectrum: Spectrum,
    candidates: Mapping[str, Spikes],
    most: int,
) -> Family:
    """LDA and a cosine classifier for each shrinkage, and then a Gaussian classifier for each set of spikes.

    The Gaussian of class k has the covariance A_1 + SPIKE_SHARE sum_j s_kj u_kj u_kj', summed over those of
    its eigenpairs (s, u) that are spikes. With the directions and pivots of `_woodbury_terms`, its score is

        LDA's score at shrinkage 1 + sum_j ((direction_kj . (x - mean_k))^2 / 2 - log pivot_kj).

    Args:
        data: The training set.
        discriminants: One for each shrinkage, among which must be 1.
        factor: The Cholesky factor [d, d] of A_1.
        spectrum: Each class's top eigenpairs.
        candidates: The sets of spikes, by name. In each, an eigenpair is a spike if its strength is above 0.
        most: R, the most spikes of a class to use.
    """
    linear_names = [f"{kind}, shrinkage {g:g}" for g in discriminants for kind in ("linear", "cosine")]
    linear_biases, linear_weights = linear_and_cosine(list(discriminants.values()), data.effective_sizes)
    lda = linear_names.index(LINEAR)

    # A set's spikes are each class's first few eigenpairs, so one factorization serves all the sets.
    added_variances = SPIKE_SHARE * spectrum.eigenvalues[:, :most, None]
    directions, log_pivots = _woodbury_terms(factor, spectrum.directions[:, :most] * added_variances.sqrt())
    strengths = torch.stack([spikes.strengths[:, :most] for spikes in candidates.values()])
    is_spike = (strengths > 0).to(linear_biases)  # [sets, K, R]
    gaussian_names = [f"pooled, {name}" for name in candidates]
    gaussian_biases = linear_biases[lda] - (is_spike * log_pivots).sum(2)
    gaussian_weights = linear_weights[lda].expand(len(candidates), -1, -1)

    # The linear classifiers give the squares along the directions no weight.
    no_squares = linear_biases.new_zeros(*linear_biases.shape, is_spike.shape[2])
    weights_of_squares = torch.cat([no_squares, is_spike / 2])
    return Family(
        names=linear_names + gaussian_names,
        bias=torch.cat([linear_biases, gaussian_biases]),
        linear=torch.cat([linear_weights, gaussian_weights]),
        # These are the terms weight_kj (direction_kj . (x - mean_k))^2.
        own=ClassTerms.about(data.moments.means, weights_of_squares, directions),
    )


def linear_and_cosine(discriminants: Sequence[Discriminant], sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The biases [2 G, K] and weights [2 G, K, d] of LDA and the cosine classifier, for G discriminants.

    The two alternate along the first axis. The discriminants must share their class means, and `sizes` [K]
    are the classes' effective sample sizes.

    The cosine classifier's score is x' A^-1 m_k / sqrt(m_k' A^-1 m_k). It measures x and m_k from a weighted
    mean of the class means, in which a small class counts for less. Otherwise the noise in that class's mean
    would turn every other class's direction.
    """
    lda_weights = torch.stack([found.linear for found in discriminants])
    lda_biases = torch.stack([linear_bias(found, sizes) for found in discriminants])

    origin_shares = shares_of(sizes / (sizes + RELIABLE_MEAN_SAMPLES))[None]  # [1, K]
    origin = origin_shares[0] @ discriminants[0].means
    whitened = torch.stack([found.whitened for found in discriminants])
    lengths = (whitened - origin_shares @ whitened).norm(dim=2, keepdim=True)
    cosine_weights = (lda_weights - origin_shares @ lda_weights) / lengths.clamp(min=_LEAST_LENGTH)
    cosine_biases = cosine_weights @ -origin

    biases = torch.stack([lda_biases, cosine_biases], 1).flatten(0, 1)
    weights = torch.stack([lda_weights, cosine_weights], 1).flatten(0, 1)
    return biases, weights


def linear_bias(found: Discriminant, sizes: Tensor) -> Tensor:
    """LDA's bias [K], which is (tr(A^-1 S) / n_k - m_k' A^-1 m_k) / 2 - origin' A^-1 m_k.

    The first term takes back what noise adds to the squared length of a mean of n_k = `sizes` [K] samples.
    """
    return torch.addmv(found.trace / sizes - found.squares, found.linear, found.origin, beta=0.5, alpha=-1)


def _samples_from_near_to_far(data: TrainingSet, count: int) -> Tensor:
    """Indices of up to `count` training samples, at equal steps from near their class's mean to far from it.

    A class's only sample has no residual, and is left out.
    """
    # `data.active` indexes the samples that are not held out, and `data.sizes` counts those of each class.
    # `data.keys` are the samples' distances from about their class's mean.
    class_sizes = data.labels.new_tensor(data.sizes)
    is_alone = class_sizes[data.labels[data.active]] == 1
    distances = data.keys[data.active].masked_fill(is_alone, torch.inf)
    order = distances.argsort(stable=True)
    alone_count = data.sizes.count(1)
    usable = order[: len(order) - alone_count]
    return data.active[spread_evenly(usable, count)]


def _woodbury_terms(factor: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """How adding B_k' B_k changes the inverse and the determinant of A = L L', for loadings B [K, R, d].

    Let C_k be the Cholesky factor of I + B_k A^-1 B_k', and D_k = C_k^-1 B_k A^-1. By Woodbury's identity,

        (A + B_k' B_k)^-1 = A^-1 - D_k' D_k,    log det(A + B_k' B_k) = log det A + 2 sum_j log (C_k)_jj.

    Returns the directions D [K, R, d], and the logs [K, R] of the pivots (C_k)_jj. As C_k is triangular, the
    first r entries of both are the answer for the first r loadings.
    """
    whitened = whiten(loadings.flatten(0, 1), factor).reshape(loadings.shape)  # B_k L'^-1
    system = whitened @ whitened.mT
    diagonal = system.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + variance_floor(system))  # Rounding must not make the system indefinite.
    diagonal.add_(1)
    system_factors = torch.linalg.cholesky_ex(system).L  # C_k

    whitened_directions = whiten(whitened.mT, system_factors).mT
    directions = unwhiten(whitened_directions.flatten(0, 1), factor).reshape(loadings.shape)
    log_pivots = system_factors.diagonal(dim1=1, dim2=2).log()
    return directions, log_pivots
