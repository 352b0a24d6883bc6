"""Find the inputs and the labels in a batch by its structure, where the user has not said how.

A batch can be read in two ways:

- By position, through its *entries*. A tuple or a list is (inputs, labels, ...).
- By name, through its *fields*. A mapping or a dataclass has them under usual names such as "image".

A named tuple has both, and its names go first. Where the answer is unclear, an error asks for `unpack_batch`.

The head's `Task` gives its number of `features` and `classes`, and is a `MaskTask` in segmentation.
`LABEL_KEYS` are names such as "label" and "y", and `TOKEN_KEYS` are names such as "input_ids".
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .._common.messages import described
from .._inputs.arrays import from_columns, is_list_of
from .._inputs.task import MaskTask, Task
from .models import LABEL_KEYS, TOKEN_KEYS, mapping_like

UNPACK_REMEDY = "Pass unpack_batch=, a function from a batch to (inputs, labels)."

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
_MASK_KEYS = ("mask", "masks")
_EXTRA_KEYS = ("groups", "sample_weight")
_MOST_USUAL_ENTRIES = 3  # inputs, labels and groups


def inputs_in(batch: Any, task: Task) -> Any:
    """What the model is to be called with."""
    fields = fields_of(batch)
    if fields:
        return _inputs_by_name(batch, fields, task)
    # A DataLoader collates embeddings that are Python lists into a list with one column for each feature,
    # which `from_columns` stacks. With very few features, that could not be told from the usual entries.
    if task.features > _MOST_USUAL_ENTRIES:
        batch = from_columns(batch, task.features, collated=True)
    return batch[0] if entries_of(batch) else batch


def labels_in(batch: Any, task: Task) -> Any:
    """The labels, as the batch holds them."""
    fields = fields_of(batch)
    if fields:
        return _labels_by_name(batch, fields, task)
    entries = entries_of(batch)
    if len(entries) > 1 and _second_may_be_labels(entries, task):
        return entries[1]
    raise TypeError(_no_labels_message(batch, entries))


def entries_of(batch: Any) -> Sequence[Any]:
    """The items of a tuple or a list, and () for anything else."""
    return batch if isinstance(batch, tuple | list) else ()


def fields_of(batch: Any) -> Mapping[Any, Any]:
    """The batch's values by name. Empty for a plain tuple, or a named tuple with no familiar name."""
    if isinstance(batch, Mapping):
        return batch
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    tuple_names = getattr(entries_of(batch), "_fields", ())
    if keys_among((*LABEL_KEYS, *_INPUT_KEYS, *TOKEN_KEYS), tuple_names):
        return batch._asdict()
    return {}


def keys_among(keys: Iterable[str], fields: Collection[Any]) -> list[str]:
    """Those of the keys that the fields have."""
    return [key for key in keys if key in fields]


def _inputs_by_name(batch: Any, fields: Mapping[Any, Any], task: Task) -> Any:
    """The inputs of a batch that has fields. The rules are tried in turn."""
    not_inputs = (*_label_keys(fields, task), *_EXTRA_KEYS)
    candidates = [key for key in fields if key not in not_inputs]
    if len(candidates) == 1:
        return fields[candidates[0]]

    usual_keys = keys_among(_INPUT_KEYS, fields)
    if len(usual_keys) == 1:
        return fields[usual_keys[0]]

    if keys_among(TOKEN_KEYS, fields):  # A tokenizer's output goes to the model as a whole.
        return mapping_like(fields, {key: fields[key] for key in candidates})

    is_named_tuple = bool(entries_of(batch))
    if is_named_tuple and batch._fields[0] in candidates:
        return batch[0]
    raise ValueError(
        f"Cannot tell which entry of the batch {described(batch)} holds the inputs. {UNPACK_REMEDY}"
    )


def _labels_by_name(batch: Any, fields: Mapping[Any, Any], task: Task) -> Any:
    """The labels of a batch that has fields."""
    keys = _label_keys(fields, task)
    if not keys and len(entries_of(batch)) > 1:
        # A named tuple that names only its inputs. The labels are its second entry, or its only other one.
        keys = [key for key in fields if key not in (*_INPUT_KEYS, *TOKEN_KEYS, *_MASK_KEYS)]
        if batch._fields[1] in keys:
            return batch[1]
    if len(keys) == 1:
        return fields[keys[0]]
    raise ValueError(_no_labels_message(batch, list(fields.values())))


def _label_keys(fields: Mapping[Any, Any], task: Task) -> list[str]:
    """The fields with a usual name for labels. A mask is one only in segmentation, and not beside tokens."""
    keys = keys_among(LABEL_KEYS, fields)
    if not keys and isinstance(task, MaskTask) and not keys_among(TOKEN_KEYS, fields):
        return keys_among(_MASK_KEYS, fields)
    return keys


def _second_may_be_labels(entries: Sequence[Any], task: Task) -> bool:
    """Whether the second entry can be the labels. It cannot in a batch that looks like one of these:

    - (one loader's batch, another loader's batch)
    - (indices, inputs, labels)
    - (inputs, a second augmented view of them, labels)
    """
    first, second, *others = entries
    if _is_a_batch_itself(second):
        return False
    # The last two layouts have a third entry, and their second is a tensor with several axes.
    if not (others and isinstance(first, Tensor) and isinstance(second, Tensor) and second.ndim > 1):
        return True

    sample_shape = second.shape[1:]
    # A value for each class means labels, unless an embedding has that many values too.
    are_soft_labels_or_tags = sample_shape == (task.classes,) and task.classes != task.features
    if are_soft_labels_or_tags:
        return True
    first_is_index = first.ndim == 1 and not first.is_floating_point()
    are_inputs_after_index = first_is_index and sample_shape.numel() > 1
    # A tensor [N, 1, ...] is not taken for a view, as it may be a column of labels or a mask.
    is_second_view = second.is_floating_point() and second.shape == first.shape and sample_shape[0] > 1
    return not (are_inputs_after_index or is_second_view)


def _is_a_batch_itself(value: Any) -> bool:
    """Whether a value is a mapping, or a sequence of inputs and something of another shape."""
    if isinstance(value, Mapping):
        return True
    entries = entries_of(value)
    if not entries:
        return False
    starts_with_inputs = isinstance(entries[0], Mapping) or getattr(entries[0], "ndim", 0) > 1
    return starts_with_inputs and len({getattr(entry, "shape", None) for entry in entries}) > 1


def _no_labels_message(batch: Any, values: Sequence[Any]) -> str:
    """For a batch that holds these values, none of which is clearly its labels."""
    cause = ""
    if len(values) > 1 and is_list_of(values, Mapping | tuple | list):
        cause = " It looks like the batches of several loaders: pick one of them."
    return f"Cannot tell which entry of the batch {described(batch)} holds the labels.{cause} {UNPACK_REMEDY}"
