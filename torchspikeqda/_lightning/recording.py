"""What enters the head in one epoch's training steps."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch

from .._data.batches import Parts, Unpack, explaining, parts_of
from .._data.passes import BatchReader
from .._data.ranks import failing_together
from .._data.rows import Checked
from .._data.statistics import ClassStatistics, add_checked
from .._head import SpikedQDAHead, layout_of, tap_of
from .mixing import Mixing


class Recording:
    def __init__(
        self, head: SpikedQDAHead, statistics: ClassStatistics, loader: Any, unpack: Unpack | None
    ) -> None:
        self.statistics, self.mixing = statistics, Mixing()
        self.head_was_called, self.passes_gradients = False, False
        self._tap, self._reader, self._unpack = tap_of(head), BatchReader(layout_of(head), loader), unpack
        self._began_unfitted, self._batches = not head.is_fitted, 0
        self._batch: Any = None
        self._handed_over = False

    @property
    def wants_warm_up(self) -> bool:
        """True after 1, 2, 4, ... batches, which together cost about one more fit."""
        return self._began_unfitted and self._batches.bit_count() == 1

    def open(self, batch: Any) -> None:
        self._batch, self._handed_over = batch, False
        self._tap.open()
        self._tap.record = self._take_over

    def watch_gradients(self) -> None:
        with suppress(TypeError, ValueError):  # `close` reports a bad batch, on all ranks.
            if self._tap.calls and not self._handed_over:
                labels = parts_of(self._batch, self._unpack, with_inputs=False).labels
                self.mixing.watch([logits for _, logits in self._tap.calls], labels)

    def close(self, batch: Any, distributed: bool, device: torch.device) -> None:
        calls, self._batch = [inputs for inputs, _ in self._tap.close()], None
        self._batches += 1
        if self._handed_over:
            return
        with failing_together(distributed, device):
            parts = parts_of(batch, self._unpack, with_inputs=False)
            if calls:
                self.passes_gradients |= any(inputs.requires_grad for inputs in calls)
                with explaining(batch, self._unpack):
                    self._add(calls, parts)
            else:
                self._reader.skip(len(parts.labels))

    def open_validation(self) -> None:
        if not (self._handed_over or self.mixing.is_ruled_out()):
            self._tap.open()

    def close_validation(self, batch: Any) -> None:
        if calls := self._tap.close():
            with suppress(Exception):  # Validation batches need not look like those of training.
                labels = parts_of(batch, self._unpack, with_inputs=False).labels
                self.mixing.validate([logits for _, logits in calls], labels)

    def _take_over(self, outputs: Sequence[Any], parts: Parts) -> Checked:
        """Record rows that the step hands over itself, so that it need not check them too."""
        self._handed_over = True
        self._tap.close()
        groups = parts.groups if self._unpack is None else parts_of(self._batch, self._unpack).groups
        return self._add(outputs, parts._replace(groups=groups))

    def _add(self, outputs: Sequence[Any], parts: Parts) -> Checked:
        self.head_was_called, checked = True, self._reader.read(outputs, parts)
        add_checked(self.statistics, checked)
        return checked
