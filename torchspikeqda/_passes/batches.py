"""Find the inputs, labels, groups and weights in a loader's batch."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.messages import described, listed, warn
from .._inputs.arrays import from_columns, is_list_of
from .._inputs.task import MaskTask, Task
from .models import LABEL_KEYS, TOKEN_KEYS, have_same_values, leaves_in, like

Unpack = Callable[[Any], Any]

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
_EXTRA_KEYS = ("groups", "sample_weight")
_SIMILAR_KEYS = ("group", "weight", "weights", "sample_weights")
_REMEDY = "Pass unpack_batch=, a function from a batch to (inputs, labels)."
_ABSENT = torch.zeros(0, dtype=torch.int64, device="cpu")  # stands for the labels that a batch lacks


class Parts(NamedTuple):
    inputs: Any
    labels: Any
    groups: Any = None
    sample_weight: Any = None


class BatchReader(NamedTuple):
    """Reads a batch by the user's `unpack` function, or else by its structure and its names."""

    task: Task
    unpack: Unpack | None
    is_borrowed: bool = False  # whether `unpack` was written for another loader, and may not apply

    def read(self, batch: Any, *, with_inputs: bool = True) -> Parts:
        """The parts, with the labels as a tensor. The inputs are looked for only `with_inputs`."""
        if not self.task.has_labels:
            return self._without_labels(batch, with_inputs)
        if self.unpack and not self.is_borrowed:
            parts = _as_parts(self.unpack(batch))
        elif given := self._try_unpacking(batch, [batch]):
            parts = _as_parts(given)
        else:
            labels = self._labels_in(batch)
            extras = map(_fields(batch).get, _EXTRA_KEYS)
            parts = Parts(self._inputs_in(batch) if with_inputs else None, labels, *extras)
        labels = from_columns(parts.labels, self.task.classes, collated=True)
        return parts._replace(labels=self.task.labels(labels))

    def inputs(self, batch: Any, *, may_hold_labels: bool) -> Any:
        """The inputs of a batch that need not have labels.

        An `unpack` that was written for labeled batches would fail without them. So it is also tried on
        variants of the batch, with empty tensors in the labels' place.
        """
        padded = [[*(_entries(batch) or [batch]), *[_ABSENT] * count] for count in (1, 2, 3)]
        variants: Sequence[Any]
        if isinstance(batch, Tensor):  # A bare tensor can hold its labels only as columns.
            variants = [*padded, batch] if may_hold_labels else padded
        elif isinstance(batch, Mapping):
            variants = [batch, defaultdict(lambda: _ABSENT, batch)]
        else:
            variants = [batch, *padded]
        given = self._try_unpacking(batch, variants)
        return _inputs_of(given) if given else self._inputs_in(batch)

    @contextmanager
    def explaining(self, batch: Any, place: str = "") -> Iterator[None]:
        """Add to any error where the batch was and how it was read. Warn of weights that went unread."""
        fields = _fields(batch)
        others = _entries(batch)[2:] if not (self.unpack or fields) else ()
        try:
            yield
        except (TypeError, ValueError) as error:
            hint = f" The batch {described(batch)} was read as (inputs, labels, ...). If not: {_REMEDY}"
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{place}{error}{hint if others else ''}") from None
        unread = "" if self.unpack else listed(_present(_SIMILAR_KEYS, fields))
        columns = [one for one in others if isinstance(one, Tensor) and one.ndim == 1]
        if unread or any(map(torch.is_floating_point, columns)):
            warn(
                f"The fit ignores {unread or 'the numbers after the labels'} in the batches. For weights or "
                "groups, make each batch a dict with 'sample_weight' or 'groups', or pass an unpack_batch= "
                "that returns one. To go without them, pass one that returns (inputs, labels)."
            )

    def _without_labels(self, batch: Any, with_inputs: bool) -> Parts:
        """The parts for a task that ignores labels. Zeros stand in for them, to give the batch's size."""
        if self.unpack:
            given = self.unpack(batch)
            if isinstance(given, Mapping) and "inputs" in given:
                given = {"labels": None, **given}
            parts = Parts(given, None) if isinstance(given, Tensor) else _as_parts(given)
        else:
            extras = map(_fields(batch).get, _EXTRA_KEYS)
            parts = Parts(self._inputs_in(batch) if with_inputs else batch, None, *extras)
        inputs = from_columns(parts.inputs, self.task.features, collated=True)
        arrays = (leaf for leaf in leaves_in(inputs) if getattr(leaf, "ndim", 0))
        size = len(next(arrays, inputs))
        return parts._replace(labels=_ABSENT.new_zeros(size))

    def _try_unpacking(self, batch: Any, variants: Sequence[Any]) -> Any:
        """What `unpack` returns for the first variant of the batch that it applies to, or None."""
        if not self.unpack:
            return None
        for variant in variants:
            with suppress(LookupError, AttributeError, TypeError, ValueError):
                given = self.unpack(variant)
                inputs = _inputs_of(given)
                is_stand_in = inputs is _ABSENT or (inputs is variant and variant is not batch)
                if not (inputs is None or is_stand_in or _is_one_sample(inputs, batch)):
                    return given
        return None

    def _inputs_in(self, batch: Any) -> Any:
        fields = _fields(batch)
        if not fields:
            if self.task.features > 3:
                batch = from_columns(batch, self.task.features, collated=True)
            return batch[0] if _entries(batch) else batch
        others = [key for key in fields if key not in (*self._label_keys(fields), *_EXTRA_KEYS)]
        keys = others if len(others) == 1 else _present(_INPUT_KEYS, fields)
        if len(keys) == 1:
            return fields[keys[0]]
        if _present(TOKEN_KEYS, fields):
            return like(fields, {key: fields[key] for key in others})
        if _entries(batch) and batch._fields[0] in others:
            return batch[0]
        raise ValueError(
            f"Cannot tell which entry of the batch {described(batch)} holds the inputs. {_REMEDY}"
        )

    def _label_keys(self, fields: Mapping[Any, Any]) -> list[str]:
        """A mask is the label only for a head that does segmentation, and never beside tokens."""
        keys = _present(LABEL_KEYS, fields)
        if not keys and isinstance(self.task, MaskTask) and not _present(TOKEN_KEYS, fields):
            return _present(_MASK_KEYS, fields)
        return keys

    def _labels_in(self, batch: Any) -> Any:
        fields = _fields(batch)
        entries = _entries(batch)
        if not fields:
            if entries[1:] and not self._is_misplaced(*entries):
                return entries[1]
        else:
            keys = self._label_keys(fields)
            if not keys and entries[1:]:  # A named tuple that names only its inputs.
                keys = [key for key in fields if key not in (*_INPUT_KEYS, *TOKEN_KEYS, *_MASK_KEYS)]
                if batch._fields[1] in keys:
                    return entries[1]
            if len(keys) == 1:
                return fields[keys[0]]
            entries = list(fields.values())
        several = entries[1:] and is_list_of(entries, Mapping | tuple | list)
        cause = " It looks like the batches of several loaders: pick one of them." if several else ""
        kind = ValueError if fields else TypeError
        raise kind(
            f"Cannot tell which entry of the batch {described(batch)} holds the labels.{cause} {_REMEDY}"
        )

    def _is_misplaced(self, first: Any, second: Any, *others: Any) -> bool:
        """Whether the second entry is not the labels: inputs after an index, a second view, or a batch."""
        if isinstance(second, Mapping):
            return True
        if _entries(second):
            starts_with_inputs = isinstance(second[0], Mapping) or getattr(second[0], "ndim", 0) > 1
            return starts_with_inputs and len({getattr(entry, "shape", None) for entry in second}) > 1
        if not (others and is_list_of([first, second], Tensor) and second.ndim > 1):
            return False
        each = second.shape[1:]
        if each == (self.task.classes,) != (self.task.features,):  # soft labels, or tags
            return False
        after_an_index = first.ndim == 1 and not first.is_floating_point() and each.numel() > 1
        is_a_view = second.is_floating_point() and second.shape == first.shape and each[0] > 1
        return after_an_index or is_a_view


