"""Hashes of tensors' contents, which are the same in any batch, on any rank and on any device."""

import torch
from torch import Tensor

from .indexing import chunk_size


def content_hashes(x: Tensor) -> Tensor:
    """A 64-bit hash of each row's bits: [N, p] to [N]. Integer sums are exact on every device."""
    terms, multipliers = _terms(x)
    first = terms.sum(1, dtype=torch.int32)
    second = terms.bitwise_xor_(_shifted(terms, 16)).mul_(multipliers).sum(1, dtype=torch.int32)
    return _joined(first, second)


def saved_hashes(x: Tensor) -> Tensor:
    """The hash behind checksums and group ids. They are saved in files, so it must never change.

    It is weaker than `content_hashes`: rows of zeros and ones can collide.
    """
    terms, _ = _terms(x)
    return _joined(*(half.sum(1, dtype=torch.int32) for half in terms.tensor_split(2, 1)))


def content_ids(items: Tensor) -> Tensor:
    """Group ids [N] for items [N, ...], which are the same in any batch and on any rank."""
    parts = items.detach().split(chunk_size(items.shape[1:].numel()))
    return torch.cat([saved_hashes(part.flatten(1).float()) for part in parts])


def _terms(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each 32 bits of x [N, p] times an odd multiplier for its column, and those multipliers."""
    bits = x.flatten().contiguous().view(torch.int32).view(len(x), x.shape[1] * x.element_size() // 4)
    columns = torch.arange(1, bits.shape[1] + 1, dtype=torch.int32, device=x.device)
    multipliers = _mix(columns) | 1
    return _shifted(bits, 15).bitwise_xor_(bits).mul_(multipliers), multipliers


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
