"""Choose an even sample of each class that depends on the rows' content and not on their order."""

import torch
from torch import Tensor

from .._math.indexing import order_by_class, place_in_class, row_blocks


def content_hashes(rows: Tensor) -> Tensor:
    """A 32-bit hash of each row's bits: [N, p] to [N]. Integer sums are exact on every device."""
    bits = rows.contiguous().view(torch.int32)
    columns = torch.arange(1, bits.shape[1] + 1, dtype=torch.int32, device=rows.device)
    return _mix((bits >> 15).bitwise_xor_(bits).mul_(_mix(columns) | 1).sum(1, dtype=torch.int32))


def content_ids(items: Tensor) -> Tensor:
    """Group ids [N] for items [N, ...], which are the same in any batch and on any rank."""
    blocks = items.detach().split(row_blocks(max(items.shape[1:].numel(), 1)))
    return torch.cat([content_hashes(block.flatten(1).float()) for block in blocks]).long()


def canonical_order(labels: Tensor, hashes: Tensor, groups: Tensor | None) -> Tensor:
    """Row indices [N] by class, then hash, then group."""
    if groups is None:
        return order_by_class(labels, hashes)
    order = groups.argsort(stable=True)
    return order[order_by_class(labels[order], hashes[order])]


def keeping_order(labels: Tensor, hashes: Tensor, groups: Tensor | None, classes: int) -> Tensor:
    """Row indices [N], the first to keep first: every class's lowest hash, then its second lowest, ...

    A row among the first M of all the data is among the first M of any subset that holds it. So
    cutting to M rows along the way ends in the same sample as cutting once.
    """
    order = canonical_order(labels, hashes, groups)
    return order[place_in_class(labels[order], classes).argsort(stable=True)]


def _mix(values: Tensor) -> Tensor:
    for _ in range(2):
        values = (values ^ (values >> 16)) * 0x45D9F3B
    return values ^ (values >> 16)
