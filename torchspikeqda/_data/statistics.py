"""What a fit needs to know about the data, gathered in bounded memory."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._math.form import unit_rows
from .._math.indexing import count_by_class, order_by_class, row_blocks, take
from .._math.moments import Moments, add_moments, moments_of
from .._math.precision import exact_arithmetic
from .inputs import labelled_rows
from .sampling import content_hashes, keeping_order

DEFAULT_BUDGET = 2**30
_FORMAT_VERSION = 1
_FEWEST_ROWS_A_CLASS = 4


class Sample(NamedTuple):
    """Every row seen is either in `rows` or summed into `rest`."""

    rows: Tensor  # [M, p], sorted by class and hash
    labels: Tensor  # [M]
    hashes: Tensor  # [M]
    rest: Moments | None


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
        self._features, self._classes, self._normalize = features, classes, normalize
        affordable = int(memory_budget) // (features * dtype.itemsize)
        self._capacity = max(affordable, _FEWEST_ROWS_A_CLASS * classes)
        # The first `_size` entries of the three stores are in use.
        self._size = 0
        self._rows = torch.empty(0, features, dtype=dtype, device="cpu")
        self._labels = torch.empty(0, dtype=torch.int64, device="cpu")
        self._hashes = torch.empty(0, dtype=torch.int32, device="cpu")
        self._rest: Moments | None = None

    @property
    def counts(self) -> Tensor:
        """The rows seen in each class, [num_classes]."""
        kept = count_by_class(self._labels[: self._size], self._classes)
        return kept if self._rest is None else kept + self._rest.counts

    def update(self, embeddings: Any, labels: Any) -> "ClassStatistics":
        """Add a batch: embeddings [N, in_features] and labels [N]. Rows labelled -100 are skipped."""
        dtype = self._rows.dtype
        rows, labels, used = labelled_rows(embeddings, labels, self._features, self._classes, dtype)
        with exact_arithmetic(rows.device):
            self._reserve(len(used), rows.device)
            for index in used.split(row_blocks(self._features)):
                block = take(rows, index).to(dtype)
                self._append(unit_rows(block) if self._normalize else block, labels[index])
        return self

    def merge(self, other: "ClassStatistics") -> "ClassStatistics":
        """Add everything that `other` has seen, under this object's budget. `other` is not changed."""
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"Cannot merge a {type(other).__name__}. Pass statistics from new_statistics().")
        self._absorb(self.state_dict() if other is self else other._state())
        return self

    def state_dict(self) -> dict[str, Tensor]:
        """A copy as plain tensors, for `torch.save` or safetensors."""
        return {name: value.clone() for name, value in self._state().items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Replace the contents with a saved state, which may declare fewer classes."""
        dtype = self._rows.dtype
        budget = self._capacity * self._features * dtype.itemsize
        loaded = ClassStatistics(self._features, self._classes, self._normalize, dtype, budget)
        loaded._absorb(state)
        self.__dict__.update(loaded.__dict__)
        return self

    def __repr__(self) -> str:
        return f"ClassStatistics(rows={int(self.counts.sum())}, kept={self._size}, capacity={self._capacity})"

    def __getstate__(self) -> dict[str, Any]:
        stores = ("_rows", "_labels", "_hashes")
        with torch.inference_mode(False):  # A copy must stay open to updates.
            return self.__dict__ | {name: getattr(self, name)[: self._size].clone() for name in stores}

    def _sample(self) -> Sample:
        """A copy of the contents that is the same for any order of arrival."""
        index, rest = torch.arange(self._size, device=self._rows.device), self._rest
        if rest is not None:
            index, dropped = self._split()
            rest = self._rest_with(dropped)
        index = index[order_by_class(self._labels[index], self._hashes[index])]
        return Sample(take(self._rows, index), self._labels[index], self._hashes[index], rest)

    def _state(self) -> dict[str, Tensor]:
        return {
            "format_version": torch.tensor(_FORMAT_VERSION, device="cpu"),
            "layout": torch.tensor([self._features, self._classes, self._normalize], device="cpu"),
            "rows": self._rows[: self._size],
            "labels": self._labels[: self._size],
            **({} if self._rest is None else self._rest._asdict()),
        }

    def _absorb(self, state: Mapping[str, Tensor]) -> None:
        self._check_state(state)
        rows, labels, _ = labelled_rows(
            state["rows"], state["labels"], self._features, self._classes, self._rows.dtype
        )
        with exact_arithmetic(rows.device):
            self._reserve(len(rows), rows.device)
            if "scatter" in state:
                new_classes = self._classes - len(state["counts"])
                rest = Moments(
                    F.pad(state["counts"], (0, new_classes)).to(self._rows.device),
                    F.pad(state["means"], (0, 0, 0, new_classes)).to(self._rows),
                    state["scatter"].to(self._rows, copy=True),
                )
                self._rest = rest if self._rest is None else add_moments(self._rest, rest)
            size = row_blocks(self._features)
            for block, block_labels in zip(rows.split(size), labels.split(size), strict=True):
                self._append(block, block_labels)

    def _check_state(self, state: Mapping[str, Tensor]) -> None:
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
        check_layout((features, classes, bool(normalize)), (self._features, self._classes, self._normalize))
        shapes = [tuple(state[name].shape) for name in Moments._fields if name in state]
        if shapes and shapes != [(classes,), (classes, features), (features, features)]:
            raise damaged

    def _reserve(self, incoming: int, device: torch.device) -> None:
        """Grow the stores, by doubling, for this many more rows."""
        needed = min(self._size + incoming, self._capacity)
        if needed <= len(self._rows):
            return
        length = max(needed, 2 * len(self._rows))
        length = self._capacity if 2 * length > self._capacity else length
        grown = []
        for store in (self._rows, self._labels, self._hashes):
            shape = (length, *store.shape[1:])
            grown.append(torch.empty(shape, dtype=store.dtype, device=store.device if self._size else device))
            grown[-1][: self._size] = store[: self._size]
        self._rows, self._labels, self._hashes = grown

    def _append(self, rows: Tensor, labels: Tensor) -> None:
        rows = rows.to(self._rows)
        while len(rows):
            if self._size == self._capacity:
                self._evict()
            taken = min(len(rows), self._capacity - self._size)
            place = slice(self._size, self._size + taken)
            self._rows[place], self._labels[place] = rows[:taken], labels[:taken]
            self._hashes[place] = content_hashes(rows[:taken])
            self._size += taken
            rows, labels = rows[taken:], labels[taken:]

    def _split(self) -> tuple[Tensor, Tensor]:
        """Indices of the sample, which fills three quarters of the capacity, and of the other rows."""
        order = keeping_order(self._labels[: self._size], self._hashes[: self._size], self._classes)
        kept = self._capacity * 3 // 4
        return order[:kept], order[kept:]

    def _rest_with(self, index: Tensor) -> Moments | None:
        if not len(index):
            return self._rest
        added = moments_of(take(self._rows, index), self._labels[index], self._classes)
        return added if self._rest is None else add_moments(self._rest, added)

    def _evict(self) -> None:
        kept, dropped = self._split()
        rest = self._rest_with(dropped)
        # The lowest dropped places are the holes, and the highest kept places lie past the new end.
        # Both lists have a length that the host knows; pairs past the last hole copy a row to itself.
        holes = dropped.sort().values
        movers = kept.sort(descending=True).values[: len(holes)]
        movers = torch.where(holes < len(kept), movers, holes)
        for store in (self._rows, self._labels, self._hashes):
            store.index_copy_(0, holes, take(store, movers))
        self._size, self._rest = len(kept), rest


def check_layout(given: tuple[int, int, bool], expected: tuple[int, int, bool]) -> None:
    """Raise unless statistics of one (features, classes, normalize) can serve another."""
    if given[0] != expected[0] or given[1] > expected[1] or given[2] != expected[2]:
        layout = "in_features={}, num_classes={}, normalize={}"
        raise ValueError(
            f"These statistics are for {layout.format(*given)}, which does not fit "
            f"{layout.format(*expected)}. Collect them with new_statistics() of a matching head."
        )
