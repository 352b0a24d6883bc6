"""The fit's linear algebra: top eigenpairs, Cholesky factors, and symmetric products.

The iterations take a fixed number of steps and no random start, so a fit gives the same result every time.
Vectors are the rows of a matrix, unless they are called columns. A *factor* is the lower triangular L of a
positive definite matrix A = L L'.

Axes: n and d are a matrix's rows and columns, R counts the wanted eigenpairs, and W the vectors that a
subspace iteration carries. Axes written as ... are those of a batch.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

BATCHED_EIGH = 32  # CUDA solves larger eigenproblems one matrix at a time.
_PANEL = 256  # A triangular product is formed in panels of this many rows.
_CHOLESKY_ATTEMPTS = 40


def variance_floor(like: Tensor) -> float:
    """The smallest variance that rounding in this dtype leaves meaningful, for features of variance 1."""
    return 100 * torch.finfo(like.dtype).eps


def identity_like(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def squared_lengths(vectors: Tensor) -> Tensor:
    """|v|^2 for each row v of [..., d]."""
    return vectors.square().sum(-1)


# Eigenpairs.


def principal_axes(
    samples: Tensor, rank: int, start: Tensor, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """The top eigenvalues [..., R] and eigenvectors [..., R, d] of X'X, for samples X [..., n, d].

    `rank`, `start` [..., W, d] and `steps` are as in `leading_eigenpairs`.
    """
    count, width = samples.shape[-2:]
    if count < width:  # XX' is smaller and has the same eigenvalues. Its eigenvector u gives X'u.
        values, vectors = principal_axes(samples.mT, rank, start @ samples.mT, steps)
        return values, F.normalize(vectors @ samples, dim=-1)

    def multiply_by_samples_twice(columns: Tensor) -> Tensor:
        return (columns.mT @ samples.mT @ samples).mT

    # Forming X'X takes n d^2 multiplications. Applying X and then X' takes 2 n d W, in each of steps + 1
    # products.
    if steps and 2 * (steps + 1) * start.shape[-2] < width:
        return leading_eigenpairs(multiply_by_samples_twice, start, rank, steps)
    return leading_eigenpairs((samples.mT @ samples).matmul, start, rank, steps)


def leading_eigenpairs(
    multiply: Callable[[Tensor], Tensor], start: Tensor, rank: int, steps: int | None
) -> tuple[Tensor, Tensor]:
    """The top eigenvalues [..., R] and eigenvectors [..., R, n] of covariances, by subspace iteration.

    The result is exact if `steps` is None, if W < R, or if the matrices are too small for iterating to pay.

    Args:
        multiply: Applies the covariances [..., n, n] to columns [..., n, W].
        start: The vectors [..., W, n] that the iteration starts from.
        rank: R.
        steps: The number of iterations.
    """
    vectors, size = start.shape[-2:]
    # Iterating ends in an eigenproblem of size W. That pays if it makes the problem small enough for CUDA to
    # batch, or else if it more than halves the size.
    largest_exact_size = 2 * vectors if vectors > BATCHED_EIGH else BATCHED_EIGH
    if steps is None or vectors < rank or size <= largest_exact_size:
        return top_eigenpairs(multiply(identity_like(start, size)), rank)
    basis = dominant_subspace(multiply, start, steps)
    values, vectors_in_basis = top_eigenpairs(basis.mT @ multiply(basis), rank)
    return values, vectors_in_basis @ basis.mT


def top_eigenpairs(matrices: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The exact top eigenvalues [..., R] and eigenvectors [..., R, n] of covariances [..., n, n]."""
    values, vectors = torch.linalg.eigh(matrices)  # in ascending order
    return values.flip(-1)[..., :rank].clamp(min=0), vectors.flip(-1)[..., :rank].mT


