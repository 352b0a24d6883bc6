"""What a fit needs to know about the data, gathered in bounded memory."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._math.form import unit_rows
from .._math.moments import Moments
from .._math.precision import exact_arithmetic
from .._math.training_set import Sample
from .rows import Checked, Layout, checked_rows
from .store import Store

DEFAULT_BUDGET = 2**30
_FORMAT_VERSION = 2
_FEWEST_ROWS_A_CLASS = 4


class ClassStatistics:
    """Labelled embeddings, collected for `SpikedQDAHead.fit_statistics`.

    Make one with `head.new_statistics()`. It keeps the rows themselves while they fit its budget.
    After that it keeps an even sample of each class, and the exact counts, means and pooled scatter
    of the other rows. It lives on the device of the first rows that it gets.
    """

    def __init__(
        self, features: int, classes: int, normalize: bool, dtype: torch.dtype, memory_budget: float
    ) -> None:
        is_number = isinstance(memory_budget, Real) and not isinstance(memory_budget, bool)
        if not (is_number and 1 <= memory_budget < float("inf")):
            raise ValueError(f"memory_budget must be a positive number of bytes, got {memory_budget!r}.")
        self._layout, self._normalize = Layout(features, classes, dtype), normalize
        capacity = max(int(memory_budget) // (features * dtype.itemsize), _FEWEST_ROWS_A_CLASS * classes)
        self._store = Store(features, classes, dtype, capacity)

    @property
    def counts(self) -> Tensor:
        """The rows seen in each class, [num_classes]."""
        return self._store.counts

    def update(self, embeddings: Any, labels: Any, groups: Any = None) -> "ClassStatistics":
        """Add a batch: embeddings [N, in_features] and labels [N]. Rows labelled -100 are skipped.

        Rows with the same integer in `groups` [N] belong together, in whichever batches they arrive.
        """
        add_checked(self, checked_rows(embeddings, labels, groups, self._layout))
        return self

    def merge(self, other: "ClassStatistics") -> "ClassStatistics":
        """Add everything that `other` has seen, under this object's budget. `other` is not changed."""
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"Cannot merge a {type(other).__name__}. Pass statistics from new_statistics().")
        add_state(self, self.state_dict() if other is self else other._state())
        return self

    def state_dict(self) -> dict[str, Tensor]:
        """A copy as plain tensors, for `torch.save` or safetensors."""
        return {name: value.clone() for name, value in self._state().items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Replace the contents with a saved state, which may declare fewer classes."""
        loaded = statistics_for(self._layout, self._normalize, self._budget)
        add_state(loaded, state)
        self._store = loaded._store
        return self

    def __repr__(self) -> str:
        store = self._store
        return (
            f"ClassStatistics(rows={int(store.counts.sum())}, kept={store.size}, capacity={store.capacity})"
        )

    def __getstate__(self) -> dict[str, Any]:
        layout = tuple(self._layout)
        return {
            "layout": layout,
            "normalize": self._normalize,
            "budget": self._budget,
            "state": self.state_dict(),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = saved if "state" in saved else _from_version_1(saved)
        self.__dict__.update(
            statistics_for(Layout(*saved["layout"]), saved["normalize"], saved["budget"]).__dict__
        )
        add_state(self, saved["state"])

    @property
    def _budget(self) -> int:
        return self._store.capacity * self._layout.features * self._layout.dtype.itemsize

    def _state(self) -> dict[str, Tensor]:
        store, (features, classes, *_) = self._store, self._layout
        return {
            "format_version": torch.tensor(_FORMAT_VERSION, device="cpu"),
            "layout": torch.tensor([features, classes, self._normalize], device="cpu"),
            "rows": store.kept.rows,
            "labels": store.kept.labels,
            **({"groups": store.kept.groups} if store.grouped else {}),
            **({} if store.rest is None else store.rest._asdict() | {"set_aside": store.set_aside}),
        }


def statistics_for(layout: Layout, normalize: bool, memory_budget: float) -> ClassStatistics:
    """Empty statistics that read their batches as a head of this layout does."""
    statistics = ClassStatistics(layout.features, layout.classes, normalize, layout.dtype, memory_budget)
    statistics._layout = layout
    return statistics


def add_checked(statistics: ClassStatistics, batch: Checked) -> None:
    """`update` for a batch that has been checked."""
    with exact_arithmetic(batch.rows.device):
        statistics._store.reserve(batch.total, batch.rows.device)
        for rows, labels, groups in batch.blocks():
            rows = rows.to(statistics._layout.dtype)
            statistics._store.add(unit_rows(rows) if statistics._normalize else rows, labels, groups)


def add_state(statistics: ClassStatistics, state: Mapping[str, Tensor]) -> None:
    """`merge` for saved statistics of any format."""
    store, layout = statistics._store, statistics._layout._replace(ignore_index=None)
    _check_state(state, (layout.features, layout.classes, statistics._normalize))
    batch = checked_rows(state["rows"], state["labels"], None, layout)._replace(groups=state.get("groups"))
    with exact_arithmetic(batch.rows.device):
        store.reserve(batch.total, batch.rows.device)
        if "scatter" in state:
            set_aside = state.get("set_aside", torch.zeros_like(state["counts"]))
            new_classes = layout.classes - len(set_aside)
            counts, set_aside = (F.pad(part, (0, new_classes)) for part in (state["counts"], set_aside))
            rest = Moments(counts, F.pad(state["means"], (0, 0, 0, new_classes)), state["scatter"])
            store.add_summed(rest, set_aside)
        for block in batch.blocks():
            store.add(*block)


def sample_of(statistics: ClassStatistics) -> Sample:
    return statistics._store.sample()


def layout_of_rows(statistics: ClassStatistics) -> Layout:
    return statistics._layout


def device_of_rows(statistics: ClassStatistics) -> torch.device:
    return statistics._store.kept.rows.device


def require_match(statistics: Any, features: int, classes: int, normalize: bool) -> None:
    """Raise unless these are statistics that a head with these arguments can be fitted on."""
    if not isinstance(statistics, ClassStatistics):
        raise TypeError(f"Expected the result of new_statistics(), got a {type(statistics).__name__}.")
    layout = statistics._layout
    _check_layout((layout.features, layout.classes, statistics._normalize), (features, classes, normalize))


def _check_layout(given: tuple[int, int, bool], expected: tuple[int, int, bool]) -> None:
    if given[0] != expected[0] or given[1] > expected[1] or given[2] != expected[2]:
        layout = "in_features={}, num_classes={}, normalize={}"
        raise ValueError(
            f"These statistics are for {layout.format(*given)}, which does not fit "
            f"{layout.format(*expected)}. Collect them with new_statistics() of a matching head."
        )


def _check_state(state: Mapping[str, Tensor], expected: tuple[int, int, bool]) -> None:
    damaged = ValueError("These are not whole statistics. Pass what ClassStatistics.state_dict() gave.")
    if not isinstance(state, Mapping) or "format_version" not in state:
        raise damaged
    if int(state["format_version"]) > _FORMAT_VERSION:
        raise ValueError(
            f"These statistics have the newer format version {int(state['format_version'])}; this "
            f"release reads up to {_FORMAT_VERSION}. Upgrade torchspikeqda."
        )
    if not {"layout", "rows", "labels"} <= state.keys():
        raise damaged
    features, classes, normalize = state["layout"].tolist()
    _check_layout((features, classes, bool(normalize)), expected)
    summed = {"counts": (classes,), "means": (classes, features), "scatter": (features, features)}
    shapes = summed | {"set_aside": (classes,), "groups": state["labels"].shape}
    if len(summed.keys() & state.keys()) not in (0, len(summed)):
        raise damaged
    if any(state[name].shape != shape for name, shape in shapes.items() if name in state):
        raise damaged


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 pickled the object's attributes."""
    features, classes, normalize, dtype = (
        old["_features"],
        old["_classes"],
        old["_normalize"],
        old["_rows"].dtype,
    )
    state = {"format_version": torch.tensor(1), "layout": torch.tensor([features, classes, normalize])}
    state |= {"rows": old["_rows"], "labels": old["_labels"]} | (
        old["_rest"]._asdict() if old["_rest"] else {}
    )
    budget = old["_capacity"] * features * dtype.itemsize
    return {"layout": (features, classes, dtype), "normalize": normalize, "budget": budget, "state": state}
