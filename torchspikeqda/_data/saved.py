"""Statistics as named tensors, in the present format and from the earlier ones."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._common.version import FORMAT_VERSION, require_known_format
from .._inputs.arrays import is_list_of
from .._inputs.batch import Rows
from .._inputs.task import MaskTask, Task, task_from
from .contents import Contents
from .store import Dropped

_SUMS = ("counts", "means", "scatter")  # Every format has all of these or none.
_INTEGERS = ("layout", "class_names", "groups", "counts", "set_aside")
_NOT_NEGATIVE = (
    *("layout", "labels", "weights", "probabilities"),
    *("counts", "totals", "set_aside", "set_aside_totals"),
)
_ENTRIES = {"rows", "unlabeled", *_INTEGERS, *_NOT_NEGATIVE, *Dropped._fields}
# The optional fourth entry of a layout.
_MULTILABEL = 1
_ANOMALY = 2
_DAMAGED = "These are not whole statistics. Pass what ClassStatistics.state_dict() gave."


def state_from(contents: Contents) -> dict[str, Tensor]:
    """Views of the contents' tensors, under their saved names."""
    task = contents.task
    rows = contents.rows
    on_cpu = partial(torch.tensor, device="cpu")
    layout = [task.features, task.classes, contents.normalize]
    if task.is_multilabel:
        layout.append(_MULTILABEL)
    if not task.has_labels:
        layout.append(_ANOMALY)
    state = {
        "format_version": on_cpu(FORMAT_VERSION),
        "layout": on_cpu(layout),
        "rows": rows.x,
        "labels": rows.targets.labels,
        "groups": rows.groups,
        "weights": rows.targets.weights,
        "probabilities": rows.targets.probabilities,
    }
    if task.names:
        state["class_names"] = on_cpu(list(json.dumps(task.names).encode()), dtype=torch.uint8)
    if contents.dropped:
        state |= contents.dropped._asdict()
    if len(contents.unlabeled):
        state["unlabeled"] = contents.unlabeled
    return {name: value for name, value in state.items() if value is not None}


def contents_from(state: Mapping[str, Tensor], dtype: torch.dtype) -> Contents:
    """Saved statistics of any format. Raises ValueError if they are damaged or newer."""
    if not isinstance(state, Mapping):
        raise ValueError(_DAMAGED)
    version = state.get("format_version")
    if not (isinstance(version, Tensor) and version.numel() == 1):
        raise _damaged("format_version")
    require_known_format(version.item(), "These statistics have")
    state = {name: state[name] for name in _ENTRIES if name in state}
    _check_entries(state)
    features, classes, normalize, *kind = state["layout"].tolist()
    names = _names_in(state, classes)
    has_labels = kind != [_ANOMALY]
    task = task_from(features, classes, dtype, multilabel=bool(kind), names=names, has_labels=has_labels)
    if not has_labels and len(state["rows"]) and "groups" not in state:
        raise _damaged("groups")
    _check_shapes(state, task)

    plain = Task(features, task.stored_classes, dtype, names=None)
    rows = (plain if has_labels else task).check(state["rows"], state["labels"]).rows
    targets = rows.targets._replace(weights=state.get("weights"), probabilities=state.get("probabilities"))
    unlabeled = plain.check_unlabeled(state.get("unlabeled", [])).rows.x
    dropped = None
    if "counts" in state:  # Format 1 had no outliers, and formats 1 and 2 had no weights.
        set_aside = state.get("set_aside", 0 * state["counts"])
        like = state["means"]
        older = {"totals": state["counts"].to(like), "set_aside_totals": set_aside.to(like)}
        sums = older | {"set_aside": set_aside} | dict(state)
        dropped = Dropped(**{name: sums[name] for name in Dropped._fields})
    return Contents(task, bool(normalize), Rows(rows.x, targets, state.get("groups")), dropped, unlabeled)


def _damaged(name: str) -> ValueError:
    return ValueError(f"{_DAMAGED} The entry {name!r} is missing or damaged.")


def _check_entries(state: Mapping[str, Tensor]) -> None:
    """Check that the entries are there, and that each holds numbers of the right kind."""
    has_sums = not state.keys().isdisjoint(Dropped._fields)
    for name in ("layout", "rows", "labels", *(_SUMS if has_sums else ())):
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
    if layout.shape not in ((3,), (4,)) or not layout[:2].all():
        raise _damaged("layout")


def _names_in(state: Mapping[str, Tensor], classes: int) -> tuple[str, ...] | None:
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
    width = task.stored_classes
    samples = state["labels"].shape[:1]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(Dropped._fields, (width,))
    shapes |= {"means": (width, task.features), "scatter": (task.features, task.features)}
    shapes |= dict.fromkeys(("labels", "groups", "weights"), samples)
    shapes |= {"rows": (*samples, task.features), "probabilities": (*samples, width)}
    for name, shape in shapes.items():
        if name in state and state[name].shape != shape:
            raise _damaged(name)


def task_fields(task: Task) -> tuple[Any, ...]:
    """The arguments of `task_from`, which is how pickles hold a task."""
    ignore_index = task.ignore_index if isinstance(task, MaskTask) else None
    fields = (task.features, task.classes, task.dtype, ignore_index, task.is_multilabel, task.names)
    return fields if task.has_labels else (*fields, False)


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 pickled the object's attributes."""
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
    state |= zip(_SUMS, old["_rest"] or (), strict=False)
    budget = old["_capacity"] * features * dtype.itemsize
    return {"layout": (features, classes, dtype), "normalize": normalize, "budget": budget, "state": state}
