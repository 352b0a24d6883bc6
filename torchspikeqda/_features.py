"""Features from several layers of a backbone, in one pass."""

import inspect
import threading
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.layers import Layer, find_layers, layer_problem, pool, tensor_in
from ._common.messages import described
from ._common.precision import is_being_captured
from ._passes.models import LABEL_KEYS, TOKEN_KEYS, first_weight, to_device, undisturbed, unwrapped


class MultiLayerFeatures(nn.Module):
    """Runs a backbone once, and joins several of its layers, each pooled and scaled to unit length.

    A layer is averaged over its positions, without those that an `attention_mask` hides. Only the layer that
    holds the usual embedding is read as the backbone reads it, for example by its class token. The backbone
    is left as it is, any number of threads may call this module, and gradients pass through it.

    Args:
        backbone: A torchvision, timm or transformers model, or any other module, with or without its
            classifier.
        example_input: One batch as the backbone takes it: a tensor, or a mapping such as a tokenizer's
            output.
        layers: Names from `backbone.named_modules()`. If None, three to six are chosen: the last output at
            each resolution of a CNN or evenly spaced blocks of a transformer, and the usual embedding.

    Attributes:
        layers: The names of the layers, in the order of their features.
        out_features: The total width, which is the head's `in_features`.

    Raises:
        TypeError, ValueError: If a layer does not exist, does not run exactly once or gives no tensor, or if
            no layers can be found.

    Example:
        >>> import torch, torchvision
        >>> images = torch.randn(2, 3, 64, 64)
        >>> features = MultiLayerFeatures(torchvision.models.resnet18().eval(), images)
        >>> features.layers, features(images).shape
        (['layer1', 'layer2', 'layer3', 'layer4'], torch.Size([2, 960]))
    """

    def __init__(self, backbone: nn.Module, example_input: Any, layers: Sequence[str] | None = None) -> None:
        if not isinstance(backbone, nn.Module):
            raise TypeError(
                f"The backbone must be an nn.Module, got a {type(backbone).__name__}. Pass the model first."
            )
        names = None if layers is None else [layers] if isinstance(layers, str) else list(layers)
        if names is not None and not (
            all(isinstance(name, str) for name in names) and 0 < len(names) == len(set(names))
        ):
            raise ValueError(
                f"layers must be distinct names from backbone.named_modules(), or None; got {layers!r:.200}."
            )
        values = example_input.values() if isinstance(example_input, Mapping) else [example_input]
        batch = next(
            (value for value in values if isinstance(value, Tensor) and value.ndim and len(value)), None
        )
        if batch is None:
            raise TypeError(
                f"example_input must be one batch as the backbone takes it, got {described(example_input)}. "
                "Pass a tensor, or a mapping of tensors such as tokenizer(texts, return_tensors='pt')."
            )
        super().__init__()
        inner = unwrapped(backbone)
        self.backbone = getattr(inner, "_orig_mod", inner)  # A compiled graph would not see the hooks.
        self.training = backbone.training
        self._keywords = _keywords(self.backbone, example_input)
        device = batch.device if (weight := first_weight(self.backbone)) is None else weight.device
        example = to_device(example_input, device, keep_double=True)
        arguments, named, mask = self._arguments(example)
        is_sequence = any(key in named for key in TOKEN_KEYS) or not batch.is_floating_point()
        with undisturbed(self.backbone, device):
            found = find_layers(
                self.backbone,
                lambda: self.backbone(*arguments, **named),
                len(batch),
                mask,
                is_sequence,
                names,
            )
        self._layers = [tuple(layer) for layer, _ in found]  # Built-in types load under `weights_only`.
        self.layers = [layer.name for layer, _ in found]
        self.out_features = sum(width for _, width in found)

    def forward(self, inputs: Any = None, **named: Any) -> Tensor:
        """Compute the features.

        Args:
            inputs: A batch like `example_input`.
            named: The entries of a mapping, if they are not passed whole.

        Returns:
            Features [N, out_features].

        Raises:
            RuntimeError: If a layer does not run exactly once on this input.
        """
        arguments, named, mask = self._arguments(inputs, **named)
        layers: list[Layer] = [Layer(*layer) for layer in self._layers]  # type: ignore[arg-type]
        pooled: list[list[tuple[Tensor, torch.dtype]]] = [[] for _ in layers]
        # Each call has its own hooks, which ignore other threads. A graph is traced by one thread.
        thread = 0 if torch.compiler.is_dynamo_compiling() else threading.get_ident()

        def hook_for(layer: Layer, results: list[tuple[Tensor, torch.dtype]]) -> Any:
            def hook(module: nn.Module, given: tuple[Any, ...], output: Any) -> None:
                x = given[0] if layer.pooling == "input" else tensor_in(output)
                if x is not None and (not thread or thread == threading.get_ident()):
                    # Activation checkpointing recomputes without this hook, so it must not hold these
                    # tensors.
                    checkpointed = module.training and x.requires_grad and not is_being_captured()
                    with (
                        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)
                        if checkpointed
                        else nullcontext()
                    ):
                        results.append((pool(x, layer, mask), x.dtype))

            return hook

        hooks = [
            (_submodule(self.backbone, layer.name), hook_for(layer, results))
            for layer, results in zip(layers, pooled, strict=False)
        ]
        _call_with_hooks(self.backbone, arguments, named, hooks)
        for layer, results in zip(layers, pooled, strict=True):
            if len(results) != 1:
                raise RuntimeError(layer_problem(layer.name, len(results)))
        return torch.cat([F.normalize(x).to(dtype) for ((x, dtype),) in pooled], 1)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, out_features={self.out_features}"

    def _arguments(
        self, inputs: Any = None, **named: Any
    ) -> tuple[tuple[Any, ...], dict[str, Any], Tensor | None]:
        """The backbone's positional and keyword arguments, and any attention mask."""
        if isinstance(inputs, Mapping):
            named = {**inputs, **named}
        elif inputs is not None and not named:
            return (inputs,), {}, None
        elif inputs is not None:
            named = {self._keywords[0]: inputs, **named}
        mask = named.get("attention_mask")
        mask = mask if isinstance(mask, Tensor) and mask.ndim == 2 else None
        if not any(key in self._keywords for key in named):
            return (named if inputs is None else inputs,), {}, mask
        named = {key: value for key, value in named.items() if key in self._keywords}
        if mask is not None and ("input_ids" in named or "inputs_embeds" in named):
            named, mask = _padded_on_the_right(named, mask)
        return (), named | ({"use_cache": False} if "use_cache" in self._keywords else {}), mask


