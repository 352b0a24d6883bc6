"""Statistics as named tensors: check them, upgrade them, and reorder or remove their classes."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._common.indexing import divide
from .._common.messages import listed
from .._common.version import FORMAT_VERSION
from .._inputs.batch import Layout
from .store import Dropped

PER_SAMPLE = ("rows", "labels", "groups", "weights", "probabilities")


def check_layout(given: tuple[int, int, bool, bool], expected: tuple[int, int, bool, bool]) -> None:
    if given[1] > expected[1] or (given[0], *given[2:]) != (expected[0], *expected[2:]):
        theirs, own = (
            f"in_features={p}, {'num_labels' if multilabel else 'num_classes'}={k}, normalize={normalize}"
            for p, k, normalize, multilabel in (given, expected)
        )
        raise ValueError(
            f"These statistics are for {theirs}, which does not fit {own}. Collect them with "
            "new_statistics() of a matching head."
        )


def upgraded(
    saved: Mapping[str, Tensor], layout: Layout, normalize: bool, places: list[int] | None
) -> dict[str, Tensor]:
    """Saved statistics in the present format, with the layout's classes. Raises if they cannot be."""
    damaged = ValueError("These are not whole statistics. Pass what ClassStatistics.state_dict() gave.")
    if not isinstance(saved, Mapping) or "format_version" not in saved:
        raise damaged
    if int(saved["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"These statistics have the newer format version {int(saved['format_version'])}; this "
            f"release reads up to {FORMAT_VERSION}. Upgrade torchspikeqda."
        )
    sums_saved = len(saved.keys() & {"counts", "means", "scatter"})
    if not {"layout", "rows", "labels"} <= saved.keys() or sums_saved in (1, 2):
        raise damaged
    state = dict(saved)
    features, classes, normalized, *multilabel = saved["layout"].tolist()
    if "scatter" in state:  # Formats 1 and 2 had no weights.
        state.setdefault("set_aside", torch.zeros_like(state["counts"]))
        state = {
            "totals": state["counts"].to(state["means"]),
            "set_aside_totals": state["set_aside"].to(state["means"]),
        } | state
    width = classes + len(multilabel)
    samples = state["labels"].shape
    shapes = dict.fromkeys(Dropped._fields, (width,)) | {
        "means": (width, features),
        "scatter": (features, features),
    }
    shapes |= {"groups": samples, "weights": samples, "probabilities": (*samples, width)}
    if any(state[name].shape != shape for name, shape in shapes.items() if name in state):
        raise damaged
    if any(
        not ((state[name] >= 0) & state[name].isfinite()).all()
        for name in ("weights", "probabilities")
        if name in state
    ):
        raise damaged
    if places is None and layout.names is not None and "class_names" in state:
        places = _places_by_name(state, layout.names)
    check_layout(
        (features, classes if places is None else layout.classes, bool(normalized), bool(multilabel)),
        (*layout[:2], normalize, layout.multilabel),
    )
    places = list(range(classes)) if places is None else places
    if places == list(range(layout.classes)):
        return state
    if multilabel:
        raise ValueError(
            "These statistics are for other labels. Collect them with new_statistics() of a matching head."
        )
    index = state["labels"].new_tensor(places)
    for name in state.keys() & {*Dropped._fields, "probabilities"} - {"scatter"}:
        values = state[name].T if name == "probabilities" else state[name]
        # Index -1, of a class that is gone, points at a spare line.
        spread = values.new_zeros(layout.classes + 1, *values.shape[1:])
        values = spread.index_put_((index.to(values.device),), values)[:-1]
        state[name] = values.T if name == "probabilities" else values
    return state | {"labels": index[state["labels"]]}


def _places_by_name(state: Mapping[str, Tensor], names: tuple[str, ...]) -> list[int]:
    """Each saved class's index among `names`, or -1 for an empty class that is not among them."""
    saved = json.loads(bytes(state["class_names"].tolist()))
    known = {name: k for k, name in enumerate(names)}
    used = set(state["labels"].unique().tolist())
    for totals in (state.get("totals"), state["probabilities"].sum(0) if "probabilities" in state else None):
        used |= set() if totals is None else set(totals.nonzero()[:, 0].tolist())
    if unknown := [name for k, name in enumerate(saved) if k in used and name not in known]:
        raise ValueError(
            f"These statistics hold the classes {listed(unknown)}, which are not among the head's "
            "class_names. Add them there, or call remove_class."
        )
    return [known.get(name, -1) for name in saved]


def without_class(state: dict[str, Tensor], label: int, multilabel: bool) -> dict[str, Tensor]:
    others = state["labels"] != label
    state = state | {name: state[name][others] for name in PER_SAMPLE if name in state}
    state |= {name: state[name].clone() for name in Dropped._fields if name in state}
    if "probabilities" in state:
        soft = state["probabilities"]
        if multilabel:
            soft[:, -1] += soft[:, label]
        soft[:, label] = 0
        left = soft.new_ones(len(soft)) if multilabel else soft.sum(1)
        state |= {"probabilities": soft / left[:, None], "weights": left * state.get("weights", 1)}
    if "scatter" in state:
        totals = state["totals"]
        means = state["means"]
        if multilabel:  # The label's share of the samples joins the rest.
            share = divide(totals[label], totals[label] + totals[-1])
            gap = means[label] - means[-1]
            state["scatter"] += totals[-1] * share * gap.outer(gap)
            means[-1] += share * gap
            totals[-1] += totals[label]
        else:  # The pooled covariance stays as it is.
            state["scatter"] *= divide(totals.sum() - totals[label], totals.sum()).clamp(min=0)
        for name in set(Dropped._fields) - {"scatter"}:
            state[name][label] = 0
    return state


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 pickled the object's attributes."""
    features = old["_features"]
    classes = old["_classes"]
    normalize = old["_normalize"]
    dtype = old["_rows"].dtype
    state = {"format_version": torch.tensor(1), "layout": torch.tensor([features, classes, normalize])}
    state |= {"rows": old["_rows"], "labels": old["_labels"]}
    state |= dict(zip(("counts", "means", "scatter"), old["_rest"] or (), strict=False))
    budget = old["_capacity"] * features * dtype.itemsize
    return {"layout": (features, classes, dtype), "normalize": normalize, "budget": budget, "state": state}
