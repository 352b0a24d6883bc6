"""Round a layer's weights to int8, so that its outputs change little on the calibration inputs.

A layer computes W x + b, with weights W [m, p] for m outputs and p inputs. Each output i gets a scale s_i and
integers Q_i, so that W_i is about s_i Q_i. `convolutions.py` and `linear_layers.py` choose between two ways:

- `round_with_feedback` rounds the weights of one input at a time, as GPTQ does. The weights that are still in
  float then move to make up for the error, as far as their inputs are correlated with that one.
- `round_to_nearest` rounds each weight on its own, and so needs no covariance of the inputs.

Both also return the mean error that remains, (W - s Q) mean(x), which the caller adds to the bias.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The integers go up to 64 and not 127. An x86 CPU without the VNNI instructions adds two products of a uint8
# and an int8 in 16 bits, which larger weights would saturate.
LARGEST_WEIGHT = 64
# The covariance is kept within blocks of at most this many inputs. Time and memory grow with its square.
_MAX_BLOCK_WIDTH = 1152
_INPUTS_PER_UPDATE = 64  # The errors of this many inputs reach the later weights in one matrix product.
_DAMPING = 0.05  # This share of the mean variance is added to a covariance's diagonal before it is inverted.
_MIN_SCALE = 1e-12  # avoids a division by zero for an output whose weights are all zero


class InputMoments:
    """Accumulates the mean of a layer's p inputs, and their covariance within blocks of adjacent inputs."""

    def __init__(self, width: int) -> None:
        self._count = 0
        self._sum = torch.zeros(width, device="cpu")
        self._block_count = math.ceil(width / _MAX_BLOCK_WIDTH)
        block_widths = [len(block) for block in self._sum.chunk(self._block_count)]
        self._product_sums = [torch.zeros(side, side, device="cpu") for side in block_widths]

    def update(self, x: Tensor) -> None:
        """Add n samples of the inputs, [n, p]."""
        self._count += len(x)
        self._sum += x.sum(0)
        for product_sum, block in zip(self._product_sums, x.chunk(self._block_count, dim=1), strict=True):
            product_sum.addmm_(block.T, block)

    def mean(self) -> Tensor:
        return self._sum / self._count

    def covariances(self) -> list[Tensor]:
        """Return the covariance matrix of each block."""
        means = self.mean().chunk(self._block_count)
        return [
            product_sum / self._count - torch.outer(mean, mean)
            for product_sum, mean in zip(self._product_sums, means, strict=True)
        ]


class QuantizedWeights(NamedTuple):
    integers: Tensor  # Q in int8, [m, p]
    scales: Tensor  # s, [m]
    bias_correction: Tensor  # [m]


def round_with_feedback(
    weights: Tensor, moments: InputMoments, input_scales: Tensor, min_scales: Tensor
) -> QuantizedWeights:
    """Round weights [m, p] for a layer whose inputs will be divided by `input_scales` [p].

    The weights and the moments are those of the float layer, before that division. `min_scales` is a lower
    bound for the outputs' scales, [m] or a scalar.
    """
    weights = weights * input_scales  # This cancels the division of the inputs.
    scales = _output_scales(weights, min_scales)
    levels = weights / scales[:, None]

    covariances = moments.covariances()
    widths = [len(covariance) for covariance in covariances]
    blocks = zip(levels.split(widths, dim=1), covariances, input_scales.split(widths), strict=True)
    rounded_blocks = [
        _round_block(block_levels, covariance / torch.outer(block_scales, block_scales))
        for block_levels, covariance, block_scales in blocks
    ]
    integers = torch.cat(rounded_blocks, 1)

    errors = weights - integers * scales[:, None]
    bias_correction = errors @ (moments.mean() / input_scales)
    return QuantizedWeights(integers.to(torch.int8), scales, bias_correction)


def round_to_nearest(weights: Tensor, input_means: Tensor, min_scales: Tensor) -> QuantizedWeights:
    """Round weights [m, p] for a layer whose outputs read different inputs, such as a grouped convolution.

    `input_means` [m, p] holds the mean of the input that each weight multiplies.
    """
    scales = _output_scales(weights, min_scales)
    integers = (weights / scales[:, None]).round()
    errors = weights - integers * scales[:, None]
    bias_correction = (errors * input_means).sum(1)
    return QuantizedWeights(integers.to(torch.int8), scales, bias_correction)


def _output_scales(weights: Tensor, min_scales: Tensor) -> Tensor:
    """Return the scales [m] under which each output's largest weight becomes `LARGEST_WEIGHT`."""
    scales = weights.abs().amax(1) / LARGEST_WEIGHT
    return scales.maximum(min_scales).clamp(min=_MIN_SCALE)


def _round_block(levels: Tensor, covariance: Tensor) -> Tensor:
    """Round weights [m, b], in units of their scales, for b inputs with this covariance [b, b]."""
    # The inputs that vary most come first, while many weights remain to make up for their errors.
    order = covariance.diagonal().argsort(descending=True)
    feedback = _feedback_matrix(covariance[order][:, order])
    by_input = levels.T[order].contiguous()  # [b, m]
    # Within a batch of inputs, each one makes up for the errors of those before it. The whole batch's errors
    # are then passed on to all the later inputs at once.
    for start in range(0, len(by_input), _INPUTS_PER_UPDATE):
        stop = min(start + _INPUTS_PER_UPDATE, len(by_input))
        errors = torch.empty_like(by_input[start:stop])
        for index in range(start, stop):
            earlier_errors = errors[: index - start]
            adjusted = by_input[index] - feedback[start:index, index] @ earlier_errors
            by_input[index] = adjusted.round().clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            errors[index - start] = adjusted - by_input[index]
        by_input[stop:] -= feedback[start:stop, stop:].T @ errors
    return by_input[order.argsort()].T


def _feedback_matrix(covariance: Tensor) -> Tensor:
    """Return F [b, b], where a rounding error e at input i is made up for by taking F_ij e from weight j > i.

    F_ij = U_ij / U_ii, where U is the upper Cholesky factor of the inverse of the damped covariance C.
    """
    identity = torch.eye(len(covariance), device="cpu")
    damped = covariance + _DAMPING * covariance.diagonal().mean() * identity
    # Factoring C with its inputs reversed gives C = R R^T with an upper triangular R. Then U is R's inverse.
    reversed_factor, failure = torch.linalg.cholesky_ex(damped.flip(0, 1))
    if failure:  # The inputs do not vary, so each weight is rounded on its own.
        return identity
    upper = torch.linalg.solve_triangular(reversed_factor.flip(0, 1), identity, upper=True)
    return upper / upper.diagonal()[:, None]
