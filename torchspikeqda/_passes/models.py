"""Call a user's model on a batch's inputs, and leave the model as it was.

A model is any callable: a module, a bound method of one, or a plain function. Its inputs are a tensor, or any
nest of containers that holds tensors. The functions come in three groups:

1. Calling a model, and looking through the wrappers around it.
2. Keeping a pass from changing the model's mode or the random states.
3. Moving, listing and comparing the tensors in a nest of containers.
"""

import copy
import dataclasses
import inspect
import random
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# The usual names of a batch's entries. A model that takes one of MAIN_KEYS by name takes its companions, such
# as the attention mask, by name too.
LABEL_KEYS = ("label", "labels", "target", "targets", "y")
TOKEN_KEYS = ("input_ids", "inputs_embeds", "input_values", "input_features")  # of text and of sound
MAIN_KEYS = (*TOKEN_KEYS, "pixel_values")


def call(model: Callable[..., Any], inputs: Any) -> Any:
    """`model(inputs)`, or `model(**inputs)` for a tokenizer's output and a model that takes it by name."""
    main_keys = inputs.keys() & MAIN_KEYS if isinstance(inputs, Mapping) else set()
    if not main_keys:
        return model(inputs)

    parameters = parameters_of(model)
    declares_main_key = bool(main_keys.intersection(parameters))
    has_kwargs = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    positional_names = [name for name, one in parameters.items() if one.kind is one.POSITIONAL_OR_KEYWORD]
    # A model such as `forward(batch, **kwargs)` wants the whole mapping, in spite of its **kwargs.
    lacks_first_argument = bool(positional_names) and positional_names[0] not in inputs
    takes_names = declares_main_key or (has_kwargs and not lacks_first_argument)
    if not takes_names:
        return model(inputs)

    # Many batches also carry labels, the raw text or an index, which the model must not get.
    accepted = [
        key for key in inputs if key in parameters or (has_kwargs and isinstance(inputs[key], Tensor))
    ]
    return model(**{key: inputs[key] for key in accepted if key not in LABEL_KEYS})


def parameters_of(model: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters of a module's forward or of a function. Empty if it has no readable signature."""
    model = uncompiled(model)
    try:
        function = model.forward if isinstance(model, nn.Module) else model
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def uncompiled(model: Any) -> Any:
    """The module inside the wrapper that `torch.compile` returns, or else the model itself."""
    return getattr(model, "_orig_mod", model)


def unwrapped(model: Any) -> Any:
    """The model without any DistributedDataParallel or DataParallel around it.

    A call through the first would communicate with the other ranks. One through the second would run copies
    of the model, and so of any head in it.
    """
    while isinstance(wrapper := uncompiled(model), nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = wrapper.module
    return model


def module_behind(model: Any) -> nn.Module:
    """The module itself, or the owner of a bound method such as `model.forward_features`.

    For a plain function it is an empty module, so that callers need no special case.
    """
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else nn.Module()


def first_weight(model: Any) -> Tensor | None:
    """A floating-point tensor that shows the model's device and dtype."""
    module = module_behind(model)
    tensors = chain(module.parameters(), module.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)


@contextmanager
def undisturbed(model: Any, device: torch.device) -> Iterator[None]:
    """Run in eval mode and without grad. Afterwards, restore each module's mode and the random states."""
    with random_states_restored(device), ExitStack() as restore:
        module = module_behind(model)
        # The callbacks run in reverse order. First `train` undoes any side effects of a custom `eval`, and
        # then each submodule gets its own flag back.
        for submodule in module.modules():
            restore.callback(setattr, submodule, "training", submodule.training)
        restore.callback(module.train, module.training)
        module.eval()
        with torch.no_grad():
            yield


@contextmanager
def random_states_restored(device: torch.device) -> Iterator[None]:
    """On exit, restore the global random states of Python, NumPy, torch and the device."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        backend: Any = getattr(torch, device.type, None)
        if hasattr(backend, "get_rng_state"):  # Only an accelerator's module, such as torch.cuda, has it.
            restore.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield


def to_device(inputs: Any, device: torch.device, keep_double: bool) -> Any:
    """Move the tensors in any nest of containers, which keep their types. The original is not changed.

    Without `keep_double`, float64 tensors are rounded to float32 before they move.
    """

    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            if value.dtype == torch.float64 and not keep_double:
                value = value.float()
            return value.to(device)
        if isinstance(value, Mapping):
            return mapping_like(value, {key: move(item) for key, item in value.items()})
        if hasattr(value, "to"):
            return value.to(device)
        if isinstance(value, tuple) and hasattr(value, "_fields"):  # a named tuple
            return type(value)(*[move(item) for item in value])
        if type(value) in (list, tuple):
            return type(value)([move(item) for item in value])
        if _is_dataclass_instance(value):
            moved = copy.copy(value)
            for field in dataclasses.fields(moved):  # `object.__setattr__` also works if the class is frozen.
                object.__setattr__(moved, field.name, move(getattr(moved, field.name)))
            return moved
        return value

    return move(inputs)


def mapping_like(original: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    """A mapping of these items. It has the type and the attributes of `original`, if that is mutable."""
    if not isinstance(original, MutableMapping):
        return items
    result = copy.copy(original)
    for key in original.keys() - items.keys():
        del result[key]
    for key, value in items.items():
        result[key] = value
    return result


def leaves_in(value: Any) -> Iterator[Any]:
    """The values in any nest of mappings, lists, tuples and dataclasses."""
    if _is_dataclass_instance(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from leaves_in(item)
    else:
        yield value


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in leaves_in(value) if isinstance(leaf, Tensor)]


def have_same_values(first: Tensor, second: Tensor) -> bool:
    """Like `torch.equal`, but for any devices, layouts and dtypes, and with NaN equal to NaN."""
    if first.is_nested or second.is_nested or first.shape != second.shape:
        return False
    first = first.to_dense().cpu()
    second = second.to_dense().cpu()
    is_same = (first == second) | (first.isnan() & second.isnan())
    return bool(is_same.all())


def _is_dataclass_instance(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)
