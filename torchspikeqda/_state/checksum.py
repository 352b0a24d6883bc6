"""The checksum in a head's `stamp` buffer, which tells one fit from an average of several.

Tools for weight averaging also average a model's buffers, and an average of different fits is no classifier.
So each fit stores a vector of +1 and -1 that comes from a hash of its values. In an average of different
fits, the entries on which they disagree become smaller than 1 in size. An unfitted head has only zeros there.
"""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from .._common.hashing import saved_hashes

CHECKSUM_SIGNS = 32
_HASHED = ("intercept", "bulk", "curvature", "center", "scale")  # of a classifier head's buffers
# Averaging a fit with itself may round the magnitudes of the checksum's entries away from 1, but all alike.
_MAX_DRIFT = 5e-3  # how far from 1 they may be
_MAX_SPREAD = 1e-4  # If they differ from each other by more than this, different fits were averaged.


def checksum_of(state: Mapping[str, Tensor], names: Iterable[str] = _HASHED) -> Tensor:
    """The upper 32 bits of the named tensors' 64-bit hash, as +1 and -1, [CHECKSUM_SIGNS]."""
    values = torch.cat([state[name].flatten() for name in names])
    shifts = torch.arange(32, 32 + CHECKSUM_SIGNS, device=values.device)
    bits = (saved_hashes(values.float()[None]) >> shifts) & 1
    return (2 * bits - 1).to(values)


def holds_a_fit(checksum: Tensor) -> Tensor:
    """Whether the checksum is that of a single fit. The answer is a tensor, so nothing synchronizes."""
    sizes = checksum.abs()
    are_equal = ((sizes - sizes[0]).abs() < _MAX_SPREAD).all()
    return are_equal & ((sizes[0] - 1).abs() < _MAX_DRIFT)
