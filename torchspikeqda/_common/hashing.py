"""Hashes of tensors' contents, which are the same in any batch, on any rank and on any device.

They find duplicates, choose subsets that do not depend on the order of the data, and make checksums. A row is
hashed in three steps:

1. Read its bits as 32-bit integers.
2. Scramble each integer, and multiply it by an odd number that depends on its column. These are the *terms*.
3. Form two sums of terms, and join them into 64 bits.

The arithmetic wraps around in int32, so the sums are exact, whatever order a device adds them in. The
constants only serve to scramble the bits. Axes: N rows of p numbers.
"""

import torch
from torch import Tensor

from .indexing import chunk_size, in_chunks

_COLUMNS_AT_ONCE = 2**18


def content_hashes(x: Tensor) -> Tensor:
    """A 64-bit hash of each row: [N, p] to [N]. The second sum is over the terms scrambled once more."""
    terms, multipliers = _terms(_as_int32(x), first_column=0)
    first_sum = terms.sum(1, dtype=torch.int32)
    terms.bitwise_xor_(_shift_right(terms, 16)).mul_(multipliers)
    second_sum = terms.sum(1, dtype=torch.int32)
    return _join(first_sum, second_sum)


def saved_hashes(x: Tensor) -> Tensor:
    """The hash behind checksums and group ids. They are saved in files, so it must never change.

    Its two sums are over the two halves of a row. That is weaker than `content_hashes`: rows of zeros and
    ones can collide.
    """
    bits = _as_int32(x)
    middle = (bits.shape[1] + 1) // 2
    first_sum = _sum_of_terms(bits[:, :middle], first_column=0)
    second_sum = _sum_of_terms(bits[:, middle:], first_column=middle)
    return _join(first_sum, second_sum)


def content_ids(items: Tensor) -> Tensor:
    """Group ids [N] for items [N, ...], such as feature maps. Equal items get equal ids."""
    rows = items.detach()
    size = chunk_size(rows.shape[1:].numel())
    return in_chunks(lambda chunk: saved_hashes(rows[chunk].flatten(1).float()), len(rows), size)


def _as_int32(x: Tensor) -> Tensor:
    """The bits of x [N, p] as integers [N, n]. A float64 gives two of them."""
    integers_per_row = x.shape[1] * x.element_size() // 4
    return x.flatten().contiguous().view(torch.int32).view(len(x), integers_per_row)


def _terms(bits: Tensor, first_column: int) -> tuple[Tensor, Tensor]:
    """The terms [N, n] of a row's columns from `first_column` on, and those columns' multipliers [n]."""
    end = first_column + bits.shape[1]
    column_numbers = torch.arange(first_column + 1, end + 1, dtype=torch.int32, device=bits.device)
    multipliers = _mix(column_numbers) | 1  # Multiplying by an odd number loses no bits.
    terms = _shift_right(bits, 15).bitwise_xor_(bits).mul_(multipliers)
    return terms, multipliers


def _sum_of_terms(bits: Tensor, first_column: int) -> Tensor:
    """Each row's sum of `_terms`, [N]. A row may be a whole feature map, so it is summed in parts."""
    total = bits.new_zeros(len(bits))
    for start in range(0, bits.shape[1], _COLUMNS_AT_ONCE):
        terms, _ = _terms(bits[:, start : start + _COLUMNS_AT_ONCE], first_column + start)
        total += terms.sum(1, dtype=torch.int32)
    return total


def _join(first_sum: Tensor, second_sum: Tensor) -> Tensor:
    """One int64 from two int32. Its upper half depends on both."""
    return _mix(first_sum + second_sum).long() * 2**32 + first_sum.long()


def _mix(values: Tensor) -> Tensor:
    """Scramble int32 values by shifts and multiplications, so that close values give unrelated results."""
    for _ in range(2):
        values = (values ^ _shift_right(values, 16)) * 0x45D9F3B
    return values ^ _shift_right(values, 16)


def _shift_right(values: Tensor, bits: int) -> Tensor:
    """`values >> bits` for int32, which MPS lacks in torch 2.4."""
    if values.is_cpu:
        return values >> bits
    # Once the low bits are cleared, the division is exact even on a device that divides in float32.
    without_low_bits = values & -(2**bits)
    return without_low_bits.div(2**bits, rounding_mode="trunc")
