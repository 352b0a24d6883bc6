"""The base classifiers that rest on the within-class covariance, which all the classes share.

The head computes a weighted sum of many *base classifiers*, and a `Family` holds several of them.

The within-class covariance S is shrunk to A_g = S + g tr(S) / (N - K) I, where g is called the shrinkage. The
fit builds the classifiers in these steps:

1. `within_class_covariances` factorizes A_g for each g.
2. `trace_residuals` picks a few residuals from which to estimate tr(A^-1 S). That trace says how much the
   noise in a class's mean lowers the class's score.
3. `discriminant` multiplies the class means by A^-1, for one A.
4. `within_class_family` turns the results into three kinds of classifier: linear discriminant analysis (LDA),
   a cosine classifier, and a Gaussian whose covariance is A_1 plus each class's own top eigenpairs.

In the training set `data`, samples have weights, whose mean is 1. `data.moments` holds each class's total
weight and mean, and the *scatter*, which is S before it is divided by its degrees of freedom.
`data.effective_sizes` says how many independent samples of equal weight each class amounts to. A class's
*spikes* are the top eigenpairs of its own covariance that stand out from its noise.

For A = L L', `whiten` multiplies vectors by L^-1, and `unwhiten` by L'^-1. The two in turn apply A^-1.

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

_TRACE_SAMPLES = 64  # how many residuals estimate tr(A^-1 S)
_RIDGE_WITHOUT_SPREAD = 3  # the ridge if S is 0, as a multiple of the square root of the number of features
_LEAST_LENGTH = 1e-10  # a floor on the length of a class mean, which the cosine classifier divides by


class Covariance(NamedTuple):
    """A shrunk covariance A = scatter / freedom + ridge I, held as its Cholesky factor."""

    factor: Tensor  # L, with A = L L', [d, d]
    freedom: Tensor  # the degrees of freedom, []
    ridge: Tensor  # []


class Discriminant(NamedTuple):
    """An LDA under the covariance A = L L'. Here m_k is the mean of class k less the `origin`."""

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

    # Estimating a class's mean uses up the weight of one of its samples. The remaining weight, `freedom`, is
    # what the scatter is divided by to give S. With weights of 1 it is N - K.
    class_freedoms = moments.totals - moments.totals / sizes
    freedom = class_freedoms.sum().clamp(min=1)
    # The N - K in the ridge must count independent samples, and not weight. So it is the effective degrees of
    # freedom of the pooled classes, by Satterthwaite's formula.
    denominator = divide(class_freedoms.square(), sizes - 1).sum()
    effective_freedom = divide(class_freedoms.sum().square(), denominator)
    g = scatter_trace.new_tensor(shrinkages) * data.shrinkage
    ridges = g * scatter_trace / freedom / effective_freedom

    # If no class varies, then S is 0, A is the ridge times I, and LDA picks the nearest mean. The data cannot
    # say how confident it should be, so it gets a fixed ridge that keeps its probabilities moderate.
    has_spread = (effective_freedom > 0.5) & (scatter_trace > 0)  # N - K is 0 with one sample per class.
    freedom = torch.where(has_spread, freedom, moments.totals.sum())
    ridges = torch.where(has_spread, ridges, _RIDGE_WITHOUT_SPREAD * data.features**0.5)

    # `variance_floor` is a tiny number, a hundred rounding errors of the tensor's dtype.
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
    # `targets` holds the chosen samples' labels and weights. The weights are `efficiency.clipped`, in which
    # any huge one is cut down so that it cannot decide the estimate. `expected` looks up each class mean.
    targets = data.targets._replace(weights=data.efficiency.clipped).part(chosen)
    residuals = widen(take(data.x, chosen)) - targets.expected(means)

    # Scale the residuals so that their outer products sum to an estimate of S. That takes each one's share of
    # the weight, and Bessel's n / (n - 1) for its class, whose mean was estimated from the same samples.
    shares = shares_of(targets.sample_weights(like=sizes))
    bessel_corrections = sizes / (sizes - 1).clamp(min=0.5)
    scales = (bessel_corrections[targets.labels] * shares).sqrt()
    return residuals * scales[:, None]


