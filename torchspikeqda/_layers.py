"""`LayerReader`, the base class of `MultiLayerFeatures` and `MultiLayerMaps`.

Its constructor searches a backbone for layers, and keeps a plan for reading them. The plan is a list of
`Block`s, each of which names a layer and says how to read it. Its `forward` prepares the backbone's
arguments, and leaves the rest to the subclass.

The *recipe* is those of the constructor's arguments that decide what the features are. It is saved with the
state dict, so that loading can warn if the module was rebuilt with other arguments.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ._backbones.calling import Inputs, inputs_for, no_batch_axis_message
from ._backbones.pooling import Block
from ._backbones.searching import Search, search_layers
from ._backbones.selecting import Plan
from ._common.messages import warn
from ._inference import traced_call
from ._inputs.arrays import is_list_of
from ._passes.models import first_weight, to_device, uncompiled, undisturbed, unwrapped

_RECIPE_KEY = "torchspikeqda features"  # in a state dict's metadata


class LayerReader(nn.Module):
    """A backbone, and the layers to read from it. A subclass says what is made of them."""

    def __init__(
        self,
        backbone: nn.Module,
        example_input: Any,
        layers: Any,
        make_plan: Callable[[Search, list[str] | None], Plan],
        with_means: bool,
    ) -> None:
        """Search the backbone, and plan how to read it.

        Args:
            backbone: The user's model.
            example_input: One batch as the backbone takes it.
            layers: The user's names of layers, or None to choose them.
            make_plan: Makes the plan from the result of the search and those names.
            with_means: Whether the mean of a map can stand for the backbone's usual embedding, which is the
                vector that a linear probe would read. False if the user wants only other poolings.
        """
        if not isinstance(backbone, nn.Module):
            raise TypeError(
                f"The backbone must be an nn.Module, got a {type(backbone).__name__}. Pass the model first."
            )
        names = None if layers is None else distinct_names(layers)
        if names == []:
            raise ValueError(
                f"layers must be distinct names from backbone.named_modules(), or None; got {layers!r:.200}."
            )
        super().__init__()
        self.training = backbone.training

        # Take off any wrapper of DDP, DataParallel or torch.compile. Layers are read by forward hooks, which
        # a compiled graph would not run.
        backbone = uncompiled(unwrapped(backbone))
        weight = first_weight(backbone)
        device = torch.device("cpu")
        if weight is not None and not weight.is_meta:
            device = weight.device
            example_input = to_device(example_input, device, keep_double=True)
        with undisturbed(backbone, device):  # in eval mode, without grad, and restoring the random states
            search = search_layers(backbone, example_input, with_means)
            plan = make_plan(search, names)

        self.backbone = search.backbone  # For an encoder-decoder model, this may be its encoder alone.
        self.layers = list(dict.fromkeys(block.name for block in plan.blocks))
        self.blocks = tuple(plan.widths)  # The public `blocks` are only each `Block`'s number of features.
        self.out_features = sum(self.blocks)
        self._keywords = search.keywords  # the names under which the backbone takes a batch's entries
        self._input_ndim = search.observed.inputs.main.ndim  # `main` is a batch's images or tokens.
        # The blocks are kept as plain tuples, because `weights_only` can unpickle only built-in types.
        self._layers = [tuple(block) for block in plan.blocks]
        # For heat maps, each block has a second one that reads its layer as a map of the image, or else None.
        self._maps = [None if block is None else tuple(block) for block in plan.maps]

    def forward(self, inputs: Any = None, **named: Any) -> Tensor:
        """Run the backbone once, and join its layers.

        Args:
            inputs: A batch like `example_input`.
            named: The entries of a mapping, if they are not passed whole.

        Returns:
            Features [N, out_features] or maps [N, out_features, height, width], on the last layer's device.

        Raises:
            RuntimeError: If a layer does not run exactly once on this input.
            ValueError: If the input has no batch axis.
        """
        if isinstance(inputs, torch.fx.Proxy):  # torch.fx records this module as one node of its graph.
            return traced_call(self, inputs, named)
        call = inputs_for(self._keywords, inputs, named)
        lacks_an_axis = isinstance(call.main, Tensor) and call.main.ndim == self._input_ndim - 1
        if not lacks_an_axis:
            return self._compute(call)

        # An input with one axis less than the example is probably a sample without a batch axis. But some
        # backbones take both shapes, so it is refused only if the call fails or gives another length.
        try:
            features = self._compute(call)
        except (AssertionError, IndexError, RuntimeError, ValueError) as error:
            raise ValueError(no_batch_axis_message("The input", call.main)) from error
        if len(features) != len(call.main):
            raise ValueError(no_batch_axis_message("The input", call.main))
        return features

    def extra_repr(self) -> str:
        return f"{_as_arguments(self._recipe())}, out_features={self.out_features}"

    def _compute(self, inputs: Inputs) -> Tensor:
        """Call the backbone, and make the result of `forward` from its layers."""
        raise NotImplementedError

    def _recipe(self) -> dict[str, Any]:
        """The constructor's arguments that decide what the features are."""
        raise NotImplementedError

    def _planned_blocks(self) -> list[Block]:
        return [Block(*fields) for fields in self._layers]  # type: ignore[arg-type]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The recipe goes into the state dict's metadata, which `torch.save` keeps beside the tensors."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        module_path = prefix[:-1]  # The prefix ends in a dot.
        metadata = getattr(destination, "_metadata", {}).get(module_path, {})
        metadata[_RECIPE_KEY] = json.dumps(self._recipe())

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *arguments: Any, **named: Any
    ) -> None:
        saved = json.loads(local_metadata.get(_RECIPE_KEY, "null"))
        if saved and saved != self._recipe():
            warn(
                f"This state dict was saved from other features than this {type(self).__name__} gives, so a "
                f"head that was fitted on those is wrong for these. Build it with {_as_arguments(saved)}, or "
                "refit the head."
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments, **named)


def distinct_names(given: Any) -> list[str]:
    """One string or several different ones, as a list. The list is empty for any other input."""
    is_collection = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if is_collection else [given]
    are_valid = is_list_of(names, str) and len(set(names)) == len(names)
    return names if are_valid else []


def _as_arguments(recipe: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in recipe.items())
