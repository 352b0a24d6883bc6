"""Convert the contents of `ClassStatistics` to named tensors, and back from those of any format.

`ClassStatistics` collects the samples of a fit within a memory budget, and `Contents` is all that it holds.
That includes a `Task`, which has a head's sizes, class names and kind of labels, and checks its batches.

The same tensors serve as the statistics' state dict, inside their pickles, and as messages between ranks:

- `format_version`.
- `layout`: the numbers of features and classes, `normalize`, and a code for a multi-label or an anomaly head.
- `rows` and `labels`: the labeled samples that are kept, with `groups`, `weights` and `probabilities` if they
  have any.
- `class_names`, if there are any, as the bytes of a JSON list.
- The fields of `Dropped`, if some samples did not fit the memory budget and were summed up: each class's
  `counts`, `means` and weight (`totals`), and the within-class `scatter`. Outliers are left out of those, and
  have their counts in `set_aside` and their weights in `set_aside_totals`.
- `unlabeled`, if there are unlabeled samples.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._common.version import FORMAT_VERSION, require_known_format
from .._inputs.arrays import is_list_of
from .._inputs.batch import Rows
from .._inputs.task import MaskTask, Task, task_from
from .contents import Contents
from .store import Dropped

_SUMS = ("counts", "means", "scatter")  # of the dropped samples. Every format has all of these or none.
_INTEGERS = ("layout", "class_names", "groups", "counts", "set_aside")
_NOT_NEGATIVE = (
    "layout",
    "labels",
    "weights",
    "probabilities",
    "counts",
    "totals",
    "set_aside",
    "set_aside_totals",
)
_ENTRIES = {"rows", "unlabeled", *_INTEGERS, *_NOT_NEGATIVE, *Dropped._fields}
# The codes in the optional fourth entry of a layout.
_MULTILABEL = 1
_ANOMALY = 2
_DAMAGED = "These are not whole statistics. Pass what ClassStatistics.state_dict() gave."


def state_from(contents: Contents) -> dict[str, Tensor]:
    """Views of the contents' tensors, under their saved names."""
    task = contents.task
    rows = contents.rows
    layout = [task.features, task.classes, contents.normalize]
    if task.is_multilabel:
        layout.append(_MULTILABEL)
    if not task.has_labels:
        layout.append(_ANOMALY)
    state = {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "layout": torch.tensor(layout, device="cpu"),
        "rows": rows.x,
        "labels": rows.targets.labels,
        "groups": rows.groups,
        "weights": rows.targets.weights,
        "probabilities": rows.targets.probabilities,
    }
    if task.names:
        name_bytes = list(json.dumps(task.names).encode())
        state["class_names"] = torch.tensor(name_bytes, dtype=torch.uint8, device="cpu")
    if contents.dropped:
        state |= contents.dropped._asdict()
    if len(contents.unlabeled):
        state["unlabeled"] = contents.unlabeled
    return {name: value for name, value in state.items() if value is not None}


def contents_from(state: Mapping[str, Tensor], dtype: torch.dtype) -> Contents:
    """Read saved statistics of any format. Raises ValueError if they are damaged or newer."""
    _check_version(state)
    state = {name: state[name] for name in _ENTRIES if name in state}
    _check_entries(state)
    task, normalize = _read_layout(state, dtype)
    _check_shapes(state, task)

    # A task checks batches in the form that a user passes, but labels are stored in another. Multi-label
    # targets become soft labels with one extra class, which `stored_classes` counts, and segmentation masks
    # become one label per position. So both are checked by a plain single-label task. An anomaly head has no
    # labels, and its own task does the check.
    plain_task = Task(task.features, task.stored_classes, dtype, names=None)
    rows = _read_rows(state, plain_task if task.has_labels else task)
    unlabeled = plain_task.check_unlabeled(state.get("unlabeled", [])).rows.x
    return Contents(task, normalize, rows=rows, dropped=_read_dropped(state), unlabeled=unlabeled)


def _check_version(state: Any) -> None:
    if not isinstance(state, Mapping):
        raise ValueError(_DAMAGED)
    version = state.get("format_version")
    if not (isinstance(version, Tensor) and version.numel() == 1):
        raise _damaged("format_version")
    require_known_format(version.item(), "These statistics have")


def _check_entries(state: Mapping[str, Tensor]) -> None:
    """Check that the entries are there, and that each holds numbers of the right kind."""
    required = ["layout", "rows", "labels"]
    if any(name in state for name in Dropped._fields):
        required += _SUMS
    for name in required:
        if name not in state:
            raise _damaged(name)
    for name, values in state.items():
        if not isinstance(values, Tensor) or values.layout != torch.strided or values.is_meta:
            raise _damaged(name)
        if values.is_complex() or (name in _INTEGERS and values.is_floating_point()):
            raise _damaged(name)
        if name in _NOT_NEGATIVE and not ((values >= 0) & values.isfinite()).all():
            raise _damaged(name)
        if name in ("means", "scatter") and not values.isfinite().all():
            raise _damaged(name)
    layout = state["layout"]
    if layout.shape not in ((3,), (4,)) or not layout[:2].all():  # Neither size may be zero.
        raise _damaged("layout")


