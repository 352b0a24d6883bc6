"""Capture what enters a head while a model runs, so that the head can be fitted on it.

Each head has a `Listener`, to which `forward` and `record` report their arguments. Code that wants those
arguments, such as `fit_loader` or `RefitHead`, takes these steps:

    capture = listener.open()  # From here on, the head may be called although it is unfitted.
    capture.start()
    model(inputs)
    heard = capture.stop()  # What the head was given since `start`.
    capture.close()

A capture belongs to the thread that opened it. If another thread serves a request meanwhile, that request is
not recorded, and it still gets an error from an unfitted head.

A compiled graph cannot hold a listener. It reports through the custom operator at the end of this file, which
finds the listener by a key.
"""

import itertools
import threading
import weakref
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.precision import at_trace_time, is_being_captured
from .._common.ranks import world_size
from .._state.buffers import Buffers
from .._state.format import Status
from .batches import Parts

_LOCK = threading.Lock()  # guards the changes to any listener's list of captures
_KEY_NUMBERS = itertools.count()
_LISTENERS: "weakref.WeakValueDictionary[str, Listener]" = weakref.WeakValueDictionary()  # by their keys


class Call(NamedTuple):
    """One call of a head's `forward`."""

    x: Tensor
    logits: Tensor | None  # None from a compiled graph
    with_grad: bool  # whether grad mode was on
    needs_grad: bool  # whether a gradient will pass through to x


class Heard(NamedTuple):
    """What a head was given during one step."""

    calls: list[Call]
    records: list[Parts]  # the arguments of `head.record`


class Capture:
    """Collects a head's inputs on one thread. While it is open, an unfitted head gives equal logits there."""

    def __init__(self, listener: "Listener") -> None:
        self.heard: Heard | None = None  # None except between `start` and `stop`
        self.thread = threading.get_ident()
        self.close = partial(listener.close, self)

    def start(self) -> None:
        self.heard = Heard(calls=[], records=[])

    def stop(self) -> Heard:
        heard = self.heard or Heard(calls=[], records=[])
        self.heard = None
        return heard


class Listener:
    """Keeps one head's open captures, and passes the head's inputs on to the right one."""

    def __init__(self, buffers: Buffers) -> None:
        self.key = f"head {next(_KEY_NUMBERS)}"  # by which a compiled graph finds this listener
        self.is_open = False  # whether any thread has a capture open. A compiled graph is guarded on this.
        self.buffers = buffers  # the head's tensors, which tell whether it is fitted
        self._captures: list[Capture] = []  # the most recent first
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
        """Raise if the head is unfitted, unless this thread is about to fit it.

        `training` is the head's mode. `buffers.fitted` is a cached flag. `buffers.require_fitted` checks the
        buffers anew if they have been written, which needs a host synchronization.
        """
        if self.buffers.checksum.is_meta:  # A head on the meta device has no values to check.
            return
        if self.is_open and self._is_about_to_be_fitted():
            return
        # DDP overwrites the buffers at every step, so checking them anew would need a host synchronization
        # each time. There, a head that was fitted at the last check is trusted.
        in_ddp_step = training and torch.is_grad_enabled() and not is_being_captured() and world_size() > 1
        if in_ddp_step and self.buffers.fitted:
            return
        self.buffers.require_fitted()

    def _is_about_to_be_fitted(self) -> bool:
        """Whether the present call may go through although the head holds no usable fit.

        It may between `start` and `stop` of this thread's capture, and when the backward pass repeats a call.
        While the capture is open but stopped, it may only if the head is plainly unfitted, and not if its
        buffers hold the meaningless average of several fits, as weight averaging (SWA or EMA) leaves them.
        """
        capture = self.capture
        if _is_recomputing():
            return True
        if capture is None:
            return False
        is_started = capture.heard is not None
        # Trusting the cached status spares a host synchronization in each step.
        return is_started or self.buffers.current_status(trust_unfitted=True) is Status.UNFITTED

    def hear_call(self, call: Call) -> None:
        """Keep a call of `forward`, with a copy of its input, if this thread's capture is started."""
        heard = self._heard()
        if heard is not None:
            heard.calls.append(call._replace(x=call.x.detach().clone()))

    def hear_record(self, record: Parts) -> None:
        """Keep a copy of the arguments of `head.record`, if this thread's capture is started."""
        heard = self._heard()
        if heard is not None:
            copies = (value.detach().clone() if isinstance(value, Tensor) else value for value in record)
            heard.records.append(Parts(*copies))

    def _heard(self) -> Heard | None:
        """Where the present call is to be kept, or None if it is not."""
        capture = self.capture
        if capture is None or _is_recomputing():
            return None
        return capture.heard


def _is_recomputing() -> bool:
    """Whether this is a call that activation checkpointing repeats in the backward pass."""
    return torch._C._current_graph_task_id() != -1  # The id is -1 outside a backward pass.


@at_trace_time
def require_fitted_to_compile(key: str) -> bool:
    """Raise unless the head of this key is fitted. The compiler runs this once, as it traces the head."""
    buffers = _LISTENERS[key].buffers
    buffers.read(tracing=True)  # This renews the cached status, which is all that a trace may look at.
    buffers.require_fitted()
    return True  # The compiler keeps the result as a constant.


def hear_in_graph(
    key: str,
    training: bool,
    x: Tensor,
    labels: Tensor | None = None,
    groups: Tensor | None = None,
    weights: Tensor | None = None,
) -> None:
    """Report to a listener from a compiled graph, through an operator that the compiler does not look into.

    With labels, this reports a call of `head.record`. Without them, it reports a call of `forward`.
    """
    detached = [None if value is None else value.detach() for value in (x, labels, groups, weights)]
    torch.ops.torchspikeqda.hear(_WRITTEN, key, training, x.requires_grad, torch.is_grad_enabled(), *detached)


def _hear(
    written: Tensor,
    key: str,
    training: bool,
    needs_grad: bool,
    with_grad: bool,
    x: Tensor,
    labels: Tensor | None,
    groups: Tensor | None,
    weights: Tensor | None,
) -> None:
    """The operator's implementation, which runs as plain Python each time that the graph does."""
    listener = _LISTENERS[key]
    if labels is not None:
        listener.hear_record(Parts(inputs=x, labels=labels, groups=groups, sample_weight=weights))
    else:
        listener.require_usable(training)
        listener.hear_call(Call(x, logits=None, with_grad=with_grad, needs_grad=needs_grad))


# The operator claims to write to this tensor, or compilers would drop it as having no effect.
_WRITTEN = torch.zeros((), device="cpu")
# A CUDA graph would replay its kernels without calling the operator. An older torch has no tag to say so.
_TAG = getattr(torch.Tag, "cudagraph_unsafe", torch.Tag.pt2_compliant_tag)
_LIBRARY = torch.library.Library("torchspikeqda", "FRAGMENT")
_LIBRARY.define(
    "hear(Tensor(a!) written, str key, bool training, bool needs_grad, bool with_grad, Tensor x, "
    "Tensor? labels, Tensor? groups, Tensor? weights) -> ()",
    tags=[_TAG],
)
_LIBRARY.impl("hear", _hear, "CompositeExplicitAutograd")
_LIBRARY.impl("hear", lambda *_: None, "Meta")  # While the compiler traces, it does nothing.
