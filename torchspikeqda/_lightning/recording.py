"""What one epoch's training steps give to the head."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.head import Head
from .._base.module import listener_of
from .._data.statistics import ClassStatistics, samples_of
from .._passes.batches import BatchReader
from .._passes.listening import Call
from .._passes.loaders import expected_repeats, loaders_in
from .._passes.models import have_same_values, tensors_in
from .._passes.pairing import Pairing
from .mismatch import MismatchSigns


class Recording:
    def __init__(self, head: Head, statistics: ClassStatistics, reader: BatchReader, loader: Any) -> None:
        self.statistics = statistics
        self.head_was_called = False
        self.passes_gradients = False
        self.has_groups = False  # whether a step has passed groups to `head.record`
        self.labeled_loaders: list[Any] = []  # the training loaders that the recorded samples come from
        self._head = head
        self._capture = listener_of(head).open()
        self._reader = reader
        self._loader = loader
        self._pairing = Pairing(reader.task, loader)
        self._signs = MismatchSigns()
        self._batch = None  # of the step that is under way
        self._batches = 0
        self._began_unfitted = not head.is_fitted
        self._guessed = False  # whether some step called the head but not `head.record`
        self._aims_at_labels = False

    def close(self) -> None:
        self._capture.close()

    @property
    def wants_warm_up(self) -> bool:
        """Whether to fit a new head now: after 1, 2, 4, ... batches, which costs about one fit in all."""
        return self._began_unfitted and self._batches.bit_count() == 1

    def start_step(self, batch: Any) -> None:
        self._batch = batch
        self._capture.start()

    def watch_gradients(self) -> None:
        heard = self._capture.heard
        if heard and not heard.records and (pair := self._logits_and_labels(heard.calls, self._batch)):
            logits, labels = pair
            if logits.requires_grad:
                logits.register_hook(partial(self._signs.add_gradient, logits.detach(), labels))

    def end_step(self, batch: Any) -> None:
        calls, records = self._capture.stop()
        self._batch = None
        self._batches += 1
        self.passes_gradients |= any(call.needs_grad for call in calls)
        self.head_was_called |= bool(calls or records)
        self.has_groups |= any(record.groups is not None for record in records)
        if calls and not records:
            parts = self._reader.read(batch, with_inputs=False)
            self._guessed = True
            with self._reader.explaining(batch):
                paired = self._pairing.paired([call.x for call in _seen_by_the_loss_first(calls)], parts)
                batches = [self._pairing.check(paired)]
        else:
            labels = self._labels(batch)
            batches = self._pairing.recorded(records, None if labels is None else len(labels))
        for one in batches:
            samples_of(self.statistics).add(one)
        if batches and not self.labeled_loaders:
            self.labeled_loaders = _sources_of(batches[0].rows.targets.labels, batch, self._loader)

    def expected_repeats(self) -> float:
        return max((expected_repeats(loader, self._batches) for loader in self.labeled_loaders), default=0)

    def start_validation_step(self) -> None:
        if not self._aims_at_labels:
            self._aims_at_labels = not self._guessed or self._signs.is_pulled_elsewhere() is False
        if not self._aims_at_labels:
            self._capture.start()

    def end_validation_step(self, batch: Any) -> None:
        if pair := self._logits_and_labels(self._capture.stop().calls, batch):
            self._signs.add_validation(*pair)

    def doubt(self) -> str | None:
        """What suggests that a guess paired labels with the wrong samples, or with mixed-up ones."""
        return self._pairing.views.doubt or (self._signs.doubt(self._head) if self._guessed else None)

    def _labels(self, batch: Any) -> Tensor | None:
        with suppress(Exception):  # Only a step whose samples are guessed needs a batch that can be read.
            return torch.atleast_1d(self._reader.read(batch, with_inputs=False).labels)
        return None

    def _logits_and_labels(self, calls: Sequence[Call], batch: Any) -> tuple[Tensor, Tensor] | None:
        """The first logits [N, K] that match the batch's class indices [N], and those on their device."""
        labels = self._labels(batch) if calls else None
        if labels is None or labels.ndim != 1:
            return None
        for call in _seen_by_the_loss_first(calls):
            if call.logits is not None and call.logits.shape[:-1] == labels.shape:
                return call.logits, labels.long().to(call.logits.device)
        return None


def _seen_by_the_loss_first(calls: Sequence[Call]) -> list[Call]:
    """The calls, with those in grad mode first, since the labels belong to one of them."""
    return sorted(calls, key=lambda call: not call.with_grad)


def _sources_of(labels: Tensor, batch: Any, loaders: Any) -> list[Any]:
    """Those of several loaders whose part of the batch holds the labels, or else all of them."""
    every = loaders_in(loaders)
    if len(every) == 1:
        return every
    sources = []
    for loader, part in zip(every, loaders_in(batch), strict=False):
        if any(have_same_values(labels, tensor) for tensor in tensors_in(part)):
            sources.append(loader)
    return sources or every
