"""Hashes of tensors' contents, which are the same in any batch, on any rank and on any device."""

import torch
from torch import Tensor

from .indexing import chunk_size, in_chunks

_COLUMNS_AT_ONCE = 2**18


def content_hashes(x: Tensor) -> Tensor:
    """A 64-bit hash of each row's bits: [N, p] to [N]. Integer sums are exact on every device."""
    terms, multipliers = _terms(_bits(x), start=0)
    first = terms.sum(1, dtype=torch.int32)
    second = terms.bitwise_xor_(_shifted(terms, 16)).mul_(multipliers).sum(1, dtype=torch.int32)
    return _joined(first, second)


def saved_hashes(x: Tensor) -> Tensor:
    """The hash behind checksums and group ids. They are saved in files, so it must never change.

    It is weaker than `content_hashes`: rows of zeros and ones can collide.
    """
    bits = _bits(x)
    middle = (bits.shape[1] + 1) // 2
    return _joined(_sum_of_terms(bits[:, :middle], start=0), _sum_of_terms(bits[:, middle:], start=middle))


def content_ids(items: Tensor) -> Tensor:
    """Group ids [N] for items [N, ...], which are the same in any batch and on any rank."""
    rows = items.detach()
    size = chunk_size(rows.shape[1:].numel())
    return in_chunks(lambda chunk: saved_hashes(rows[chunk].flatten(1).float()), len(rows), size)


def _bits(x: Tensor) -> Tensor:
    """The rows of x [N, p] as 32-bit integers."""
    return x.flatten().contiguous().view(torch.int32).view(len(x), x.shape[1] * x.element_size() // 4)


def _terms(bits: Tensor, start: int) -> tuple[Tensor, Tensor]:
    """Bits [N, n] times an odd multiplier for each column, counted from `start`, and those multipliers."""
    columns = torch.arange(start + 1, start + bits.shape[1] + 1, dtype=torch.int32, device=bits.device)
    multipliers = _mix(columns) | 1
    return _shifted(bits, 15).bitwise_xor_(bits).mul_(multipliers), multipliers


def _sum_of_terms(bits: Tensor, start: int) -> Tensor:
    """Each row's sum of `_terms`, [N]. A row may be a whole feature map, so it is summed in parts."""
    total = bits.new_zeros(len(bits))
    for first in range(0, bits.shape[1], _COLUMNS_AT_ONCE):
        terms, _ = _terms(bits[:, first : first + _COLUMNS_AT_ONCE], start + first)
        total += terms.sum(1, dtype=torch.int32)
    return total


def _joined(first: Tensor, second: Tensor) -> Tensor:
    return _mix(first + second).long() * 2**32 + first.long()


def _mix(values: Tensor) -> Tensor:
    for _ in range(2):
        values = (values ^ _shifted(values, 16)) * 0x45D9F3B
    return values ^ _shifted(values, 16)


def _shifted(values: Tensor, bits: int) -> Tensor:
    """`values >> bits` for int32, which MPS lacks in torch 2.4.

    Once the low bits are cleared, the division is exact even on a device that divides in float32.
    """
    if values.is_cpu:
        return values >> bits
    return (values & -(2**bits)).div(2**bits, rounding_mode="trunc")
