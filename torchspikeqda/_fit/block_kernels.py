"""Weigh the blocks of features, such as a backbone's layers, by how well each explains the labels.

`scaling.py` takes these steps to give each feature a multiplier:

1. `BlockKernels.of` forms two linear kernels for each block: of its plain, and of its standardized features.
2. `weights` models the centered labels as a Gaussian process, whose covariance is a weighted sum of all the
   kernels plus noise. It finds the weights that make the labels most likely.
3. A weighted sum of linear kernels is the linear kernel of rescaled features. `squared_multipliers` gives the
   squares of those scales.

Axes: N samples, n of them in the kernels, p features, B blocks, M = 2 B kernels, and K classes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.indexing import divide, places_of, take
from .constants import HEAVY_WEIGHT, SCALING_FOLD_SAMPLES, SCALING_PULL, SCALING_STEPS
from .linalg import shrunk_factor
from .moments import Targets

_FIRST_NOISE = 0.3  # the variance to start from, for labels of variance 1
_LEAST_NOISE = 0.05  # as a share of the kernels' total weight


class BlockKernels(NamedTuple):
    """Each block's plain and standardized kernel on a few samples. No label has entered the kernels."""

    samples: Tensor  # the indices of those samples, [n]
    targets: Targets  # their labels and weights
    kernels: Tensor  # [2 B, n, n], with each block's plain kernel before its standardized one
    squares: Tensor  # the squared multipliers that give the plain and the standardized kernels, [2, p]
    variances: Tensor  # of the features, [p]
    blocks: Sequence[int]  # the B widths

    @staticmethod
    def of(
        x: Tensor,
        targets: Targets,
        samples: Tensor,
        squares: Tensor,
        variances: Tensor,
        blocks: Sequence[int],
    ) -> "BlockKernels":
        """Form the kernels of the `samples` [n] among x [N, p], whose labels and weights are `targets`.

        The other arguments are the fields of the same names.
        """
        scaled = take(x, samples) * squares.sqrt()[:, None]  # plain and standardized, [2, n, p]
        kernels = x.new_empty(len(blocks), 2, len(samples), len(samples))
        for block, block_kernels in zip(scaled.split(blocks, dim=2), kernels, strict=True):
            torch.bmm(block, block.mT, out=block_kernels)
        return BlockKernels(
            samples=samples,
            targets=targets.part(samples),
            kernels=kernels.flatten(0, 1),
            squares=squares,
            variances=variances,
            blocks=blocks,
        )

    def without(self, held_out: Tensor) -> "BlockKernels":
        """The kernels for one fold: without the samples of a mask [N], and smaller, so that it is cheap."""
        kept = places_of(~held_out[self.samples])[:SCALING_FOLD_SAMPLES]
        # This takes the kept rows and columns of every kernel, in one operation.
        flat_index = (kept[:, None] * len(self.samples) + kept).flatten()
        entries = self.kernels.flatten(1).gather(1, flat_index.expand(len(self.kernels), -1))
        kernels = entries.unflatten(1, (len(kept), len(kept)))
        return self._replace(samples=self.samples[kept], targets=self.targets.part(kept), kernels=kernels)

    def weights(self) -> Tensor:
        """The kernels' weights [B, 2], under which the labels are the most likely."""
        labels = self.targets.dense(like=self.variances)  # one-hot or soft, [n, K]
        class_varies = (labels != labels[:1]).any(0)
        labels = labels[:, class_varies]
        if not labels.numel():  # All these samples have the same label.
            return self.variances.new_ones(len(self.blocks), 2)

        # The whole set's weights have a mean of 1. The limit keeps one sample from deciding the result.
        sample_weights = self.targets.sample_weights(like=self.variances).clamp(max=HEAVY_WEIGHT)
        sample_weights = divide(sample_weights, sample_weights.mean())[:, None]
        labels = labels - (labels * sample_weights).mean(0)

        # A sample is weighted by multiplying its label and its features by the root of its weight.
        roots = sample_weights.sqrt()
        labels = labels * roots
        kernels = self.kernels
        if self.targets.weights is not None:
            kernels = kernels * (roots * roots.T)
        # The intercept is a feature that is 1 for every sample, so its weighted form is the roots.
        return kernel_weights(kernels, truth=labels / labels.std(), intercept=roots).view(-1, 2)

    def squared_multipliers(self, weights: Tensor) -> Tensor:
        """The plain and the standardized part [2, p] of the squared multipliers, for kernel weights [B, 2].

        They are scaled to keep the samples' total variance.
        """
        block_of_feature = np.repeat(range(len(self.blocks)), self.blocks)
        parts = weights[block_of_feature].T * self.squares
        scaled_variance = (parts @ self.variances).sum()
        return parts * (self.variances.sum() / scaled_variance)


def kernel_weights(kernels: Tensor, truth: Tensor, intercept: Tensor) -> Tensor:
    """Weights w [M] of kernels [M, n, n], for a Gaussian process on the columns of truth [n, K].

    Its covariance is C = sum_m w_m kernel_m + noise I + intercept intercept', for an intercept [n, 1].
    MacKay's fixed-point steps raise the marginal likelihood. With the dual coefficients A = C^-1 truth,

        explained_m = w_m tr(A' kernel_m A)
        freedom_m = (K - 1) w_m tr(C^-1 kernel_m)

    are what a kernel explains and the degrees of freedom that it uses. Each step multiplies w_m by their
    ratio, with a weak pull towards equal weights.
    """
    count = len(kernels)
    outputs = max(truth.shape[1] - 1, 1)  # The columns sum to 0, so K - 1 of them are free.
    flat_kernels = kernels.flatten(1)  # With these, the trace of each kernel times a matrix is one product.
    weights = kernels.new_full((count,), 1 / count)
    noise = kernels.new_tensor(_FIRST_NOISE)
    for _ in range(SCALING_STEPS):
        covariance = torch.tensordot(weights, kernels, 1).addmm_(intercept, intercept.T)
        # `shrunk_factor` adds the noise to the diagonal, and gives the Cholesky factor of C. The inverse is
        # symmetric, but comes stored by columns. Transposed, it flattens without a copy.
        inverse = torch.cholesky_inverse(shrunk_factor(covariance, ridge=noise)).T
        dual = inverse @ truth  # A, [n, K]

        explained = weights * (flat_kernels @ (dual @ dual.T).flatten())
        freedom = outputs * weights * (flat_kernels @ inverse.flatten())
        weights = (weights * explained + SCALING_PULL * weights.mean()) / (freedom + SCALING_PULL)

        # The same step for the noise, whose kernel is the identity.
        noise = noise * dual.square().sum() / (outputs * inverse.diagonal().sum())
        noise = noise.maximum(_LEAST_NOISE * weights.sum())
    return weights
