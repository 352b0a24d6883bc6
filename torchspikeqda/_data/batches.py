"""Find the inputs and labels in a batch."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .inputs import as_labels

Unpack = Callable[[Any], tuple[Any, Any]]

_LABEL_KEYS = ("label", "labels", "target", "targets", "y")
_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "features", "embeddings")
_REMEDY = "Pass unpack_batch=, a function from a batch to (inputs, labels)."


def inputs_and_labels(batch: Any, unpack: Unpack | None) -> tuple[Any, Tensor]:
    if unpack is not None:
        inputs, given = _unpacked(batch, unpack)
        return inputs, as_labels(given)
    labels = labels_in(batch, None)
    return inputs_in(batch), labels


def inputs_in(batch: Any) -> Any:
    """The inputs of a tuple or dict, which need not hold labels."""
    if not isinstance(batch, Mapping):
        return batch[0]
    others = [key for key in batch if key not in _LABEL_KEYS]
    keys = others if len(others) == 1 else [key for key in _INPUT_KEYS if key in batch]
    if len(keys) != 1:
        raise ValueError(f"Cannot tell which of the batch's keys {list(batch)} holds the inputs. {_REMEDY}")
    return batch[keys[0]]


def labels_in(batch: Any, unpack: Unpack | None) -> Tensor:
    """The labels alone, for a batch whose inputs need not be understood."""
    if unpack is not None:
        return inputs_and_labels(batch, unpack)[1]
    if isinstance(batch, tuple | list) and len(batch) >= 2:
        return as_labels(batch[1])
    if not isinstance(batch, Mapping):
        raise TypeError(f"Cannot find labels in a batch of type {type(batch).__name__}. {_REMEDY}")
    keys = [key for key in _LABEL_KEYS if key in batch]
    if len(keys) != 1:
        raise ValueError(f"Cannot tell which of the batch's keys {list(batch)} holds the labels. {_REMEDY}")
    return as_labels(batch[keys[0]])


def to_device(inputs: Any, device: torch.device) -> Any:
    """Move a tensor, or the tensors in a dict, list or tuple."""
    if isinstance(inputs, Mapping):
        return {key: to_device(value, device) for key, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(to_device(value, device) for value in inputs)
    return inputs.to(device) if hasattr(inputs, "to") else inputs


def _unpacked(batch: Any, unpack: Unpack) -> tuple[Any, Any]:
    pair = unpack(batch)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"unpack_batch returned a {type(pair).__name__}. It must return (inputs, labels).")
    return pair
