"""Read, compare and swap a module's weights: its floating-point parameters and buffers outside any head.

A head's fit is valid only for the weights that gave its embeddings, and a callback such as weight averaging
may swap in others. So the callbacks that refit a head tell one set of weights from another by a checksum.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._base.head import Head
from .inspecting import PLACEHOLDER, is_learning
from .packages import LightningModule


def weights_in(pl_module: nn.Module, state: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
    """Return the module's weights by name. An entry in the state dict `state` replaces the module's own."""
    state = state or {}
    head_prefixes = tuple(f"{name}." for name, child in pl_module.named_modules() if isinstance(child, Head))
    weights = {}
    for name, tensor in [*pl_module.named_parameters(), *pl_module.named_buffers()]:
        is_in_head = name.startswith(head_prefixes)
        if not is_in_head and tensor.is_floating_point() and not nn.parameter.is_lazy(tensor):
            weights[name] = state.get(name, tensor).detach()
    return weights


def checksum(weights: Mapping[str, Tensor]) -> int:
    """Compute a number that almost surely changes when the weights are trained or averaged.

    Each tensor's float32 bit patterns are summed as integers. Such a sum is exact, so it is the same on every
    device. It misses a permutation within a tensor, changes that cancel, and float64 changes that are too
    small for float32.
    """
    sums = [_stored_values(tensor).float().view(torch.int32).sum() for tensor in weights.values()]
    if not sums:
        return 0
    device = sums[0].device
    stacked = torch.stack([total.to(device) for total in sums])  # for a single host synchronization
    return hash(tuple(stacked.tolist()))


def _stored_values(tensor: Tensor) -> Tensor:
    """Return a dense tensor itself, or the entries that a sparse one stores."""
    if tensor.layout == torch.strided:
        return tensor
    return tensor.coalesce().values() if tensor.is_sparse else tensor.values()


class WeightsAtStart:
    """Remembers a checksum of the backbone's parameters, to tell later whether the backbone has learned.

    The backbone is the submodule at `path`. If `path` names no submodule, it is all of the module outside its
    heads. Buffers are left out, since they learn nothing from the labels. So is the parameter named
    `PLACEHOLDER`, a dummy that `SpikedQDAClassifier` holds only to give its optimizer something to step.
    """

    def __init__(self, pl_module: LightningModule, path: str) -> None:
        is_submodule = any(name == path for name, _ in pl_module.named_modules())
        prefix = f"{path}." if is_submodule else ""
        weights = weights_in(pl_module)
        self._names = [
            name
            for name, _ in pl_module.named_parameters()
            if name != PLACEHOLDER and name in weights and name.startswith(prefix)
        ]
        self._checksum = self._checksum_of(pl_module)

    def have_changed(self, pl_module: LightningModule) -> bool:
        # `is_learning` is false if all the parameters are frozen. The checksum alone would not do, because
        # averaging frozen weights can change their last bits.
        return is_learning(pl_module) and self._checksum_of(pl_module) != self._checksum

    def _checksum_of(self, pl_module: LightningModule) -> int:
        weights = weights_in(pl_module)
        return checksum({name: weights[name] for name in self._names if name in weights})


@contextmanager
def swapped_in(pl_module: nn.Module, weights: Mapping[str, Tensor]) -> Iterator[None]:
    """Copy other weights into the module, and copy its own back at the end."""
    with ExitStack() as restore:
        for name, tensor in weights_in(pl_module).items():
            restore.callback(tensor.copy_, tensor.clone())
            tensor.copy_(weights[name])
        yield


def restore_metadata(pl_module: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Give a checkpoint's state dict its `_metadata` back, where settings such as class names are saved.

    Lightning's `WeightAveraging` copies the averaged weights into a plain dict, which lacks that attribute.
    """
    if not hasattr(checkpoint["state_dict"], "_metadata"):
        with_metadata = pl_module.state_dict()
        with_metadata.clear()  # The metadata is an attribute, so it stays.
        with_metadata.update(checkpoint["state_dict"])
        checkpoint["state_dict"] = with_metadata
