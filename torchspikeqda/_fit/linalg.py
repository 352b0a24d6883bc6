"""Eigenpairs and Cholesky factors, with a fixed number of steps and no random start."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

_PANEL = 256
BATCHED_EIGH = 32  # CUDA solves larger eigenproblems one matrix at a time.


def variance_floor(like: Tensor) -> float:
    """The smallest variance that rounding leaves meaningful, in standard coordinates."""
    return 100 * torch.finfo(like.dtype).eps


def top_eigenpairs(matrices: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The top eigenvalues [..., R] and eigenvectors [..., R, n] of covariances [..., n, n]."""
    values, vectors = torch.linalg.eigh(matrices)
    return values.flip(-1)[..., :rank].clamp(min=0), vectors.flip(-1)[..., :rank].mT


def orthonormalized(columns: Tensor) -> Tensor:
    """Cholesky QR of [..., n, W]. Unlike `torch.linalg.qr`, CUDA runs it on a whole batch at once.

    A shift keeps it finite for dependent columns, which come out shorter than 1.
    """
    gram = columns.mT @ columns
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    limits = torch.finfo(gram.dtype)
    diagonal.mul_(1 + 8 * gram.shape[-1] * limits.eps).add_(limits.tiny**0.5)
    factor = torch.linalg.cholesky_ex(gram).L
    return whiten(columns, factor)


def dominant_subspace(multiply: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
    """Orthonormal columns [..., n, W] by subspace iteration from the span of start [..., W, n].

    `multiply` applies the symmetric matrices to columns [..., n, W].
    """
    basis = F.normalize(start, dim=-1).mT
    for _ in range(steps):
        basis = orthonormalized(multiply(basis))
    return orthonormalized(basis)


def leading_eigenpairs(
    multiply: Callable[[Tensor], Tensor], start: Tensor, rank: int, steps: int | None
) -> tuple[Tensor, Tensor]:
    """`top_eigenpairs` of the symmetric matrices that `multiply` applies to columns [..., n, W].

    They come from the `dominant_subspace` of start [..., W, n]. They are exact where `steps` is None, or the
    start is too thin, or the matrices are too small for iterating to pay.
    """
    vectors, size = start.shape[-2:]
    largest_exact = 2 * vectors if vectors > BATCHED_EIGH else BATCHED_EIGH
    if steps is None or vectors < rank or size <= largest_exact:
        return top_eigenpairs(multiply(identity_like(start, size)), rank)
    basis = dominant_subspace(multiply, start, steps)
    values, directions = top_eigenpairs(basis.mT @ multiply(basis), rank)
    return values, directions @ basis.mT


def principal_axes(
    samples: Tensor, rank: int, start: Tensor, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """For samples X [..., n, d], the `leading_eigenpairs` [..., R] and [..., R, d] of X'X."""
    count, width = samples.shape[-2:]
    if count < width:  # XX' is smaller, and has the same eigenvalues.
        values, vectors = principal_axes(samples.mT, rank, start @ samples.mT, steps)
        return values, F.normalize(vectors @ samples, dim=-1)
    if steps and 2 * (steps + 1) * start.shape[-2] < width:  # Two thin products a step cost less.
        return leading_eigenpairs(lambda basis: (basis.mT @ samples.mT @ samples).mT, start, rank, steps)
    return leading_eigenpairs((samples.mT @ samples).matmul, start, rank, steps)


def identity_like(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def shrunk_factor(matrix: Tensor, ridge: Tensor | float, divisor: Tensor | float = 1) -> Tensor:
    """The lower Cholesky factor of matrix / divisor + ridge I, for a positive ridge."""
    failed = matrix.new_empty((), dtype=torch.int32)
    for _ in range(40):
        factor = (matrix / divisor).T  # LAPACK works in place on a matrix that is stored by columns.
        factor.diagonal().add_(ridge)
        if not torch.linalg.cholesky_ex(factor, out=(factor, failed)).info:
            break
        ridge = 10 * ridge  # Rounding has made the matrix indefinite by more than the ridge.
    return factor


def extended_factor(factor: Tensor, cross: Tensor, own: Tensor, ridge: Tensor) -> Tensor:
    """The factor of [[A, cross'], [cross, own + ridge I]] from that of A. Overwrites `own`."""
    left = whiten(cross, factor)
    add_lower_product(own, left.T, -1)
    size = len(factor)
    extended = F.pad(factor.T, (0, len(own), 0, len(own))).T  # stored by columns, as the factor is
    extended[size:, :size] = left
    extended[size:, size:] = shrunk_factor(mirror(own), ridge)
    return extended


def symmetric_power(factor: Tensor, exponent: float) -> Tensor:
    """A^exponent for A = L L'. Unlike L itself, it is equivariant under rotations of the features."""
    values, vectors = torch.linalg.eigh(factor @ factor.T)
    return (vectors * values.clamp(min=variance_floor(values)) ** exponent) @ vectors.T


def whiten(vectors: Tensor, factor: Tensor) -> Tensor:
    """L^-1 v for each row v of [..., n, d], where A = L L'."""
    return torch.linalg.solve_triangular(factor, vectors.mT, upper=False).mT


def unwhiten(whitened: Tensor, factor: Tensor) -> Tensor:
    """L'^-1 u for each row u of [n, d]. For u = L^-1 v that is A^-1 v."""
    return torch.linalg.solve_triangular(factor.T, whitened.T, upper=True).T


def solve(vectors: Tensor, factor: Tensor) -> Tensor:
    """A^-1 v for each row v of [n, d]."""
    return unwhiten(whiten(vectors, factor), factor)


def gram(rows: Tensor) -> Tensor:
    """X'X for X [n, d]."""
    total = rows.new_zeros(rows.shape[1], rows.shape[1])
    add_lower_product(total, rows, 1)
    return mirror(total)


def add_lower_product(total: Tensor, rows: Tensor, sign: int) -> None:
    """Add sign * X'X to the lower triangle, at little over half the cost of the full product."""
    for start in range(0, rows.shape[1], _PANEL):
        stop = start + _PANEL
        total[start:stop, :stop].addmm_(rows[:, start:stop].T, rows[:, :stop], alpha=sign)


def mirror(lower: Tensor) -> Tensor:
    """Copy the lower triangle to the part of the upper one that `add_lower_product` skips, in place."""
    for start in range(_PANEL, len(lower), _PANEL):
        lower[:start, start : start + _PANEL] = lower[start : start + _PANEL, :start].T
    return lower


def squared_lengths(vectors: Tensor) -> Tensor:
    """[...] for vectors [..., d]."""
    return vectors.square().sum(-1)
