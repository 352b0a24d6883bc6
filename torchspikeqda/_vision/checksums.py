"""The checksum by which a picture model's file detects damage and identifies its fit."""

import hashlib
from collections.abc import Mapping

import torch
from torch import Tensor


def checksum_of(tensors: Mapping[str, Tensor]) -> str:
    """Return the SHA-256 of the names, shapes and bytes. Saved files hold it, so it must never change."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        tensor = tensors[name].detach().cpu().contiguous()
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
