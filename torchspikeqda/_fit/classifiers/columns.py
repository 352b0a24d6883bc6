"""A design matrix as groups of columns, and its products. A large group is formed a chunk at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.indexing import chunks, take
from ..moments import Targets

_MOST_STORED = 2**23  # numbers in a copy of the samples


class Residuals(NamedTuple):
    """The columns x[places] - T M, [N, p]. Stored, they would be a second copy of the samples."""

    x: Tensor
    places: Tensor  # [N]
    targets: Targets  # T, of those rows
    means: Tensor  # M, [K, p]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), self.x.shape[1]

    def rows(self, chunk: slice) -> Tensor:
        rows = take(self.x, self.places[chunk])
        self.targets.part(chunk).add_expected(rows, self.means, -1)
        return rows

    def stored_if_small(self) -> "Columns":
        return self.rows(slice(None)) if len(self.places) * self.x.shape[1] <= _MOST_STORED else self


Columns = Tensor | Residuals


def add_product(values: Tensor, columns: Sequence[Columns], weights: Tensor) -> Tensor:
    """Add to values [N, K], in place, the products of groups of columns with weights [K, q]."""
    for part, part_weights in zip(columns, split_like(weights, columns), strict=True):
        if isinstance(part, Tensor):
            values.addmm_(part, part_weights.T)
            continue
        for chunk, rows in _in_chunks(part):
            values[chunk].addmm_(rows, part_weights.T)
    return values


def left_product(left: Tensor, part: Columns) -> Tensor:
    """[S, N] times the columns [N, q]."""
    if isinstance(part, Tensor):
        return left @ part
    product = left.new_zeros(len(left), part.shape[1])
    for chunk, rows in _in_chunks(part):
        product.addmm_(left[:, chunk], rows)
    return product


def left_products(left: Tensor, columns: Sequence[Columns]) -> Tensor:
    return torch.cat([left_product(left, part) for part in columns], 1)


def with_class_values(part: Columns, targets: Targets, class_values: Tensor) -> Columns:
    """The columns plus T class_values. Stored ones are overwritten."""
    if isinstance(part, Residuals):
        return part._replace(means=part.means - class_values)
    targets.add_expected(part, class_values, 1)
    return part


def split_like(values: Tensor, columns: Sequence[Columns]) -> tuple[Tensor, ...]:
    """Values [K, q], split into the widths of the groups of columns."""
    return values.split([part.shape[1] for part in columns], 1)


def _in_chunks(part: Residuals) -> Iterator[tuple[slice, Tensor]]:
    return ((chunk, part.rows(chunk)) for chunk in chunks(*part.shape))
