"""What a fit needs to know about the data, gathered in bounded memory."""

import json
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._common.indexing import spread_evenly, take
from .._common.messages import listed, warn
from .._common.precision import exact_arithmetic
from .._common.version import FORMAT_VERSION
from .._fit.multilabel import positives
from .._fit.quadratic import unit_length
from .._inputs.batch import Batch, Layout, check_batch, check_unlabeled
from .saved import PER_SAMPLE, check_layout, from_version_1, upgraded, without_class
from .store import Dropped, Store

DEFAULT_BUDGET = 2**30
_FEWEST_PER_CLASS = 4


class ClassStatistics:
    """Embeddings and their labels, collected for a head's `fit_statistics`.

    Make one with `head.new_statistics()`. It keeps the samples themselves while they fit its memory budget.
    After that it keeps an even subset of each class, and the exact means and pooled scatter of the others. It
    lives on the device of the first samples that it gets, and is for one thread at a time.

    Args:
        features: The head's `in_features`.
        classes: The head's `num_classes`.
        normalize: The head's `normalize`.
        dtype: The dtype in which samples are kept.
        memory_budget: The most bytes of samples to keep, labeled and unlabeled together.

    Raises:
        ValueError: If the budget is no positive number.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedQDAHead
        >>> head = SpikedQDAHead(8, 2)
        >>> statistics = head.new_statistics()
        >>> for _ in range(3):
        ...     _ = statistics.update(torch.randn(10, 8), torch.arange(10) % 2)
        >>> statistics.counts.tolist()
        [15, 15]
        >>> head.fit_statistics(statistics).is_fitted
        True
    """

    def __init__(
        self, features: int, classes: int, normalize: bool, dtype: torch.dtype, memory_budget: float
    ) -> None:
        is_number = isinstance(memory_budget, Real) and not isinstance(memory_budget, bool)
        if not (is_number and 1 <= memory_budget < float("inf")):
            raise ValueError(f"memory_budget must be a positive number of bytes, got {memory_budget!r}.")
        self._normalize = normalize
        self._budget = int(memory_budget)
        self._disposable = False  # whether a fit may use these statistics up, to save a copy
        self._clear(Layout(features, classes, dtype))

    @property
    def counts(self) -> Tensor:
        """The samples seen in each class, [num_classes], whatever their positive weight.

        A soft label counts for its most probable class. For a multi-label head, these are each label's
        expected positives.
        """
        store = self._store
        counts = self._store.counts
        if not self._layout.multilabel:
            return counts
        totals = store.kept.targets(store.classes).totals(store.kept.x)
        if store.dropped is not None:
            totals = totals + store.dropped.totals + store.dropped.set_aside_totals
        return positives(totals, counts)

    def update(
        self, embeddings: Any, labels: Any, groups: Any = None, *, sample_weight: Any = None
    ) -> "ClassStatistics":
        """Add a batch.

        Args:
            embeddings: [N, in_features], as a tensor or an array.
            labels: As in the head's `fit`. Samples labeled -100 are skipped.
            groups: Integers [N]. Samples with the same one belong together, in whichever batches they arrive.
            sample_weight: Weights [N], in the same unit in every batch.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If the batch is malformed or not finite. Nothing is added then.
        """
        self._add(check_batch(embeddings, labels, groups, sample_weight, self._layout))
        return self

    def update_unlabeled(self, embeddings: Any) -> "ClassStatistics":
        """Add unlabeled samples, of which as many are kept as the labeled ones leave budget for.

        Args:
            embeddings: [M, in_features], as a tensor or an array.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If they are malformed or not finite, or the head is multi-label.
        """
        if self._layout.multilabel:
            raise ValueError(
                "A multi-label head cannot use unlabeled samples. Fit it on the labeled ones alone."
            )
        self._add(check_unlabeled(embeddings, self._layout), unlabeled=True)
        return self

    def merge(self, other: "ClassStatistics") -> "ClassStatistics":
        """Add everything that other statistics have seen, under this object's budget.

        Args:
            other: Is not changed. Classes are matched by name where both have names, else by index.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If `other` is not for a head like this one's.
        """
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"Cannot merge a {type(other).__name__}. Pass statistics from new_statistics().")
        self._add_state(self.state_dict() if other is self else other._state())
        return self

    def remove_class(self, label: int | str) -> "ClassStatistics":
        """Forget a class's samples, count and mean. Its index stays, and can be given new samples.

        Past the memory budget, the spread of its dropped samples about their mean stays in the pooled
        scatter, mixed with that of the other classes. For a multi-label head the samples stay, and lose this
        label.

        Args:
            label: The class's index or name.

        Returns:
            These statistics.

        Raises:
            TypeError, ValueError: If there is no such class.
        """
        layout = self._layout
        index = self._layout._replace(multilabel=False).labels(label)
        if index.ndim or index.is_floating_point() or not 0 <= int(index) < layout.classes:
            raise ValueError(
                f"Cannot remove the class {label!r}. Pass one index from 0 to {layout.classes - 1}, or a "
                "name."
            )
        with exact_arithmetic(self._store.device):
            return self.load_state_dict(without_class(self._state(), int(index), layout.multilabel))

    def state_dict(self) -> dict[str, Tensor]:
        """Copy the contents, which include the embeddings that are kept.

        Returns:
            Plain tensors, for `torch.save` or safetensors.
        """
        return {name: value.clone() for name, value in self._state().items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Replace the contents with saved ones.

        Args:
            state: From `state_dict` of any release. It may declare fewer classes.

        Returns:
            These statistics.

        Raises:
            ValueError: If the state is damaged, newer, or for another head. Nothing is changed then.
        """
        loaded = self._empty()
        loaded._add_state(state)
        self.__dict__.update(loaded.__dict__)
        return self

    def __repr__(self) -> str:
        store = self._store
        pool = f", unlabeled={self._pool.size}" if self._pool.size else ""
        seen = int(store.counts.sum())
        return f"ClassStatistics(samples={seen}, kept={store.size}, capacity={store.capacity}{pool})"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "layout": tuple(self._layout),
            "normalize": self._normalize,
            "budget": self._budget,
            "state": self.state_dict(),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = saved if "state" in saved else from_version_1(saved)
        self._normalize = saved["normalize"]
        self._budget = saved["budget"]
        self._disposable = False
        self._clear(Layout(*saved["layout"]))
        self._add_state(saved["state"])

    # The methods below are for the rest of the package.

    def _clear(self, layout: Layout) -> "ClassStatistics":
        """Forget everything, and read batches as a head of this layout does."""
        self._layout = layout
        self._store = self._new_store(layout.multilabel)
        self._forget_unlabeled()
        return self

    def _forget_unlabeled(self) -> None:
        self._pool = Store(self._layout.features, 1, self._layout.dtype, self._pool_capacity(), sums=False)

    def _pool_capacity(self) -> int:
        """The sixteenths of the budget that the labeled samples leave."""
        store = self._store
        size = self._layout.features * self._layout.dtype.itemsize
        free = 0 if store.dropped else 16 * (store.capacity - store.size) // store.capacity
        return max(self._budget // size * free // 16, 1)

    def _empty(self) -> "ClassStatistics":
        layout = self._layout
        return ClassStatistics(*layout[:2], self._normalize, layout.dtype, self._budget)._clear(layout)

    def _new_store(self, soft: bool) -> Store:
        features, classes, dtype, _, multilabel, _ = self._layout
        capacity = self._budget // ((features + soft * (classes + multilabel)) * dtype.itemsize)
        return Store(features, classes + multilabel, dtype, max(capacity, _FEWEST_PER_CLASS * classes), soft)

    def _add(self, batch: Batch, unlabeled: bool = False, normalized: bool = False) -> None:
        """`update` or `update_unlabeled`, for a batch that has been checked."""
        with exact_arithmetic(batch.x.device):
            if batch.probabilities is not None and not self._store.soft:  # They take a share of the budget.
                self._store = _moved(self._store, self._new_store(soft=True))
            store = self._pool if unlabeled else self._store
            store.reserve(batch.total, batch.x.device)
            for x, targets, groups in batch.chunks():
                x = x.to(self._layout.dtype)
                store.add(unit_length(x) if self._normalize and not normalized else x, targets, groups)
            if (capacity := self._pool_capacity()) < self._pool.capacity:
                self._pool = _moved(
                    self._pool, Store(self._layout.features, 1, self._layout.dtype, capacity, sums=False)
                )

    def _state(self) -> dict[str, Tensor]:
        store = self._store
        kept = self._store.kept
        layout = self._layout
        state = {
            "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
            "layout": torch.tensor([*layout[:2], self._normalize, *[1] * layout.multilabel], device="cpu"),
            "rows": kept.x,
            "labels": kept.labels,
        }
        optional = {"groups": store.grouped, "weights": store.weighted, "probabilities": store.soft}
        state |= {name: getattr(kept, name) for name, is_used in optional.items() if is_used}
        if layout.names is not None:
            state["class_names"] = torch.tensor(
                list(json.dumps(layout.names).encode()), dtype=torch.uint8, device="cpu"
            )
        state |= store.dropped._asdict() if store.dropped else {}
        return state | ({"unlabeled": self._pool.kept.x} if self._pool.size else {})

    def _pieces(self, most_bytes: int) -> Iterator[dict[str, Tensor]]:
        """States of a few samples each, that add up to this one."""
        state = self._state()
        size = max(most_bytes // (self._layout.features * self._layout.dtype.itemsize), 1)
        header = {name: state[name] for name in ("format_version", "layout", "class_names") if name in state}
        for start in range(0, max(self._store.size, self._pool.size, 1), size):
            yield header | {
                name: state[name][start : start + size]
                for name in (*PER_SAMPLE, "unlabeled")
                if name in state
            }
        if self._store.dropped:
            yield header | {name: state[name][:0] for name in PER_SAMPLE[:2]} | self._store.dropped._asdict()

    def _add_state(self, state: Mapping[str, Tensor], places: list[int] | None = None) -> None:
        """`merge` for saved statistics of any format. `places` gives each of their classes' index here."""
        layout = self._layout._replace(ignore_index=None)
        state = upgraded(state, layout, self._normalize, places)
        plain = layout._replace(classes=self._store.classes, multilabel=False)
        batch = check_batch(state["rows"], state["labels"], None, None, plain)
        pool = check_unlabeled(state["unlabeled"], layout) if "unlabeled" in state else None
        groups, weights, soft = map(state.get, PER_SAMPLE[2:])
        self._add(batch._replace(groups=groups, weights=weights, probabilities=soft), normalized=True)
        if "scatter" in state:
            with exact_arithmetic(self._store.device):
                self._store.add_dropped(Dropped(*(state[name] for name in Dropped._fields)))
        self._add(pool or batch._replace(labeled=[], probabilities=None), unlabeled=True, normalized=True)

    def _for_head(self, layout: Layout, normalize: bool) -> "ClassStatistics":
        """These statistics, or a copy with a head's class order. Raises unless they can fit that head."""
        own = self._layout
        if own.names is None or layout.names is None or layout.names[: own.classes] == own.names:
            check_layout(
                (*own[:2], self._normalize, own.multilabel), (*layout[:2], normalize, layout.multilabel)
            )
            if not own.multilabel or own.classes == layout.classes:
                return self
        converted = ClassStatistics(*layout[:2], normalize, own.dtype, self._budget)
        return converted._clear(layout._replace(dtype=own.dtype)).merge(self)

    def _warn_of_dominant_features(self) -> None:
        """Normalizing divides by a length. If a few features decide it, no later scaling can undo that."""
        x = self._store.kept.x
        if self._normalize and len(x) and x.shape[1] >= 16:
            shares = take(x, spread_evenly(torch.arange(len(x), device=x.device), 1024)).square().mean(0)
            top = shares.topk(max(x.shape[1] // 100, min(3, x.shape[1] // 8)))
            if (share := float(top.values.sum())) > 0.8:
                warn(
                    f"With normalize=True, the features {listed(top.indices[top.values > 0.02].tolist())} "
                    f"make up {share:.0%} of the embeddings' squared length, so dividing by it distorts all "
                    "the others. Use normalize=False: the head scales the features itself."
                )


def _moved(old: Store, new: Store) -> Store:
    kept = old.kept
    weights = kept.weights if old.weighted else None
    soft = kept.probabilities if old.soft else None
    batch = Batch(kept.x, kept.labels, old.classes, weights, soft, kept.groups if old.grouped else None, [])
    new.reserve(old.size, old.device)
    for block in batch.whole().chunks():
        new.add(*block)
    if old.dropped:
        new.add_dropped(old.dropped)
    return new
