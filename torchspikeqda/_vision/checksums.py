"""The checksum of a file's tensors."""

import hashlib
from collections.abc import Mapping

import torch
from torch import Tensor


def checksum_of(tensors: Mapping[str, Tensor]) -> str:
    """SHA-256 of their names, shapes and bytes, sorted by name. Files hold it, so it must never change."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        tensor = tensors[name].detach().cpu().contiguous()
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
