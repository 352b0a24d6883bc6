"""Find the inputs, labels, groups and weights in a loader's batch."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from .._common.messages import described
from .._inputs.arrays import from_columns
from .._inputs.batch import Layout

Unpack = Callable[[Any], Any]

LABEL_KEYS = ("label", "labels", "target", "targets", "y")
_MASK_KEYS = ("mask", "masks")
_INPUT_KEYS = (
    "image",
    "images",
    "img",
    "pixel_values",
    "input",
    "inputs",
    "x",
    "features",
    "embedding",
    "embeddings",
)
# What tokenizers and audio processors give. Their models take these and their companions by name.
TOKEN_KEYS = ("input_ids", "inputs_embeds", "input_values", "input_features")
_REMEDY = "Pass unpack_batch=, a function from a batch to (inputs, labels)."


class Parts(NamedTuple):
    inputs: Any
    labels: Tensor
    groups: Any = None
    sample_weight: Any = None


def parts_of(batch: Any, unpack: Unpack | None, layout: Layout, *, with_inputs: bool = True) -> Parts:
    """Without `with_inputs`, the inputs need not be understood."""
    if unpack is None:
        labels = _labels_in(batch, layout)
        parts = Parts(inputs_in(batch, None, layout) if with_inputs else None, labels)
    elif isinstance(given := unpack(batch), tuple | list) and len(given) in (2, 3):
        parts = Parts(*given)
    elif isinstance(given, Mapping) and {"inputs", "labels"} <= given.keys() <= set(Parts._fields):
        parts = Parts(**given)
    else:
        raise TypeError(
            f"unpack_batch returned {described(given)}. It must return (inputs, labels), (inputs, labels, "
            "groups), or a dict with 'inputs', 'labels' and any of 'groups' and 'sample_weight'."
        )
    return parts._replace(labels=layout.labels(from_columns(parts.labels, layout.classes, collated=True)))


def inputs_in(batch: Any, unpack: Unpack | None, layout: Layout) -> Any:
    """The inputs of a batch, which need not hold labels."""
    if unpack is not None:
        given = unpack(batch)
        return given["inputs"] if isinstance(given, Mapping) else given[0]
    fields = _fields(batch)
    if fields is None:
        batch = from_columns(batch, layout.features, collated=True) if layout.features > 3 else batch
        return batch[0] if isinstance(batch, tuple | list) else batch
    label_keys = _label_keys(fields, layout)
    others = [key for key in fields if key not in label_keys]
    keys = others if len(others) == 1 else [key for key in _INPUT_KEYS if key in fields]
    if len(keys) == 1:
        return fields[keys[0]]
    if any(key in fields for key in TOKEN_KEYS):
        return like(fields, {key: fields[key] for key in others})
    if isinstance(batch, tuple) and batch._fields[0] in others:  # type: ignore[attr-defined]
        return batch[0]
    raise ValueError(f"Cannot tell which entry of the batch {described(batch)} holds the inputs. {_REMEDY}")


@contextmanager
def explaining(batch: Any, unpack: Unpack | None, place: str = "") -> Iterator[None]:
    """Add to an error where the batch was, and how it was read if that may have been the wrong way."""
    try:
        yield
    except (TypeError, ValueError) as error:
        hint = ""
        if unpack is None and _fields(batch) is None and isinstance(batch, tuple | list) and len(batch) > 2:
            hint = f" The batch {described(batch)} was read as (inputs, labels, ...). If it is not: {_REMEDY}"
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{place}{error}{hint}") from None


def like(mapping: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    """Other items in a copy of a mapping, with its type and attributes if it can be changed."""
    if not isinstance(mapping, MutableMapping):
        return items
    result = copy.copy(mapping)
    for key in mapping.keys() - items.keys():
        del result[key]
    for key, value in items.items():
        result[key] = value
    return result


def _fields(batch: Any) -> Mapping[Any, Any] | None:
    """The entries by name, if their names say anything."""
    if isinstance(batch, Mapping):
        return batch
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    if isinstance(batch, tuple) and {*getattr(batch, "_fields", ())} & {
        *LABEL_KEYS,
        *_INPUT_KEYS,
        *TOKEN_KEYS,
    }:
        return batch._asdict()  # type: ignore[attr-defined]
    return None


def _label_keys(fields: Mapping[Any, Any], layout: Layout) -> list[str]:
    """A mask is the label only for a head that does segmentation, and never beside tokens."""
    keys = [key for key in LABEL_KEYS if key in fields]
    segments = layout.ignore_index is not None and not any(key in fields for key in TOKEN_KEYS)
    return keys or [key for key in _MASK_KEYS if key in fields and segments]


def _labels_in(batch: Any, layout: Layout) -> Any:
    fields = _fields(batch)
    keys = [] if fields is None else _label_keys(fields, layout)
    if fields is not None and len(keys) == 1:
        return fields[keys[0]]
    is_sequence = isinstance(batch, tuple | list) and len(batch) >= 2
    if fields is not None and is_sequence and not keys:  # A named tuple that names only its inputs.
        others = [key for key in fields if key not in (*_INPUT_KEYS, *TOKEN_KEYS, *_MASK_KEYS)]
        if len(others) == 1 or batch._fields[1] in others:
            return fields[others[0]] if len(others) == 1 else batch[1]
    elif fields is None and is_sequence and not _is_misplaced(batch, layout):
        return batch[1]
    entries = list(batch.values()) if isinstance(batch, Mapping) else batch if is_sequence else []
    several = len(entries) > 1 and all(isinstance(entry, Mapping | tuple | list) for entry in entries)
    cause = " It looks like the batches of several loaders: pick one of them." if several else ""
    kind = TypeError if fields is None else ValueError
    raise kind(f"Cannot tell which entry of the batch {described(batch)} holds the labels.{cause} {_REMEDY}")


def _is_misplaced(batch: Any, layout: Layout) -> bool:
    """Whether the second entry is plainly no labels, but inputs after an index, a view or another batch."""
    first, second = batch[:2]
    if isinstance(second, Mapping):
        return True
    if isinstance(second, tuple | list):
        return any(isinstance(entry, Mapping) or getattr(entry, "ndim", 0) > 1 for entry in second[:1]) and (
            len({getattr(entry, "shape", None) for entry in second}) > 1
        )
    if len(batch) < 3 or not isinstance(first, Tensor) or not isinstance(second, Tensor) or second.ndim < 2:
        return False
    if second.shape[1:] == (layout.classes,) and layout.classes != layout.features:  # soft or multi-label
        return False
    after_an_index = first.ndim == 1 and not first.is_floating_point() and second.shape[1:].numel() > 1
    return after_an_index or (
        second.is_floating_point() and second.shape == first.shape and second.shape[1] > 1
    )
