"""Statistics as named tensors, in the present format and from the earlier ones."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._common.version import FORMAT_VERSION, require_known_format
from .._inputs.batch import Rows
from .._inputs.task import MaskTask, Task, task_from
from .contents import Contents
from .store import Dropped

_SUMS = ("counts", "means", "scatter")  # Every format has all of these or none.
_DAMAGED = "These are not whole statistics. Pass what ClassStatistics.state_dict() gave."


def state_from(contents: Contents) -> dict[str, Tensor]:
    """Views of the contents' tensors, under their saved names."""
    task = contents.task
    rows = contents.rows
    on_cpu = partial(torch.tensor, device="cpu")
    layout = [task.features, task.classes, contents.normalize]
    if task.is_multilabel:
        layout.append(1)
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
    if len(contents.pool):
        state["unlabeled"] = contents.pool
    return {name: value for name, value in state.items() if value is not None}


def contents_from(state: Mapping[str, Tensor], dtype: torch.dtype) -> Contents:
    """Saved statistics of any format. Raises ValueError if they are damaged or newer."""
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise ValueError(_DAMAGED)
    require_known_format(state["format_version"].item(), "These statistics have")
    sums_saved = len(state.keys() & _SUMS)
    if not {"layout", "rows", "labels"} <= state.keys() or sums_saved in (1, 2):
        raise ValueError(_DAMAGED)
    features, classes, normalize, *multilabel = state["layout"].tolist()
    names = tuple(json.loads(bytes(state["class_names"].tolist()))) if "class_names" in state else None
    task = task_from(features, classes, dtype, multilabel=bool(multilabel), names=names)
    _check_values(state, task)

    plain = Task(features, task.stored_classes, dtype, names=None)
    rows = plain.check(state["rows"], state["labels"]).rows
    targets = rows.targets._replace(weights=state.get("weights"), probabilities=state.get("probabilities"))
    pool = plain.check_unlabeled(state.get("unlabeled", [])).rows.x
    dropped = None
    if sums_saved:  # Format 1 had no outliers, and formats 1 and 2 had no weights.
        set_aside = state.get("set_aside", 0 * state["counts"])
        like = state["means"]
        older = {"totals": state["counts"].to(like), "set_aside_totals": set_aside.to(like)}
        sums = older | {"set_aside": set_aside} | dict(state)
        dropped = Dropped(**{name: sums[name] for name in Dropped._fields})
    return Contents(task, bool(normalize), Rows(rows.x, targets, state.get("groups")), dropped, pool)


def _check_values(state: Mapping[str, Tensor], task: Task) -> None:
    width = task.stored_classes
    samples = state["labels"].shape
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(Dropped._fields, (width,))
    shapes |= {"means": (width, task.features), "scatter": (task.features, task.features)}
    shapes |= {"groups": samples, "weights": samples, "probabilities": (*samples, width)}
    for name, values in state.items():
        if values.shape != shapes.get(name, values.shape):
            raise ValueError(_DAMAGED)
        if name in ("labels", "weights", "probabilities") and not ((values >= 0) & values.isfinite()).all():
            raise ValueError(_DAMAGED)


def task_fields(task: Task) -> tuple[Any, ...]:
    """The arguments of `task_from`, which is how pickles hold a task."""
    ignore_index = task.ignore_index if isinstance(task, MaskTask) else None
    return task.features, task.classes, task.dtype, ignore_index, task.is_multilabel, task.names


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