def _keywords(backbone: nn.Module, example: Any) -> tuple[str, ...]:
    """The names that the backbone takes. Batches also carry others, such as labels or the raw text."""
    try:
        parameters = list(inspect.signature(backbone.forward).parameters.values())
    except (TypeError, ValueError):
        return ()
    names = [one.name for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    required = [one.name for one in parameters if one.name in names and one.default is one.empty]
    if (
        isinstance(example, Mapping)
        and any(one.kind is one.VAR_KEYWORD for one in parameters)
        and not set(names) & set(example)
        and not required
    ):
        names += list(example)
    return tuple(name for name in names if name not in LABEL_KEYS)


def _padded_on_the_right(named: dict[str, Any], mask: Tensor) -> tuple[dict[str, Any], Tensor]:
    """Padding on the left would shift the tokens' positions, and with them the features."""
    leading = (mask.long().cumsum(1) == 0).sum(1, keepdim=True)
    index = (torch.arange(mask.shape[1], device=mask.device) + leading) % mask.shape[1]

    def rolled(value: Any) -> Any:
        if not isinstance(value, Tensor) or value.ndim not in (2, 3) or value.shape[:2] != mask.shape:
            return value
        return value.gather(1, index if value.ndim == 2 else index[..., None].expand_as(value))

    shifted = {key: value if key.startswith("decoder") else rolled(value) for key, value in named.items()}
    return shifted, rolled(mask)


def _call_with_hooks(
    backbone: nn.Module, arguments: tuple[Any, ...], named: dict[str, Any], hooks: list[tuple[Any, Any]]
) -> None:
    """`register_forward_hook` is neither safe across threads nor traceable, so this edits their dicts."""
    if torch.compiler.is_dynamo_compiling():
        before = [module._forward_hooks for module, _ in hooks]
        for module, hook in hooks:
            module._forward_hooks = {**module._forward_hooks, -1 - len(module._forward_hooks): hook}
        backbone(*arguments, **named)
        for (module, _), own in zip(hooks, before):  # noqa: B905
            module._forward_hooks = own
        return
    try:
        for module, hook in hooks:
            module._forward_hooks[id(hook)] = hook
        backbone(*arguments, **named)
    finally:
        for module, hook in hooks:
            module._forward_hooks.pop(id(hook), None)


def _submodule(module: nn.Module, name: str) -> Any:
    for part in name.split(".") if name else ():
        module = getattr(module, part)
    return module
