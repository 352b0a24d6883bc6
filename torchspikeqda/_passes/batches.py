"""Find the inputs, labels, groups and weights in a loader's batch.

`BatchReader` gets them in one of two ways:

1. From the user's `unpack_batch` function, if there is one and it applies to the batch.
2. Otherwise from the batch's own structure, as `batch_layouts.py` reads it: by position or by usual names.

The user writes `unpack_batch` for one loader's labeled batches, but it may also be given the batches of
another loader, or batches without labels. On those it is only tried. If it raises, or returns something that
cannot be the inputs, the batch is read in the second way.

A batch's *entries* are the items of a tuple or a list. Its *fields* are the named values of a mapping, a
dataclass or a named tuple. Groups are ids that mark the samples which are not independent of each other.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.messages import described, listed, warn
from .._inputs.arrays import from_columns
from .._inputs.task import Task
from .batch_layouts import UNPACK_REMEDY, entries_of, fields_of, inputs_in, keys_among, labels_in
from .models import have_same_values, leaves_in

Unpack = Callable[[Any], Any]

_NEAR_MISSES = ("group", "weight", "weights", "sample_weights")  # for "groups" and "sample_weight"
_ABSENT = torch.zeros(0, dtype=torch.int64, device="cpu")  # stands for the labels that a batch lacks
_MOST_ABSENT = 3  # entries that a batch may lack: its labels, its groups and its weights


class Parts(NamedTuple):
    """What a fit needs of one batch."""

    inputs: Any
    labels: Any
    groups: Any = None
    sample_weight: Any = None


class BatchReader(NamedTuple):
    """Reads a batch by the user's `unpack` function, or else by its structure and its names."""

    task: Task  # the head's sizes and kind of labels. An anomaly head's task has no labels.
    unpack: Unpack | None
    is_borrowed: bool = False  # whether `unpack` was written for another loader, and may not apply

    def read(self, batch: Any, *, with_inputs: bool = True) -> Parts:
        """The parts, with the labels as a tensor.

        A caller that has the embeddings already turns off `with_inputs`, so that a batch whose inputs cannot
        be found is no error.
        """
        if not self.task.has_labels:
            parts = self._parts_without_labels(batch, with_inputs)
            # Zeros stand in for the labels, to give the batch's size.
            return parts._replace(labels=_ABSENT.new_zeros(self._size_of(parts.inputs)))
        parts = self._parts_with_labels(batch, with_inputs)
        # A DataLoader collates labels that are Python lists into columns, which `from_columns` stacks.
        labels = from_columns(parts.labels, self.task.classes, collated=True)
        return parts._replace(labels=self.task.labels(labels))

    def inputs(self, batch: Any, *, may_hold_labels: bool) -> Any:
        """The inputs of a batch that need not have labels.

        `may_hold_labels` says whether a batch that is one bare tensor may have labels among its columns.
        """
        unpacked = self._try_unpacking(batch, _with_stand_ins_for_labels(batch, may_hold_labels))
        if unpacked:
            return _inputs_of(unpacked)
        return inputs_in(batch, self.task)

    @contextmanager
    def explaining(self, batch: Any, place: str = "") -> Iterator[None]:
        """Wrap the use of a batch, to explain its TypeError or ValueError, or else warn of unread weights.

        The message gets `place` as a prefix. If the batch has more than two entries and was read by position,
        the message says so, because that reading may be the mistake.
        """
        fields = fields_of(batch)
        is_read_by_position = not self.unpack and not fields
        entries_after_labels = entries_of(batch)[2:] if is_read_by_position else ()
        try:
            yield
        except (TypeError, ValueError) as error:
            message = f"{place}{error}"
            if entries_after_labels:
                message += (
                    f" The batch {described(batch)} was read as (inputs, labels, ...). If not: "
                    f"{UNPACK_REMEDY}"
                )
            error_type = TypeError if isinstance(error, TypeError) else ValueError
            raise error_type(message) from None
        if not self.unpack:
            _warn_of_unread_weights(fields, entries_after_labels)

    def _parts_with_labels(self, batch: Any, with_inputs: bool) -> Parts:
        """The parts for a task that needs labels."""
        if self.unpack and not self.is_borrowed:
            return _as_parts(self.unpack(batch))
        unpacked = self._try_unpacking(batch, variants=[batch])
        if unpacked:
            return _as_parts(unpacked)
        labels = labels_in(batch, self.task)
        inputs = inputs_in(batch, self.task) if with_inputs else None
        return _with_groups_and_weights(batch, inputs, labels)

    def _parts_without_labels(self, batch: Any, with_inputs: bool) -> Parts:
        """The parts for a task that ignores labels. So `unpack` need not return any."""
        if not self.unpack:
            # Without `with_inputs`, the whole batch stands in for them, as `read` needs only their length.
            inputs = inputs_in(batch, self.task) if with_inputs else batch
            return _with_groups_and_weights(batch, inputs, labels=None)
        unpacked = self.unpack(batch)
        if isinstance(unpacked, Tensor):
            return Parts(inputs=unpacked, labels=None)
        if isinstance(unpacked, Mapping) and "inputs" in unpacked:
            unpacked = {"labels": None, **unpacked}
        return _as_parts(unpacked)

    def _size_of(self, inputs: Any) -> int:
        """How many samples the inputs hold: the length of their first array, or else their own."""
        inputs = from_columns(inputs, self.task.features, collated=True)
        for leaf in leaves_in(inputs):
            if getattr(leaf, "ndim", 0):
                return len(leaf)
        return len(inputs)

    def _try_unpacking(self, batch: Any, variants: Sequence[Any]) -> Any:
        """What `unpack` returns for the first variant of the batch that it applies to, or None."""
        if not self.unpack:
            return None
        for variant in variants:
            with suppress(LookupError, AttributeError, TypeError, ValueError):
                unpacked = self.unpack(variant)
                if _are_real_inputs(_inputs_of(unpacked), batch, variant):
                    return unpacked
        return None


