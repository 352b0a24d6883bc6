"""Eigenpairs and Cholesky factors, with a fixed number of steps and no random start."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

_PANEL = 256


def variance_floor(like: Tensor) -> float:
    """The smallest variance that rounding leaves meaningful, in standard coordinates."""
    return 100 * torch.finfo(like.dtype).eps


def top_eigenpairs(matrices: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The top eigenvalues [..., R] and eigenvectors [..., R, n] of covariances [..., n, n]."""
    values, vectors = torch.linalg.eigh(matrices)
    top = slice(values.shape[-1] - rank, None)
    return values[..., top].flip(-1).clamp(min=0), vectors[..., top].flip(-1).mT


def iterated_eigenpairs(
    multiply: Callable[[Tensor], Tensor], start: Tensor, rank: int, steps: int
) -> tuple[Tensor, Tensor]:
    """`top_eigenpairs` by subspace iteration from the span of start [..., W, n], with W >= R.

    `multiply` applies the covariances to columns [..., n, W].
    """
    basis = start.mT
    for _ in range(steps):
        basis = torch.linalg.qr(multiply(basis)).Q
    values, vectors = top_eigenpairs(basis.mT @ multiply(basis), rank)
    return values, vectors @ basis.mT


def principal_axes(
    rows: Tensor, rank: int, start: Tensor | None = None, steps: int = 0
) -> tuple[Tensor, Tensor]:
    """For rows [G, n, d], the top eigenvalues [G, R] and vectors [G, R, d] of rows' rows.

    They are exact, unless there is a start [G, W, d] to iterate from.
    """
    use_gram = rows.shape[1] < rows.shape[2]
    wide = rows if use_gram else rows.mT
    if start is None:
        values, vectors = top_eigenpairs(wide @ wide.mT, rank)
    else:
        start = start @ rows.mT if use_gram else start
        if (
            2 * (steps + 1) * start.shape[1] < wide.shape[1]
        ):  # Two thin products a step cost less than one full one.
            values, vectors = iterated_eigenpairs(
                lambda basis: (basis.mT @ wide @ wide.mT).mT, start, rank, steps
            )
        else:
            values, vectors = iterated_eigenpairs((wide @ wide.mT).matmul, start, rank, steps)
    return values, F.normalize(vectors @ rows, dim=2) if use_gram else vectors


def shrunk_factor(matrix: Tensor, ridge: Tensor) -> Tensor:
    """The lower Cholesky factor of matrix + ridge I, for a positive ridge. Overwrites `matrix`."""
    for _ in range(40):
        matrix.diagonal().add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(matrix.T)
        if not failed:
            break
        ridge = 10 * ridge  # Rounding has made the matrix indefinite by more than the ridge.
    return factor


def extended_factor(factor: Tensor, cross: Tensor, own: Tensor, ridge: Tensor) -> Tensor:
    """The factor of [[A, cross'], [cross, own + ridge I]] from that of A. Overwrites `own`."""
    left, old = whiten(cross, factor), len(factor)
    add_lower_product(own, left.T, -1)
    whole = F.pad(factor.T, (0, len(own), 0, len(own))).T  # LAPACK's factors are stored by columns.
    whole[old:, :old], whole[old:, old:] = left, shrunk_factor(mirror(own), ridge)
    return whole


def symmetric_power(factor: Tensor, exponent: float) -> Tensor:
    """A^exponent for A = L L'. Unlike L, it turns with the features."""
    values, vectors = torch.linalg.eigh(factor @ factor.T)
    return (vectors * values.clamp(min=variance_floor(values)) ** exponent) @ vectors.T


def whiten(vectors: Tensor, factor: Tensor) -> Tensor:
    """L^-1 v for each row v of [n, d], where A = L L'."""
    return torch.linalg.solve_triangular(factor, vectors.T, upper=False).T


def weigh(whitened: Tensor, factor: Tensor) -> Tensor:
    """A^-1 v for each whitened row."""
    return torch.linalg.solve_triangular(factor.T, whitened.T, upper=True).T


def add_lower_product(total: Tensor, rows: Tensor, sign: int) -> None:
    """Add sign * rows' rows to the lower triangle, at little over half the cost of the full product."""
    for start in range(0, rows.shape[1], _PANEL):
        stop = start + _PANEL
        total[start:stop, :stop].addmm_(rows[:, start:stop].T, rows[:, :stop], alpha=sign)


def mirror(lower: Tensor) -> Tensor:
    """Fill in, in place, what `add_lower_product` leaves out."""
    for start in range(_PANEL, len(lower), _PANEL):
        lower[:start, start : start + _PANEL] = lower[start : start + _PANEL, :start].T
    return lower
