"""Call a user's model on a batch's inputs, and leave the model as it was."""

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

LABEL_KEYS = ("label", "labels", "target", "targets", "y")
# What tokenizers and audio processors give. Their models take these and their companions by name.
TOKEN_KEYS = ("input_ids", "inputs_embeds", "input_values", "input_features")
MAIN_KEYS = (*TOKEN_KEYS, "pixel_values")


def call(model: Callable[..., Any], inputs: Any) -> Any:
    """`model(inputs)`, or `model(**inputs)` for a tokenizer's output and a model that takes it by name."""
    named = inputs.keys() & MAIN_KEYS if isinstance(inputs, Mapping) else set()
    if not named:
        return model(inputs)
    parameters = parameters_of(model)
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    positional = [name for name, one in parameters.items() if one.kind is one.POSITIONAL_OR_KEYWORD]
    by_name = takes_any and all(name in inputs for name in positional[:1])
    if not (by_name or named.intersection(parameters)):
        return model(inputs)
    # Columns such as the raw text or an index come along in many batches.
    wanted = [key for key in inputs if key in parameters or (takes_any and isinstance(inputs[key], Tensor))]
    return model(**{key: inputs[key] for key in wanted if key not in LABEL_KEYS})


def parameters_of(model: Any) -> Mapping[str, inspect.Parameter]:
    """The parameters of a module's forward or of a function. Empty if it has no readable signature."""
    model = uncompiled(model)
    try:
        return inspect.signature(model.forward if isinstance(model, nn.Module) else model).parameters
    except (TypeError, ValueError):
        return {}


def uncompiled(model: Any) -> Any:
    return getattr(model, "_orig_mod", model)


def to_device(inputs: Any, device: torch.device, keep_double: bool) -> Any:
    """Move the tensors in any nest of containers, which keep their types. The original is not changed."""

    def move(value: Any) -> Any:
        if isinstance(value, Tensor):
            return (value.float() if value.dtype == torch.float64 and not keep_double else value).to(device)
        if isinstance(value, Mapping):
            return like(value, {key: move(item) for key, item in value.items()})
        if hasattr(value, "to"):
            return value.to(device)
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return type(value)(*map(move, value))
        if type(value) in (list, tuple):
            return type(value)(map(move, value))
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = copy.copy(value)
            for field in dataclasses.fields(value):
                object.__setattr__(value, field.name, move(getattr(value, field.name)))
        return value

    return move(inputs)


def leaves_in(value: Any) -> Iterator[Any]:
    """The values in any nest of mappings, lists, tuples and dataclasses."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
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
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


def like(mapping: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    """A copy of a mapping with other items. A mutable mapping keeps its type and attributes."""
    if not isinstance(mapping, MutableMapping):
        return items
    result = copy.copy(mapping)
    for key in mapping.keys() - items.keys():
        del result[key]
    for key, value in items.items():
        result[key] = value
    return result


def unwrapped(model: Any) -> Any:
    """The model inside DDP or DataParallel. The first would communicate, the second would copy the head."""
    while isinstance(inner := uncompiled(model), nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = inner.module
    return model


def first_weight(model: Any) -> Tensor | None:
    """A floating-point tensor that shows the model's device and dtype."""
    module = module_behind(model)
    tensors = chain(module.parameters(), module.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)


@contextmanager
def random_states_restored(device: torch.device) -> Iterator[None]:
    """On exit, restore the global random states of Python, NumPy, torch and the device."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        backend: Any = getattr(torch, device.type, None)
        if hasattr(backend, "get_rng_state"):  # an accelerator's
            restore.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield


@contextmanager
def undisturbed(model: Any, device: torch.device) -> Iterator[None]:
    """Eval mode and no grad. Afterwards each module's mode and the global random states are as before."""
    with random_states_restored(device), ExitStack() as restore:
        module = module_behind(model)
        for child in module.modules():
            restore.callback(setattr, child, "training", child.training)
        # This runs before the lines above. It undoes any side effects of a custom eval().
        restore.callback(module.train, module.training)
        module.eval()
        with torch.no_grad():
            yield


def module_behind(model: Any) -> nn.Module:
    """The module itself, the owner of a bound method such as `model.forward_features`, or an empty one."""
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else nn.Module()
