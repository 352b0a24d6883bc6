"""A family of members: quadratic forms that share their directions.

score_k(x) = bias_k + linear_k . x + bulk_k |x|^2 + sum_j weight_kj (direction_kj . x - offset_kj)^2
             + sum_s readout_ks (shared_s . x)^2

Axes: N rows, K classes, R directions a class, S shared directions, M members, p features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..indexing import row_blocks


class Member(NamedTuple):
    name: str
    corrects: bool = False  # It adds to other members' scores, and is no classifier on its own.


class ClassTerms(NamedTuple):
    weights: Tensor  # [M, K, R]
    directions: Tensor  # [K, R, p]
    offsets: Tensor  # [K, R]

    @staticmethod
    def about(means: Tensor, weights: Tensor, directions: Tensor) -> "ClassTerms":
        return ClassTerms(weights, directions, (directions @ means[..., None])[..., 0])


class SharedTerms(NamedTuple):
    """The shared directions are mixing @ basis."""

    readout: Tensor  # [M, K, S]
    basis: Tensor  # [d, p]
    mixing: Tensor  # [S, d]


class Family(NamedTuple):
    members: Sequence[Member]
    bias: Tensor  # [M, K]
    linear: Tensor | None = None  # [M, K, p]
    bulk: Tensor | None = None  # [M, K]
    own: ClassTerms | None = None
    shared: SharedTerms | None = None

    def scores(self, rows: Tensor) -> Tensor:
        """Score rows [N, p] under each member: [M, N, K]."""
        if self.linear is None:
            return self.bias[:, None].expand(-1, len(rows), -1)
        scores = _read(rows, self.linear) + self.bias[:, None]
        if self.bulk is not None:
            scores.addcmul_(self.bulk[:, None], rows.square().sum(1, keepdim=True))
        if self.own is not None and self.own.offsets.numel():
            weights, directions, offsets = self.own
            size = max(row_blocks(offsets.numel()), 128)
            for block, block_scores in zip(rows.split(size), scores.split(size, 1), strict=True):
                along = (directions.flatten(0, 1) @ block.T).unflatten(0, offsets.shape)
                block_scores += (weights.transpose(0, 1) @ along.sub_(offsets[..., None]).square_()).permute(
                    1, 2, 0
                )
        if self.shared is not None:
            scores += _read(
                (rows @ self.shared.basis.T @ self.shared.mixing.T).square_(), self.shared.readout
            )
        return scores


def weighted_sum(families: Sequence[Family], member_weights: Tensor) -> Family:
    """All members as one. Class directions keep the families' order, and shared ones are common to all."""
    pairs = list(zip(member_weights.split([len(f.members) for f in families]), families, strict=True))

    def total(field: str) -> Tensor:
        parts = [(weights, getattr(family, field)) for weights, family in pairs]
        return torch.stack([_mix(weights, part) for weights, part in parts if part is not None]).sum(0)

    own = [f.own._replace(weights=_mix(w, f.own.weights)) for w, f in pairs if f.own is not None]
    terms = [f.shared._replace(readout=_mix(w, f.shared.readout)) for w, f in pairs if f.shared is not None]
    shared = terms[0]._replace(readout=torch.stack([one.readout for one in terms]).sum(0)) if terms else None
    weights, directions, offsets = zip(*own, strict=True)
    joined = ClassTerms(torch.cat(weights, 2), torch.cat(directions, 1), torch.cat(offsets, 1))
    return Family([Member("sum")], total("bias"), total("linear"), total("bulk"), joined, shared)


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    return (weights[None] @ values.flatten(1)).view(1, *values.shape[1:])


def _read(features: Tensor, weights: Tensor) -> Tensor:
    """[N, f] by [M, K, f] to [M, N, K], as one matrix product."""
    return (features @ weights.flatten(0, 1).T).unflatten(1, weights.shape[:2]).transpose(0, 1)