def _read_layout(state: Mapping[str, Tensor], dtype: torch.dtype) -> tuple[Task, bool]:
    """The task that the statistics were collected for, and whether their samples are normalized."""
    features, classes, normalize, *code = state["layout"].tolist()
    is_anomaly = code == [_ANOMALY]
    is_multilabel = bool(code) and not is_anomaly
    names = _read_names(state, classes)
    task = task_from(
        features, classes, dtype, multilabel=is_multilabel, names=names, has_labels=not is_anomaly
    )
    # An anomaly head's group ids also tell which rows come from one feature map, so they are not optional.
    if is_anomaly and len(state["rows"]) and "groups" not in state:
        raise _damaged("groups")
    return task, bool(normalize)


def _read_names(state: Mapping[str, Tensor], classes: int) -> tuple[str, ...] | None:
    if "class_names" not in state:
        return None
    try:
        names = json.loads(bytes(state["class_names"].tolist()))
    except (TypeError, ValueError):
        raise _damaged("class_names") from None
    if not is_list_of(names, str) or len(names) != classes:
        raise _damaged("class_names")
    return tuple(names)


def _check_shapes(state: Mapping[str, Tensor], task: Task) -> None:
    features = task.features
    classes = task.stored_classes
    per_sample = state["labels"].shape[:1]
    shapes: dict[str, tuple[int, ...]] = {
        "totals": (classes,),
        "means": (classes, features),
        "scatter": (features, features),
        "counts": (classes,),
        "set_aside": (classes,),
        "set_aside_totals": (classes,),
        "labels": per_sample,
        "groups": per_sample,
        "weights": per_sample,
        "rows": (*per_sample, features),
        "probabilities": (*per_sample, classes),
    }
    for name, shape in shapes.items():
        if name in state and state[name].shape != shape:
            raise _damaged(name)


def _read_rows(state: Mapping[str, Tensor], task: Task) -> Rows:
    """The labeled samples, whose values and labels are checked as those of a new batch would be."""
    rows = task.check(state["rows"], state["labels"]).rows
    targets = rows.targets._replace(weights=state.get("weights"), probabilities=state.get("probabilities"))
    return Rows(rows.x, targets, state.get("groups"))


def _read_dropped(state: Mapping[str, Tensor]) -> Dropped | None:
    """The sums of the dropped samples, if there are any, with defaults for what older formats lack.

    Format 1 had no outliers. Formats 1 and 2 had no weights, so there each weight equals its count.
    """
    if "counts" not in state:
        return None
    counts = state["counts"]
    means = state["means"]
    set_aside = state.get("set_aside", 0 * counts)
    return Dropped(
        totals=state.get("totals", counts.to(means)),
        means=means,
        scatter=state["scatter"],
        counts=counts,
        set_aside=set_aside,
        set_aside_totals=state.get("set_aside_totals", set_aside.to(means)),
    )


def _damaged(name: str) -> ValueError:
    return ValueError(f"{_DAMAGED} The entry {name!r} is missing or damaged.")


# A pickle holds the tensors above under "state", and beside them `normalize`, the memory budget and the task.
# Its key for the task is "layout", which is not the tensor of that name.


def task_fields(task: Task) -> tuple[Any, ...]:
    """A task as the positional arguments of `task_from`, which is how pickles hold it."""
    ignore_index = task.ignore_index if isinstance(task, MaskTask) else None
    fields = (task.features, task.classes, task.dtype, ignore_index, task.is_multilabel, task.names)
    if task.has_labels:  # True is the default of the last argument, `has_labels`, so it is left out.
        return fields
    return (*fields, task.has_labels)


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Convert a pickle of format 1, which held the object's attributes, to what a present one holds."""
    features = old["_features"]
    classes = old["_classes"]
    normalize = old["_normalize"]
    dtype = old["_rows"].dtype
    state = {
        "format_version": torch.tensor(1),
        "layout": torch.tensor([features, classes, normalize]),
        "rows": old["_rows"],
        "labels": old["_labels"],
    }
    if old["_rest"]:  # the counts, means and scatter of the dropped samples
        state.update(zip(_SUMS, old["_rest"], strict=False))
    budget = old["_capacity"] * features * dtype.itemsize
    return {"layout": (features, classes, dtype), "normalize": normalize, "budget": budget, "state": state}
