"""Capture what enters a head while a model runs.

A listener belongs to the thread that opened it and lives outside the module. So a request that another thread
serves meanwhile is neither recorded nor let through an unfitted head.
"""

import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.precision import at_trace_time

_LOCK = threading.Lock()
_THREAD = threading.local()
_NUMBERS = itertools.count()
_HEADS: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


class Call(NamedTuple):
    x: Tensor
    logits: Tensor | None  # None from a compiled graph
    with_grad: bool  # whether grad mode was on
    needs_grad: bool  # whether a gradient will pass through to x


class Listener:
    """While one is open, its head may be called unfitted on this thread, and then gives equal logits."""

    def __init__(self, head: Any) -> None:
        self.capturing = False
        self.calls: list[Call] = []
        self.records: list[tuple[Any, ...]] = []  # the arguments of `head.record`
        self.take: Callable[..., Any] | None = None  # checks and records a batch whose embeddings are known
        self.head = head
        self._listeners = vars(_THREAD).setdefault("listeners", {})
        self._outer = self._listeners.get(head._key)
        self._listeners[head._key] = self
        self._count(1)

    def start(self) -> None:
        self.capturing = True
        self.calls = []
        self.records = []

    def stop(self) -> tuple[list[Call], list[tuple[Any, ...]]]:
        heard = self.calls, self.records
        self.capturing = False
        self.calls = []
        self.records = []
        self.take = None
        return heard

    def close(self) -> None:
        del self._listeners[self.head._key]
        if self._outer is not None:
            self._listeners[self.head._key] = self._outer
        self._count(-1)

    def _count(self, change: int) -> None:
        with _LOCK:
            self.head._listeners += change
            self.head._listened = self.head._listeners > 0  # A compiled graph is guarded on this.


def register(head: Any) -> None:
    """Give a new head, or a copy, its own key. A compiled graph can pass a key, but no module."""
    head._key = f"head {next(_NUMBERS)}"
    head._listeners = 0
    head._listened = False
    _HEADS[head._key] = head


def listener_of(key: str) -> Listener | None:
    return vars(_THREAD).get("listeners", {}).get(key)


def is_recomputing() -> bool:
    """Whether this is a call that activation checkpointing repeats in the backward pass."""
    return torch._C._current_graph_task_id() != -1


def hear_call(key: str, x: Tensor, logits: Tensor | None, with_grad: bool, needs_grad: bool) -> None:
    if (listener := listener_of(key)) and listener.capturing and not is_recomputing():
        listener.calls.append(Call(x.detach().clone(), logits, with_grad, needs_grad))


def hear_record(key: str, *values: Any) -> None:
    if (listener := listener_of(key)) and listener.capturing and not is_recomputing():
        listener.records.append(tuple(v.detach().clone() if isinstance(v, Tensor) else v for v in values))


@at_trace_time
def require_fitted_to_compile(key: str) -> bool:
    _HEADS[key]._require_fitted(tracing=True)
    return True


def hear_in_graph(key: str, x: Tensor, *labels_groups_weights: Tensor | None) -> None:
    """`hear_call` with its fitted check, or `hear_record` if there are labels, as one opaque operator."""
    values = labels_groups_weights or (None, None, None)
    detached = [None if value is None else value.detach() for value in (x, *values)]
    torch.ops.torchspikeqda.hear(_WRITTEN, key, x.requires_grad, torch.is_grad_enabled(), *detached)


def _hear(
    _: Tensor,
    key: str,
    needs_grad: bool,
    with_grad: bool,
    x: Tensor,
    labels: Tensor | None = None,
    groups: Tensor | None = None,
    weights: Tensor | None = None,
) -> None:
    if labels is not None:
        hear_record(key, x, labels, groups, weights)
    else:
        _HEADS[key]._require_usable()
        hear_call(key, x, None, with_grad, needs_grad)


# The operator claims to write to this tensor, or compilers would drop it as having no effect.
_WRITTEN = torch.zeros((), device="cpu")
_LIBRARY = torch.library.Library("torchspikeqda", "FRAGMENT")
_LIBRARY.define(
    "hear(Tensor(a!) written, str key, bool needs_grad, bool with_grad, Tensor x, Tensor? labels, Tensor? "
    "groups, Tensor? weights) -> ()",
    tags=[getattr(torch.Tag, "cudagraph_unsafe", torch.Tag.pt2_compliant_tag)],
)
_LIBRARY.impl("hear", _hear, "CompositeExplicitAutograd")
_LIBRARY.impl("hear", lambda *_: None, "Meta")