def _with_groups_and_weights(batch: Any, inputs: Any, labels: Any) -> Parts:
    """The parts, with any groups and weights that the batch holds under their exact names."""
    fields = fields_of(batch)
    return Parts(inputs, labels, groups=fields.get("groups"), sample_weight=fields.get("sample_weight"))


def _as_parts(unpacked: Any) -> Parts:
    """The parts in what `unpack_batch` returned."""
    if len(entries_of(unpacked)) in (2, 3):
        return Parts(*unpacked)
    if isinstance(unpacked, Mapping):
        keys = set(unpacked)
        if keys.issuperset(["inputs", "labels"]) and keys.issubset(Parts._fields):
            return Parts(**unpacked)
    raise TypeError(
        f"unpack_batch returned {described(unpacked)}. It must return (inputs, labels), (inputs, labels, "
        "groups), or a dict with 'inputs', 'labels' and any of 'groups' and 'sample_weight'."
    )


def _inputs_of(unpacked: Any) -> Any:
    """The inputs in what `unpack_batch` returned, which may lack labels."""
    if isinstance(unpacked, Mapping):
        return unpacked["inputs"]
    return entries_of(unpacked)[0]


def _with_stand_ins_for_labels(batch: Any, may_hold_labels: bool) -> list[Any]:
    """Variants of a batch to try `unpack` on, the likeliest first.

    An `unpack` that was written for labeled batches would fail without the labels. So some variants have
    empty tensors in their place.
    """
    if isinstance(batch, Mapping):
        return [batch, defaultdict(lambda: _ABSENT, batch)]
    entries = list(entries_of(batch)) or [batch]
    padded = [entries + [_ABSENT] * count for count in range(1, _MOST_ABSENT + 1)]
    if not isinstance(batch, Tensor):
        return [batch, *padded]
    # A bare tensor can hold its labels only as columns, so it is tried last.
    return [*padded, batch] if may_hold_labels else padded


def _are_real_inputs(inputs: Any, batch: Any, variant: Any) -> bool:
    """Whether what `unpack` took from a variant of the batch can be the batch's inputs."""
    if inputs is None or inputs is _ABSENT:
        return False
    if inputs is variant and variant is not batch:  # These inputs would include the stand-ins.
        return False
    return not _is_one_sample(inputs, batch)


def _is_one_sample(inputs: Any, batch: Any) -> bool:
    """Whether the supposed inputs are only the first sample of the batch's first tensor.

    That happens if `unpack` takes `batch[0]` of what it expects to be a list, but is a tensor.
    """
    first = batch[0] if entries_of(batch) else batch
    if not (isinstance(first, Tensor) and isinstance(inputs, Tensor)):
        return False
    return inputs.shape == first.shape[1:] and have_same_values(inputs, first[0])


def _warn_of_unread_weights(fields: Mapping[Any, Any], entries_after_labels: Sequence[Any]) -> None:
    """Warn if a batch seems to hold weights or groups, but not under the names that are read."""
    near_misses = keys_among(_NEAR_MISSES, fields)
    if near_misses:
        unread = listed(near_misses)
    elif any(_may_be_weights(entry) for entry in entries_after_labels):
        unread = "the numbers after the labels"
    else:
        return
    warn(
        f"The fit ignores {unread} in the batches. For weights or groups, make each batch a dict with "
        "'sample_weight' or 'groups', or pass an unpack_batch= that returns one. To go without them, pass "
        "one that returns (inputs, labels)."
    )


def _may_be_weights(entry: Any) -> bool:
    return isinstance(entry, Tensor) and entry.ndim == 1 and entry.is_floating_point()
