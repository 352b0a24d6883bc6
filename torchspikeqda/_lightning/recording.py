"""What one epoch's training steps give to the head, and whether it seems to match their labels."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.ranks import failing_together
from .._data.statistics import ClassStatistics
from .._inputs.batch import Batch
from .._passes.batches import Parts, Unpack, explaining, parts_of
from .._passes.listening import Call, Listener
from .._passes.run import BatchReader

_FEWEST_SAMPLES = 32
# Label smoothing also pulls towards other classes, but much more weakly than this, next to the label.
_STRONG_PULL = 0.25
_MIXED_SHARE = 0.15
_LARGE_GAP = 0.1


class Recording:
    def __init__(
        self, listener: Listener, statistics: ClassStatistics, loader: Any, unpack: Unpack | None
    ) -> None:
        self.statistics = statistics
        self.head_was_called = False
        self.passes_gradients = False
        self._listener = listener
        self._head = listener.head
        self._unpack = unpack
        self._reader = BatchReader(self._head._layout, loader)
        self._batch = None
        self._began_unfitted = not self._head.is_fitted
        self._batches = 0
        self._guessed = self._taken = self._aims_at_labels = False
        # Counts that stay on the device: samples that the loss pulls towards other classes, and that
        # validation gets right, each beside the samples looked at.
        self._counts: dict[str, Tensor] = {}

    @property
    def wants_warm_up(self) -> bool:
        """True after 1, 2, 4, ... batches, which together cost about one more fit."""
        return self._began_unfitted and self._batches.bit_count() == 1

    def open(self, batch: Any) -> None:
        self._batch = batch
        self._taken = False
        self._listener.start()
        self._listener.take = self._take

    def watch_gradients(self) -> None:
        pair = None if self._listener.records else self._paired(self._listener.calls, self._batch)
        if pair and pair[0].requires_grad:
            pair[0].register_hook(partial(self._count_pulls, pair[0].detach(), pair[1]))

    def close(self, batch: Any, distributed: bool, device: torch.device) -> None:
        calls, records = self._listener.stop()
        self._batch = None
        self._batches += 1
        if self._taken:
            return
        self.passes_gradients |= any(call.needs_grad for call in calls)
        self.head_was_called |= bool(calls or records)
        with failing_together(distributed, device):
            if records:
                labels = self._labels(batch)
                for checked in self._reader.read_records(records, None if labels is None else len(labels)):
                    self.statistics._add(checked)
            elif calls:
                parts = parts_of(batch, self._unpack, self._head._layout, with_inputs=False)
                self._guessed = True
                calls.sort(
                    key=lambda call: not call.with_grad
                )  # The labels belong to a call that the loss sees.
                with explaining(batch, self._unpack):
                    self.statistics._add(self._reader.read([call.x for call in calls], parts))
            elif (labels := self._labels(batch)) is not None:
                self._reader.skip(len(labels))

    def open_validation(self) -> None:
        self._aims_at_labels = (
            self._aims_at_labels or not self._guessed or self._is_pulled_elsewhere() is False
        )
        if not self._aims_at_labels:
            self._listener.start()

    def close_validation(self, batch: Any) -> None:
        if pair := self._paired(self._listener.stop()[0], batch):
            self._count("validation", pair[0].argmax(1) == pair[1], pair[1] >= 0)

    def doubt(self) -> str | None:
        """What suggests that a guess paired labels with the wrong samples, or with mixed-up ones."""
        if not self._guessed or self._reader.views.doubt:
            return self._reader.views.doubt
        pulled = self._is_pulled_elsewhere()
        report = self._head.report() if self._head.is_fitted else None
        mixup = "the loss aims at other classes, as under mixup or CutMix" if pulled else None
        if report is None or report.held_out_accuracy is None or report.held_out_log_loss is None:
            return mixup
        accuracy = report.held_out_accuracy
        samples = min(sum(entry.rows for entry in report.classes), 1600)
        priors = [entry.prior for entry in report.classes if entry.prior]
        entropy = -sum(prior * math.log(prior) for prior in priors)
        if self._head._multilabel:
            negatives = -sum((1 - prior) * math.log1p(-prior) for prior in priors if prior < 1)
            entropy = (entropy + negatives) / len(priors)
        if samples >= 2 * _FEWEST_SAMPLES and report.held_out_log_loss > 0.98 * entropy:
            return f"their held-out accuracy of {accuracy:.0%} is near chance"
        right, validated = self._counts["validation"].tolist() if "validation" in self._counts else (0, 0)
        if validated < _FEWEST_SAMPLES:
            return mixup
        # Distillation also aims at other classes, but leaves no gap. A fold's missing samples leave a small
        # one.
        error = (0.25 / validated + 0.25 / samples) ** 0.5
        tolerated = error if pulled else _LARGE_GAP + 3 * error
        if pulled is not False and right / validated - accuracy > tolerated:
            return (
                f"they score {accuracy:.0%} and validation {right / validated:.0%}, as under mixup or CutMix"
            )
        return None

    def _take(self, outputs: Sequence[Any], parts: Parts) -> Batch:
        """Check and record the embeddings of a step that wants the checked batch back."""
        self._taken = self.head_was_called = True
        self._listener.stop()
        if self._unpack is not None:
            parts = parts_of(self._batch, self._unpack, self._head._layout)._replace(labels=parts.labels)
        checked = self._reader.read(outputs, parts)
        self.statistics._add(checked)
        return checked

    def _labels(self, batch: Any) -> Tensor | None:
        with suppress(Exception):  # Only a step whose samples are guessed needs a batch that can be read.
            return torch.atleast_1d(
                parts_of(batch, self._unpack, self._head._layout, with_inputs=False).labels
            )
        return None

    def _paired(self, calls: Sequence[Call], batch: Any) -> tuple[Tensor, Tensor] | None:
        """The first logits [N, K] that match the batch's class indices [N], and those on their device."""
        labels = self._labels(batch) if calls else None
        for call in sorted(calls, key=lambda call: not call.with_grad):
            if (
                labels is not None
                and call.logits is not None
                and call.logits.shape[:-1] == labels.shape == labels.shape[:1]
            ):
                return call.logits, labels.long().to(call.logits.device)
        return None

    def _count(self, name: str, hits: Tensor, among: Tensor) -> None:
        self._counts[name] = torch.stack([(hits & among).sum(), among.sum()]) + self._counts.get(name, 0)

    def _is_pulled_elsewhere(self) -> bool | None:
        """None if the gradients have shown too little."""
        elsewhere, samples = self._counts["pulls"].tolist() if "pulls" in self._counts else (0, 0)
        return None if samples < _FEWEST_SAMPLES else elsewhere > _MIXED_SHARE * samples

    def _count_pulls(self, logits: Tensor, labels: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None:
            # Where the head is unsure of the label, a loss on that label alone pulls hardest towards it.
            own = labels.clamp(0, logits.shape[1] - 1)[:, None]
            unsure = (logits.softmax(1).gather(1, own)[:, 0] <= 0.5) & (labels >= 0) & (gradient != 0).any(1)
            pull = -gradient.gather(1, own)[:, 0]
            elsewhere = -gradient.scatter(1, own, 0).amin(1)
            self._count("pulls", elsewhere > _STRONG_PULL * pull.abs(), unsure)
