"""Matrix products with a design matrix that is held as groups of columns, and never joined.

The fit regresses the labels on a matrix that grows. Its first group of columns holds the samples' features,
less their class means. Each later group holds extra features, which are squared projections of the samples.
A group is either a tensor, or `Residuals`, whose rows are computed a chunk at a time when a product needs
them. That saves a second copy of a large training set.

`Targets` holds the samples' labels, and its `part` selects some samples. For hard labels,
`targets.add_expected(rows, table, sign)` does `rows += sign * table[labels]`. A soft label, which is a
distribution over the classes, takes that mix of the table's rows.

Axes: N samples, K classes, p features of a sample, q columns in all the groups, and M rows of weights.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks, take
from ..moments import Targets

_MOST_STORED = 2**23  # Residuals of up to this many numbers are computed once, and stored.


class Residuals(NamedTuple):
    """The group of columns [N, p] that holds the samples x[indices], each less its class's mean."""

    x: Tensor  # all of the training set's samples
    indices: Tensor  # [N]
    targets: Targets  # the labels of those N samples
    means: Tensor  # [K, p]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indices), self.x.shape[1]

    def rows(self, chunk: slice) -> Tensor:
        """Compute the residuals [n, p] of a chunk of n samples."""
        rows = take(self.x, self.indices[chunk])
        self.targets.part(chunk).add_expected(rows, self.means, sign=-1)
        return rows

    def stored_if_small(self) -> "Columns":
        """The residuals as a tensor if that takes little memory, and otherwise this object."""
        samples, features = self.shape
        if samples * features <= _MOST_STORED:
            return self.rows(slice(None))
        return self


Columns = Tensor | Residuals  # one group


def add_product(values: Tensor, columns: Sequence[Columns], weights: Tensor) -> Tensor:
    """Add columns @ weights.T to values [N, M] in place, for weights [M, q], and return the values."""
    for group, group_weights in zip(columns, split_like(weights, columns), strict=True):
        if isinstance(group, Tensor):
            values.addmm_(group, group_weights.T)
        else:
            for chunk, rows in _in_chunks(group):
                values[chunk].addmm_(rows, group_weights.T)
    return values


def left_products(left: Tensor, columns: Sequence[Columns]) -> Tensor:
    """The product left @ columns [M, q], for left [M, N]."""
    return torch.cat([left_product(left, group) for group in columns], 1)


def left_product(left: Tensor, group: Columns) -> Tensor:
    """The product left @ group [M, width], for left [M, N] and a single group [N, width]."""
    if isinstance(group, Tensor):
        return left @ group
    product = left.new_zeros(len(left), group.shape[1])
    for chunk, rows in _in_chunks(group):
        product.addmm_(left[:, chunk], rows)
    return product


def with_class_values(group: Columns, targets: Targets, class_values: Tensor) -> Columns:
    """The group with its class's row of `class_values` [K, width] added to each sample's row.

    A group that is a tensor is overwritten.
    """
    if isinstance(group, Residuals):
        # Its rows are x - means, so lowering the means raises the rows.
        return group._replace(means=group.means - class_values)
    targets.add_expected(group, class_values, sign=1)
    return group


def split_like(values: Tensor, columns: Sequence[Columns]) -> tuple[Tensor, ...]:
    """Split values [M, q] into parts that are as wide as the groups."""
    return values.split([group.shape[1] for group in columns], 1)


def _in_chunks(residuals: Residuals) -> Iterator[tuple[slice, Tensor]]:
    """Each chunk of the samples in turn, with its rows."""
    return ((chunk, residuals.rows(chunk)) for chunk in chunks(*residuals.shape))
