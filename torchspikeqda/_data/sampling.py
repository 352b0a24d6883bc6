"""Choose an even sample of each class that depends on the rows' content and not on their order."""

import torch
from torch import Tensor

from .._math.indexing import order_by_class, place_in_class


def content_hashes(rows: Tensor) -> Tensor:
    """A 32-bit hash of each row's bits: [N, p] to [N]. Integer sums are exact on every device."""
    bits = rows.contiguous().view(torch.int32)
    columns = torch.arange(1, bits.shape[1] + 1, dtype=torch.int32, device=rows.device)
    return _mix((bits >> 15).bitwise_xor_(bits).mul_(_mix(columns) | 1).sum(1, dtype=torch.int32))


def keeping_order(labels: Tensor, hashes: Tensor, classes: int) -> Tensor:
    """Row indices [N], the first to keep first: every class's lowest hash, then its second lowest, ...

    A row among the first M of all the data is among the first M of any subset that holds it. So
    cutting to M rows along the way ends in the same sample as cutting once.
    """
    order = order_by_class(labels, hashes)
    return order[place_in_class(labels[order], classes).argsort(stable=True)]


def _mix(values: Tensor) -> Tensor:
    for _ in range(2):
        values = (values ^ (values >> 16)) * 0x45D9F3B
    return values ^ (values >> 16)