def discriminant(means: Tensor, factor: Tensor, residuals: Tensor | None = None) -> Discriminant:
    """The LDA for class means [K, d], under the covariance A that has this Cholesky factor [d, d].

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

    The Gaussian of class k has the covariance A_1 + SPIKE_SHARE sum_j s_kj u_kj u_kj'. The sum is over the
    class's spikes, which have the eigenvalues s and the eigenvectors u. `_woodbury_terms` inverts that
    covariance, and gives a direction and a pivot for each spike. With those, the Gaussian's score is

        LDA's score at shrinkage 1 + sum_j ((direction_kj . (x - mean_k))^2 / 2 - log pivot_kj).

    Args:
        data: The training set.
        discriminants: The LDA for each shrinkage. One of the shrinkages must be 1.
        factor: The Cholesky factor [d, d] of A_1.
        spectrum: Each class's top `eigenvalues`, and their eigenvectors as `directions`.
        candidates: Several estimates, by name, of which eigenpairs are spikes. Each gives one Gaussian. Its
            `strengths` are above 0 for the spikes, and 0 for the other eigenpairs.
        most: R, the most spikes of a class to use.
    """
    linear_names = [f"{kind}, shrinkage {g:g}" for g in discriminants for kind in ("linear", "cosine")]
    linear_biases, linear_weights = linear_and_cosine(list(discriminants.values()), data.effective_sizes)
    lda = linear_names.index(LINEAR)

    # In every candidate, a class's spikes are its first few eigenpairs. So the terms are computed once for
    # all R eigenpairs, and each candidate masks those that it does not count as spikes.
    added_variances = SPIKE_SHARE * spectrum.eigenvalues[:, :most, None]
    directions, log_pivots = _woodbury_terms(factor, spectrum.directions[:, :most] * added_variances.sqrt())
    strengths = torch.stack([spikes.strengths[:, :most] for spikes in candidates.values()])
    is_spike = (strengths > 0).to(linear_biases)  # [candidates, K, R]
    gaussian_names = [f"pooled, {name}" for name in candidates]
    gaussian_biases = linear_biases[lda] - (is_spike * log_pivots).sum(2)
    gaussian_weights = linear_weights[lda].expand(len(candidates), -1, -1)

    # All classifiers of a family have the same terms, so LDA and cosine get weights of 0 on the squared ones.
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

    # A class of RELIABLE_MEAN_SAMPLES samples counts half as much in that mean as a very large class.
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

    Noise in a mean of n_k = `sizes` [K] samples raises m_k' A^-1 m_k by tr(A^-1 S) / n_k on average, which
    would count against small classes. The first term cancels that.
    """
    return torch.addmv(found.trace / sizes - found.squares, found.linear, found.origin, beta=0.5, alpha=-1)


def _samples_from_near_to_far(data: TrainingSet, count: int) -> Tensor:
    """Indices of up to `count` training samples, at equal steps from near their class's mean to far from it.

    A class's only sample has no residual, and is left out.
    """
    # `data.active` indexes the samples that are not held out, and `data.sizes` counts those of each class.
    # `data.keys` are the samples' distances from a point near their class's mean.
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
    # Raise the diagonal by a tiny fraction, so that rounding cannot make the system indefinite.
    diagonal.mul_(1 + variance_floor(system))
    diagonal.add_(1)
    system_factors = torch.linalg.cholesky_ex(system).L  # C_k

    whitened_directions = whiten(whitened.mT, system_factors).mT
    directions = unwhiten(whitened_directions.flatten(0, 1), factor).reshape(loadings.shape)
    log_pivots = system_factors.diagonal(dim1=1, dim2=2).log()
    return directions, log_pivots
