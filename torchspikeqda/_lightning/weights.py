"""Tell one set of a module's weights from another, whoever swaps them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._base.head import Head
from .packages import Callback, LightningModule, Trainer

# The name in checkpoints of the one parameter of `SpikedQDAClassifier`, which learns nothing.
_PLACEHOLDER = "_placeholder"
_AVERAGERS = {"StochasticWeightAveraging", "WeightAveraging"}


def kinds_of(thing: Any) -> set[str]:
    """The names of an object's class and base classes, which are the same in both Lightning packages."""
    return {kind.__name__ for kind in type(thing).__mro__}


def is_classifier(pl_module: LightningModule) -> bool:
    """Whether it is a `SpikedQDAClassifier`, of either package."""
    return "FrozenClassifier" in kinds_of(pl_module)


def averager_in(trainer: Trainer) -> Callback | None:
    return callback_in(trainer, _AVERAGERS)


def callback_in(trainer: Trainer, kinds: set[str]) -> Callback | None:
    """The first of the Trainer's callbacks that is of a class with one of these names."""
    return next((one for one in trainer.callbacks if kinds_of(one) & kinds), None)  # type: ignore[attr-defined]


def is_learning(pl_module: LightningModule) -> bool:
    return any(weight.requires_grad for name, weight in pl_module.named_parameters() if name != _PLACEHOLDER)


def weights_in(pl_module: nn.Module, state: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
    """The module's tensors outside any head, with the values of `state` where it has them."""
    heads = tuple(f"{name}." for name, child in pl_module.named_modules() if isinstance(child, Head))
    tensors = [*pl_module.named_parameters(), *pl_module.named_buffers()]
    return {
        name: (state or {}).get(name, tensor).detach()
        for name, tensor in tensors
        if not name.startswith(heads) and tensor.is_floating_point() and not nn.parameter.is_lazy(tensor)
    }


def checksum(weights: Mapping[str, Tensor]) -> int:
    """A number that changes with any weight. Integer sums are exact, so it is the same on every device."""
    sums = [_stored_values(tensor).float().view(torch.int32).sum() for tensor in weights.values()]
    return hash(tuple(torch.stack([total.to(sums[0].device) for total in sums]).tolist())) if sums else 0


class WeightsAtStart:
    """A checksum of the backbone's parameters. Buffers are left out, since they learn no labels.

    The backbone is the submodule at a path, or else all of the module outside its heads.
    """

    def __init__(self, pl_module: LightningModule, path: str) -> None:
        names = [name for name, _ in pl_module.named_parameters() if name != _PLACEHOLDER]
        is_submodule = any(name == path for name, _ in pl_module.named_modules())
        known = weights_in(pl_module)
        self._names = [
            name for name in names if name in known and (not is_submodule or name.startswith(f"{path}."))
        ]
        self._checksum = self._checksum_of(pl_module)

    def have_changed(self, pl_module: LightningModule) -> bool:
        # Averaging frozen weights can change their last bits.
        return is_learning(pl_module) and self._checksum_of(pl_module) != self._checksum

    def _checksum_of(self, pl_module: LightningModule) -> int:
        weights = weights_in(pl_module)
        return checksum({name: weights[name] for name in self._names if name in weights})


def _stored_values(tensor: Tensor) -> Tensor:
    """A dense tensor itself, or the entries that a sparse one stores."""
    if tensor.layout == torch.strided:
        return tensor
    return tensor.coalesce().values() if tensor.is_sparse else tensor.values()


def restore_metadata(pl_module: nn.Module, checkpoint: dict[str, Any]) -> None:
    """Give a checkpoint's state dict its metadata back, which holds the class names and the pooling.

    `WeightAveraging` copies the averaged weights into a plain dict, which has none.
    """
    if not hasattr(checkpoint["state_dict"], "_metadata"):
        state = pl_module.state_dict()
        state.clear()
        state.update(checkpoint["state_dict"])
        checkpoint["state_dict"] = state


@contextmanager
def holding(pl_module: nn.Module, weights: Mapping[str, Tensor]) -> Iterator[None]:
    """Temporarily copy other weights into the module."""
    with ExitStack() as restore:
        for name, tensor in weights_in(pl_module).items():
            restore.callback(tensor.copy_, tensor.clone())
            tensor.copy_(weights[name])
        yield
