"""Convert the attributes of a `SpikedQDA` estimator to and from the form in which they are pickled.

That form holds only NumPy arrays and built-in types, so that skops can audit a saved estimator. These
attributes are converted, and all others are kept as they are:

- `_head` becomes `_saved_head`: its buffers as arrays, and its constructor's arguments as JSON.
- `statistics_`, the store of training samples that `partial_fit` adds to, becomes `_saved_statistics`: its
  state dict as arrays, and its budget, the most bytes of samples that it may keep.
- `device` and `dtype` become text if they are torch objects. `_torch_parameters` lists those that were.
"""

import copy
import json
from typing import Any

import numpy as np
import torch

from .._base.head import Head
from .._base.module import arguments_of, buffers_of
from .._data.statistics import samples_of
from .._loading import load_any

_ADDED_PARAMETERS = {"unlabeled_label": None, "blocks": None}  # Pickles of earlier releases lack them.


def to_plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """Make the state to pickle from an estimator's attributes."""
    state = dict(attributes)
    head = state.pop("_head", None)
    if head:
        state["_saved_head"] = _saved_head(head)

    statistics = state.pop("statistics_", None)
    if statistics:
        state["_saved_statistics"] = (_as_arrays(statistics.state_dict()), samples_of(statistics).budget)

    as_text = [name for name in ("device", "dtype") if isinstance(state[name], torch.device | torch.dtype)]
    for name in as_text:
        state[name] = str(state[name])
    state["_torch_parameters"] = as_text
    return state


def from_plain(state: dict[str, Any]) -> dict[str, Any]:
    """Restore an estimator's attributes from a pickled state."""
    attributes: dict[str, Any] = _ADDED_PARAMETERS | state
    for name in attributes.pop("_torch_parameters", ()):
        text = attributes[name].removeprefix("torch.")
        attributes[name] = torch.device(text) if name == "device" else getattr(torch, text)

    if "_saved_head" in attributes:
        arrays, arguments = attributes.pop("_saved_head")
        # `load_any` builds a head from a checkpoint. That lists each head's arguments under the prefix of its
        # tensors' names, which here is empty.
        checkpoint = _as_tensors(arrays) | {"torchspikeqda": {"": arguments}}
        attributes["_head"] = load_any(checkpoint, device=attributes["device"])

    if "_saved_statistics" in attributes:
        arrays, budget = attributes.pop("_saved_statistics")
        empty = attributes["_head"].new_statistics(memory_budget=budget)
        attributes["statistics_"] = empty.load_state_dict(_as_tensors(arrays, attributes["device"]))
    return attributes


def _saved_head(head: Head) -> tuple[dict[str, np.ndarray], str]:
    """Return the head's buffers, and its arguments as JSON."""
    # `partial_fit` puts off the fit, and leaves the head's buffers, such as `bulk`, on the meta device.
    # A copy that is moved off that device resets itself, and so is saved as an unfitted head.
    if head.bulk.is_meta:
        head = copy.deepcopy(head).to_empty(device="cpu")
    return _as_arrays(buffers_of(head).snapshot()), json.dumps(arguments_of(head))


def _as_arrays(tensors: dict[str, torch.Tensor]) -> dict[str, np.ndarray]:
    return {name: value.cpu().numpy() for name, value in tensors.items()}


def _as_tensors(arrays: dict[str, np.ndarray], device: Any = None) -> dict[str, Any]:
    return {name: torch.tensor(np.array(value), device=device or "cpu") for name, value in arrays.items()}
