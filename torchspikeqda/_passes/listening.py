"""Capture what enters a head while a model runs.

A capture belongs to the thread that opened it. If another thread serves a request meanwhile, that request is
not recorded, and it still gets an error from an unfitted head.
"""

import itertools
import threading
import weakref
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.precision import at_trace_time, is_being_captured
from .._common.ranks import world_size
from .._state.buffers import Buffers
from .._state.format import Status
from .batches import Parts

_LOCK = threading.Lock()
_NUMBERS = itertools.count()
_LISTENERS: "weakref.WeakValueDictionary[str, Listener]" = weakref.WeakValueDictionary()


class Call(NamedTuple):
    x: Tensor
    logits: Tensor | None  # None from a compiled graph
    with_grad: bool  # whether grad mode was on
    needs_grad: bool  # whether a gradient will pass through to x


class Heard(NamedTuple):
    """What a head was given during one step."""

    calls: list[Call]
    records: list[Parts]  # the arguments of `head.record`


class Capture:
    """While one is open, its head may be called unfitted on this thread, and then gives equal logits."""

    def __init__(self, listener: "Listener") -> None:
        self.heard: Heard | None = None  # since `start`
        self.thread = threading.get_ident()
        self.close = partial(listener.close, self)

    def start(self) -> None:
        self.heard = Heard([], [])

    def stop(self) -> Heard:
        heard = self.heard or Heard([], [])
        self.heard = None
        return heard


class Listener:
    """Owns one head's open captures, and the key under which a compiled graph finds them."""

    def __init__(self, buffers: Buffers) -> None:
        self.key = f"head {next(_NUMBERS)}"
        self.is_open = False  # on any thread. A compiled graph is guarded on this.
        self.buffers = buffers
        self._captures: list[Capture] = []
        _LISTENERS[self.key] = self

    def open(self) -> Capture:
        capture = Capture(self)
        with _LOCK:
            self._captures = [capture, *self._captures]
            self.is_open = True
        return capture

    def close(self, capture: Capture) -> None:
        with _LOCK:
            self._captures = [other for other in self._captures if other is not capture]
            self.is_open = bool(self._captures)

    @property
    def capture(self) -> Capture | None:
        """The most recent capture that this thread has open."""
        return next((one for one in self._captures if one.thread == threading.get_ident()), None)

    def require_usable(self, training: bool) -> None:
        """Raise if the head is unfitted, unless this thread is about to fit it."""
        buffers = self.buffers
        if buffers.checksum.is_meta:
            return
        if self.is_open:
            capture = self.capture
            if _is_recomputing() or (capture and capture.heard):
                return
            if capture and buffers.current_status(Status.UNFITTED) is Status.UNFITTED:
                return
        # DDP overwrites the buffers at every step. Skip the check then, as it would need a host
        # synchronization each time.
        in_ddp_step = training and torch.is_grad_enabled() and not is_being_captured() and world_size() > 1
        if not (in_ddp_step and buffers.fitted):
            buffers.require_fitted()

    def hear_call(self, call: Call) -> None:
        if heard := self._heard():
            heard.calls.append(call._replace(x=call.x.detach().clone()))

    def hear_record(self, record: Parts) -> None:
        if heard := self._heard():
            copies = (value.detach().clone() if isinstance(value, Tensor) else value for value in record)
            heard.records.append(Parts(*copies))

    def _heard(self) -> Heard | None:
        capture = self.capture
        return capture.heard if capture and not _is_recomputing() else None


def _is_recomputing() -> bool:
    """Whether this is a call that activation checkpointing repeats in the backward pass."""
    return torch._C._current_graph_task_id() != -1


@at_trace_time
def require_fitted_to_compile(key: str) -> bool:
    buffers = _LISTENERS[key].buffers
    buffers.read(tracing=True)
    buffers.require_fitted()
    return True


def hear_in_graph(
    key: str,
    training: bool,
    x: Tensor,
    labels: Tensor | None = None,
    groups: Tensor | None = None,
    weights: Tensor | None = None,
) -> None:
    """`hear_call` with its fitted check, or `hear_record` if there are labels, as one opaque operator."""
    detached = [None if value is None else value.detach() for value in (x, labels, groups, weights)]
    torch.ops.torchspikeqda.hear(_WRITTEN, key, training, x.requires_grad, torch.is_grad_enabled(), *detached)


def _hear(_: Tensor, key: str, training: bool, needs_grad: bool, with_grad: bool, *tensors: Any) -> None:
    listener = _LISTENERS[key]
    record = Parts(*tensors)
    if record.labels is not None:
        listener.hear_record(record)
    else:
        listener.require_usable(training)
        listener.hear_call(Call(record.inputs, logits=None, with_grad=with_grad, needs_grad=needs_grad))


# The operator claims to write to this tensor, or compilers would drop it as having no effect.
_WRITTEN = torch.zeros((), device="cpu")
_LIBRARY = torch.library.Library("torchspikeqda", "FRAGMENT")
_LIBRARY.define(
    "hear(Tensor(a!) written, str key, bool training, bool needs_grad, bool with_grad, Tensor x, "
    "Tensor? labels, Tensor? groups, Tensor? weights) -> ()",
    tags=[getattr(torch.Tag, "cudagraph_unsafe", torch.Tag.pt2_compliant_tag)],
)
_LIBRARY.impl("hear", _hear, "CompositeExplicitAutograd")
_LIBRARY.impl("hear", lambda *_: None, "Meta")