def _as_parts(given: Any) -> Parts:
    """What `unpack_batch` returned."""
    if len(_entries(given)) in (2, 3):
        return Parts(*given)
    if isinstance(given, Mapping) and {"inputs", "labels"} <= given.keys() <= set(Parts._fields):
        return Parts(**given)
    raise TypeError(
        f"unpack_batch returned {described(given)}. It must return (inputs, labels), (inputs, labels, "
        "groups), or a dict with 'inputs', 'labels' and any of 'groups' and 'sample_weight'."
    )


def _inputs_of(given: Any) -> Any:
    """The inputs in what `unpack_batch` returned, which may lack labels."""
    return given["inputs"] if isinstance(given, Mapping) else _entries(given)[0]


def _is_one_sample(inputs: Any, batch: Any) -> bool:
    """Whether `unpack` has indexed into a tensor, where it expected a list of them."""
    first = (_entries(batch) or [batch])[0]
    is_row = isinstance(first, Tensor) and isinstance(inputs, Tensor) and inputs.shape == first.shape[1:]
    return is_row and have_same_values(inputs, first[0])


def _present(keys: Iterable[str], fields: Collection[Any]) -> list[str]:
    return [key for key in keys if key in fields]


def _entries(batch: Any) -> Sequence[Any]:
    """The items of a tuple or a list, and () for anything else."""
    return batch if isinstance(batch, tuple | list) else ()


def _fields(batch: Any) -> Mapping[Any, Any]:
    """The batch's entries by name. Empty for a plain tuple, or a named tuple with no familiar name."""
    if isinstance(batch, Mapping):
        return batch
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    if _present((*LABEL_KEYS, *_INPUT_KEYS, *TOKEN_KEYS), getattr(_entries(batch), "_fields", ())):
        return batch._asdict()
    return {}
