"""Round a layer's weights to integers, so that its outputs change little on inputs like those it has seen.

The weights are rounded one input at a time, and those that remain make up for each error as far as their
inputs are correlated with that one. The bias makes up for the mean error.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Without VNNI, an x86 CPU adds two products of a uint8 and an int8 in 16 bits. Larger weights would saturate.
LARGEST_WEIGHT = 64
_WIDEST_BLOCK = 1152  # inputs whose covariance is kept together. Time and memory grow with its square.
_STEP = 64  # inputs whose errors are passed on in one matrix product
_DAMPING = 0.05
_SMALLEST_SCALE = 1e-12


class Moments:
    """The mean of a layer's inputs [n, p], and their covariance within blocks of neighboring inputs."""

    def __init__(self, width: int) -> None:
        self._count = 0
        self._sum = torch.zeros(width, device="cpu")
        self._block_count = -(-width // _WIDEST_BLOCK)
        self._products = [torch.outer(part, part) for part in self._sum.chunk(self._block_count)]

    def update(self, x: Tensor) -> None:
        self._count += len(x)
        self._sum += x.sum(0)
        for products, part in zip(self._products, x.chunk(self._block_count, dim=1), strict=True):
            products.addmm_(part.T, part)

    def mean(self) -> Tensor:
        return self._sum / self._count

    def covariances(self) -> list[Tensor]:
        means = self.mean().chunk(self._block_count)
        return [
            products / self._count - torch.outer(mean, mean)
            for products, mean in zip(self._products, means, strict=True)
        ]


class Rounded(NamedTuple):
    integers: Tensor  # int8, [outputs, p]
    scales: Tensor  # [outputs]
    correction: Tensor  # to add to the bias, [outputs]


def rounded(weights: Tensor, moments: Moments, input_scales: Tensor, smallest_scales: Tensor) -> Rounded:
    """Round weights [outputs, p] for inputs that will be divided by `input_scales` [p]."""
    weights = weights * input_scales
    scales = _scales_of(weights, smallest_scales)
    covariances = moments.covariances()
    widths = [len(covariance) for covariance in covariances]
    levels = weights / scales[:, None]
    blocks = zip(levels.split(widths, dim=1), covariances, input_scales.split(widths), strict=True)
    parts = [_rounded_block(block, covariance / torch.outer(own, own)) for block, covariance, own in blocks]
    integers = torch.cat(parts, 1)
    correction = (weights - integers * scales[:, None]) @ (moments.mean() / input_scales)
    return Rounded(integers.to(torch.int8), scales, correction)


def rounded_to_nearest(weights: Tensor, input_means: Tensor, smallest_scales: Tensor) -> Rounded:
    """Round weights [outputs, p] where each output has inputs of its own, with means [outputs, p]."""
    scales = _scales_of(weights, smallest_scales)
    integers = (weights / scales[:, None]).round()
    correction = ((weights - integers * scales[:, None]) * input_means).sum(1)
    return Rounded(integers.to(torch.int8), scales, correction)


def _scales_of(weights: Tensor, smallest: Tensor) -> Tensor:
    return (weights.abs().amax(1) / LARGEST_WEIGHT).maximum(smallest).clamp(min=_SMALLEST_SCALE)


def _rounded_block(weights: Tensor, covariance: Tensor) -> Tensor:
    """The inputs that vary most come first, while many weights remain to make up for their errors."""
    order = covariance.diagonal().argsort(descending=True)
    feedback = _feedback_of(covariance[order][:, order])
    rows = weights.T[order].contiguous()  # [p, outputs]
    for start in range(0, len(rows), _STEP):
        stop = min(start + _STEP, len(rows))
        errors = torch.empty_like(rows[start:stop])
        for place in range(start, stop):
            exact = rows[place] - feedback[start:place, place] @ errors[: place - start]
            rows[place] = exact.round().clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            errors[place - start] = exact - rows[place]
        rows[stop:] -= feedback[start:stop, stop:].T @ errors
    return rows[order.argsort()].T


def _feedback_of(covariance: Tensor) -> Tensor:
    """[p, p], upper triangular: how far each later weight moves for an error in an earlier one."""
    identity = torch.eye(len(covariance), device="cpu")
    damped = covariance + _DAMPING * covariance.diagonal().mean() * identity
    factor, failure = torch.linalg.cholesky_ex(damped.flip(0, 1))
    if failure:  # The inputs do not vary.
        return identity
    # This is the upper Cholesky factor of the inverse covariance.
    upper = torch.linalg.solve_triangular(factor.flip(0, 1), identity, upper=True)
    return upper / upper.diagonal()[:, None]