def dominant_subspace(multiply: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
    """Orthonormal columns [..., n, W] that roughly span the top eigenvectors of symmetric matrices.

    The arguments are those of `leading_eigenpairs`.
    """
    basis = F.normalize(start, dim=-1).mT
    for _ in range(steps):
        basis = _orthonormalized(multiply(basis))
    return _orthonormalized(basis)


def _orthonormalized(columns: Tensor) -> Tensor:
    """Orthonormal columns [..., n, W] with the same span, by Cholesky QR.

    Unlike `torch.linalg.qr`, CUDA runs that on a whole batch at once.
    """
    products = columns.mT @ columns
    # Raising the diagonal by more than its rounding error keeps the result finite for linearly dependent
    # columns. Those come out shorter than 1.
    limits = torch.finfo(products.dtype)
    relative_shift = 8 * products.shape[-1] * limits.eps
    products.diagonal(dim1=-2, dim2=-1).mul_(1 + relative_shift).add_(limits.tiny**0.5)
    factor = torch.linalg.cholesky_ex(products).L
    return whiten(columns, factor)


# Cholesky factors.


def shrunk_factor(matrix: Tensor, ridge: Tensor | float, divisor: Tensor | float = 1) -> Tensor:
    """The factor of matrix / divisor + ridge I, for a symmetric matrix and a positive ridge.

    Rounding can make the matrix indefinite by more than the ridge. The factorization is then tried again with
    ten times the ridge, up to _CHOLESKY_ATTEMPTS times in all. If every attempt fails, as for a matrix with
    NaNs, no error is raised, and the result is not a valid factor.
    """
    status = matrix.new_empty((), dtype=torch.int32)
    for _ in range(_CHOLESKY_ATTEMPTS):
        factor = (matrix / divisor).T  # LAPACK works in place on a matrix that is stored by columns.
        factor.diagonal().add_(ridge)
        has_failed = torch.linalg.cholesky_ex(factor, out=(factor, status)).info
        if not has_failed:
            break
        ridge = 10 * ridge
    return factor


def extended_factor(factor: Tensor, cross: Tensor, own: Tensor, ridge: Tensor) -> Tensor:
    """The factor of [[A, cross'], [cross, own + ridge I]], from the factor L of A. It overwrites `own`.

    The result is [[L, 0], [B, C]], where B = cross L'^-1, and C is the factor of own - B B' + ridge I.
    """
    lower_left = whiten(cross, factor)
    add_lower_product(own, lower_left.T, -1)
    size = len(factor)
    extended = F.pad(factor.T, (0, len(own), 0, len(own))).T  # stored by columns, as the factor is
    extended[size:, :size] = lower_left
    extended[size:, size:] = shrunk_factor(mirror(own), ridge)
    return extended


def symmetric_power(factor: Tensor, exponent: float) -> Tensor:
    """A^exponent, from A's factor. Unlike a factor, it is equivariant under rotations of the features."""
    values, vectors = torch.linalg.eigh(factor @ factor.T)
    return (vectors * values.clamp(min=variance_floor(values)) ** exponent) @ vectors.T


def whiten(vectors: Tensor, factor: Tensor) -> Tensor:
    """L^-1 v for each row v of [..., n, d]. Vectors with the covariance A get the covariance I."""
    return torch.linalg.solve_triangular(factor, vectors.mT, upper=False).mT


def unwhiten(whitened: Tensor, factor: Tensor) -> Tensor:
    """L'^-1 u for each row u of [n, d].

    This is not the inverse of `whiten`. It turns weights on whitened vectors into weights on the plain ones.
    """
    return torch.linalg.solve_triangular(factor.T, whitened.T, upper=True).T


def solve(vectors: Tensor, factor: Tensor) -> Tensor:
    """A^-1 v for each row v of [n, d]."""
    return unwhiten(whiten(vectors, factor), factor)


# Symmetric products, of which only the lower triangle is computed.


def gram(rows: Tensor) -> Tensor:
    """X'X for X [n, d]."""
    total = rows.new_zeros(rows.shape[1], rows.shape[1])
    add_lower_product(total, rows, 1)
    return mirror(total)


def add_lower_product(total: Tensor, rows: Tensor, sign: int) -> None:
    """Add sign * X'X, for X [n, d], to the lower triangle of `total` [d, d]. `mirror` completes the matrix.

    That takes little over half the time of the full product.
    """
    for start in range(0, rows.shape[1], _PANEL):
        stop = start + _PANEL
        total[start:stop, :stop].addmm_(rows[:, start:stop].T, rows[:, :stop], alpha=sign)


def mirror(lower: Tensor) -> Tensor:
    """Copy the lower triangle to the part of the upper one that `add_lower_product` skips, in place."""
    for start in range(_PANEL, len(lower), _PANEL):
        lower[:start, start : start + _PANEL] = lower[start : start + _PANEL, :start].T
    return lower
