"""Features from several layers of a backbone, in one pass."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.calling import Inputs, inputs_for, no_batch_axis
from ._backbones.hooks import read_blocks
from ._backbones.planning import plan_reading
from ._backbones.pooling import POOLINGS, Block, pool
from ._common.messages import listed, warn
from ._inference import traced_call
from ._inputs.arrays import is_list_of
from ._passes.models import first_weight, to_device, uncompiled, undisturbed, unwrapped

_RECIPE = "torchspikeqda features"  # the key of the layers and the pooling in a state dict's metadata


class MultiLayerFeatures(nn.Module):
    """Runs a backbone once, and joins several of its layers, each pooled and scaled to unit length.

    A layer is pooled over its positions, without those that an `attention_mask` hides. The usual embedding
    comes last, and is read as the backbone reads it, for example by its class token. The constructor tries
    the backbone on a few batches of one or two samples, and warns if it is random or depends on padding.
    The backbone is left as it is, any number of threads may call this module, and gradients pass through it.

    Args:
        backbone: A torchvision, timm or transformers model, or any other module, with or without its
            classifier.
        example_input: One batch as the backbone takes it: a tensor, or a mapping such as a tokenizer's
            output. One sample is enough.
        layers: Names from `backbone.named_modules()`, or from another instance's `layers`. If None, up to
            five are chosen: the last output at each resolution of a CNN or evenly spaced blocks of a
            transformer, and the usual embedding.
        pooling: One or several of "mean", "center", "max", "std", "first" and "last". Each gives a block of
            features for each layer. "center" is the mean over the middle half of each axis.

    Attributes:
        layers: The names of the layers, in the order of their features.
        pooling: The names of the poolings, as a list.
        blocks: The width of each block, for the head's `blocks`.
        out_features: The total width, which is the head's `in_features`.

    Raises:
        TypeError, ValueError: If a layer does not exist, does not run exactly once or cannot be pooled as
            asked, or if no layers can be found.

    Example:
        >>> import torch, torchvision
        >>> images = torch.randn(2, 3, 64, 64)
        >>> features = MultiLayerFeatures(torchvision.models.resnet18().eval(), images)
        >>> features.layers, features.blocks, features(images).shape
        (['layer1', 'layer2', 'layer3', 'layer4'], (64, 128, 256, 512), torch.Size([2, 960]))
    """

    def __init__(
        self,
        backbone: nn.Module,
        example_input: Any,
        layers: Sequence[str] | None = None,
        *,
        pooling: str | Sequence[str] = "mean",
    ) -> None:
        if not isinstance(backbone, nn.Module):
            raise TypeError(
                f"The backbone must be an nn.Module, got a {type(backbone).__name__}. Pass the model first."
            )
        names = None if layers is None else _distinct_names(layers)
        if names == []:
            raise ValueError(
                f"layers must be distinct names from backbone.named_modules(), or None; got {layers!r:.200}."
            )
        poolings = _distinct_names(pooling)
        if not poolings or not set(poolings) <= set(POOLINGS):
            raise ValueError(f"pooling must be one or several of {listed(POOLINGS)}; got {pooling!r:.200}.")
        super().__init__()
        self.training = backbone.training
        backbone = uncompiled(unwrapped(backbone))  # A compiled graph would not see the hooks.
        weight = first_weight(backbone)
        device = torch.device("cpu")
        if weight is not None and not weight.is_meta:
            device = weight.device
            example_input = to_device(example_input, device, keep_double=True)
        with undisturbed(backbone, device):
            reading = plan_reading(backbone, example_input, names, poolings)
        self.backbone = reading.backbone
        self.layers = list(dict.fromkeys(block.name for block in reading.blocks))
        self.pooling = poolings
        self.blocks = tuple(reading.widths)
        self.out_features = sum(self.blocks)
        self._keywords = reading.keywords
        self._input_ndim = inputs_for(reading.keywords, example_input, {}).main.ndim
        self._layers = [tuple(block) for block in reading.blocks]  # Built-in types load under `weights_only`.

    def forward(self, inputs: Any = None, **named: Any) -> Tensor:
        """Compute the features.

        Args:
            inputs: A batch like `example_input`.
            named: The entries of a mapping, if they are not passed whole.

        Returns:
            Features [N, out_features], on the device of the last layer.

        Raises:
            RuntimeError: If a layer does not run exactly once on this input.
            ValueError: If the input has no batch axis.
        """
        if isinstance(inputs, torch.fx.Proxy):
            return traced_call(self, inputs, named)
        blocks = [Block(*fields) for fields in self._layers]  # type: ignore[arg-type]
        call = inputs_for(self._keywords, inputs, named)

        def compute() -> Tensor:
            parts = read_blocks(self.backbone, call, blocks, _unit_features)
            return torch.cat([part.to(parts[-1].device) for part in parts], 1)

        if not (isinstance(call.main, Tensor) and call.main.ndim == self._input_ndim - 1):
            return compute()
        # With one axis less than the example, this is a single sample, unless the backbone takes both kinds.
        try:
            features = compute()
        except (AssertionError, IndexError, RuntimeError, ValueError) as error:
            raise ValueError(no_batch_axis("The input", call.main)) from error
        if len(features) != len(call.main):
            raise ValueError(no_batch_axis("The input", call.main))
        return features

    def extra_repr(self) -> str:
        return f"layers={self.layers}, pooling={self.pooling}, out_features={self.out_features}"

    def _recipe(self) -> dict[str, Any]:
        return {"layers": list(self.layers), "pooling": list(self.pooling)}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The recipe goes into the state dict's metadata, which `torch.save` keeps beside the tensors."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1], {})
        metadata[_RECIPE] = json.dumps(self._recipe())

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *arguments: Any, **named: Any
    ) -> None:
        saved = json.loads(local_metadata.get(_RECIPE, "null"))
        if saved and saved != self._recipe():
            settings = ", ".join(f"{name}={value}" for name, value in saved.items())
            warn(
                f"This state dict was saved from other features than this {type(self).__name__} gives, so a "
                f"head that was fitted on those is wrong for these. Build it with {settings}, or refit "
                "the head."
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments, **named)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what earlier releases did not keep. Without the layers' widths, there is one block."""
        blocks = [Block(*fields) for fields in state["_layers"]]
        of_first_layer = [block.pooling for block in blocks if block.name == blocks[0].name]
        pooling = [name for name in of_first_layer if name in POOLINGS] or ["mean"]
        defaults = {"blocks": (state["out_features"],), "pooling": pooling, "_input_ndim": 0}
        super().__setstate__(defaults | state)


def _unit_features(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]) -> Tensor:
    return F.normalize(pool(x, block, inputs, source_size)).to(x.dtype)


def _distinct_names(given: Any) -> list[str]:
    """One name or several, as a list. It is empty for anything else."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return names if is_list_of(names, str) and len(set(names)) == len(names) else []
