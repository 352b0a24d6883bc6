"""Collect the embeddings that one epoch's training steps give to the head, so that it can be fitted on them.

`RefitHead` makes a `Recording` for each epoch, unless it has a loader of its own. A step gives its samples in
one of two ways:

- It calls `head.record(embeddings, labels)`, and so says exactly what to fit on.
- It merely calls the head. The recording then *guesses*: it pairs the head's inputs with the batch's labels.

A guess can be wrong, as under mixup. So the recording also watches the loss's gradients and the validation
steps, and `doubt` says whether they speak against the guess.

It works through four helpers:

- A *capture* notes what the head is given between its `start` and `stop`: the `calls` of the head's forward,
  and the `records`, which are the arguments of `head.record`.
- A `BatchReader` splits a loader's batch into `Parts`: its inputs, labels, groups and sample weights.
- A `Pairing` joins embeddings to their labels, and checks them, which gives a `Batch`. It also drops the
  repeated samples with which a DistributedSampler pads an epoch.
- `MismatchSigns` gathers the evidence against a guess from the gradients and the validation accuracy.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.head import Head
from .._base.module import listener_of
from .._data.statistics import ClassStatistics, samples_of
from .._inputs.batch import Batch
from .._passes.batches import BatchReader, Parts
from .._passes.listening import Call
from .._passes.loaders import expected_repeats, loaders_in
from .._passes.models import have_same_values, tensors_in
from .._passes.pairing import Pairing
from .mismatch import MismatchSigns


class _LabeledLogits(NamedTuple):
    logits: Tensor  # [N samples, K classes]
    labels: Tensor  # class indices [N], on the same device


class Recording:
    """Adds the samples of each training step to `statistics`, the store from which the head is fitted.

    `loader` is the Trainer's training loader, or a list or a dict of several.
    """

    def __init__(self, head: Head, statistics: ClassStatistics, reader: BatchReader, loader: Any) -> None:
        self.statistics = statistics
        self.head_was_called = False
        self.passes_gradients = False  # whether a step has sent gradients through the head to the backbone
        self.has_groups = False  # whether a step has passed groups to `head.record`
        self.labeled_loaders: list[Any] = []  # the training loaders that the recorded samples come from

        self._head = head
        self._capture = listener_of(head).open()
        self._reader = reader
        self._loader = loader
        self._pairing = Pairing(reader.task, loader)
        self._began_unfitted = not head.is_fitted
        self._current_batch = None
        self._step_count = 0

        self._has_guessed = False  # whether some step called the head but not `head.record`
        self._signs = MismatchSigns()
        self._trusts_labels = False  # once true, the validation steps are not watched

    # A training step.

    def start_step(self, batch: Any) -> None:
        self._current_batch = batch
        self._capture.start()

    def watch_gradients(self) -> None:
        """Have the coming backward pass report the logits' gradient, if this step's samples are guessed."""
        heard = self._capture.heard  # the step's calls and records so far
        if not heard or heard.records:
            return
        labeled = self._labeled_logits(heard.calls, self._current_batch)
        if labeled and labeled.logits.requires_grad:
            hook = partial(self._signs.add_gradient, labeled.logits.detach(), labeled.labels)
            labeled.logits.register_hook(hook)

    def end_step(self, batch: Any) -> None:
        """Add the samples that the step gave to the head."""
        calls, records = self._capture.stop()
        self._current_batch = None
        self._step_count += 1
        self.passes_gradients |= any(call.needs_grad for call in calls)
        self.head_was_called |= bool(calls or records)
        self.has_groups |= any(record.groups is not None for record in records)

        if calls and not records:
            checked_batches = [self._guess_samples(calls, batch)]
        else:
            checked_batches = self._recorded_samples(records, batch)
        for checked in checked_batches:
            samples_of(self.statistics).add(checked)

        if checked_batches and not self.labeled_loaders:
            labels = checked_batches[0].rows.targets.labels
            self.labeled_loaders = _loaders_that_gave(labels, batch, self._loader)

    def _guess_samples(self, calls: Sequence[Call], batch: Any) -> Batch:
        """Pair the inputs of the head's calls with the batch's labels."""
        parts = self._reader.read(batch, with_inputs=False)
        self._has_guessed = True
        with self._reader.explaining(batch):  # adds to an error how the batch was read
            embeddings = [call.x for call in _grad_mode_first(calls)]
            paired = self._pairing.paired(embeddings, parts)
            return self._pairing.check(paired)

    def _recorded_samples(self, records: Sequence[Parts], batch: Any) -> list[Batch]:
        """Check what `head.record` was given. The batch's size serves to drop a sampler's padding."""
        labels = self._labels_if_readable(batch)
        batch_size = None if labels is None else len(labels)
        return self._pairing.recorded(records, batch_size)

    @property
    def wants_warm_up(self) -> bool:
        """Whether a head that began the epoch unfitted should be fitted on the samples so far.

        It is fitted after 1, 2, 4, ... steps, which costs about one fit in all.
        """
        is_power_of_two = self._step_count.bit_count() == 1
        return self._began_unfitted and is_power_of_two

    # A validation step, which is watched only while a guess is in question.

    def start_validation_step(self) -> None:
        if not self._trusts_labels:
            # `is_pulled_elsewhere` is False once the gradients have shown that the loss aims at the batches'
            # labels, and None while there are too few of them to tell.
            self._trusts_labels = not self._has_guessed or self._signs.is_pulled_elsewhere() is False
        if not self._trusts_labels:
            self._capture.start()

    def end_validation_step(self, batch: Any) -> None:
        calls = self._capture.stop().calls
        labeled = self._labeled_logits(calls, batch)
        if labeled:
            self._signs.add_validation(labeled.logits, labeled.labels)

    # The refit, and the end of the epoch.

    def expected_repeats(self) -> float:
        """Estimate the share of the recorded samples that are repeats, as from sampling with replacement."""
        shares = [expected_repeats(loader, self._step_count) for loader in self.labeled_loaders]
        return max(shares, default=0)

    def doubt(self) -> str | None:
        """Describe any evidence that a guess paired labels with the wrong samples, or with mixed-up ones."""
        # The pairing has a doubt if more embeddings entered the head than it could match with labels.
        doubt_of_pairing = self._pairing.views.doubt
        if doubt_of_pairing:
            return doubt_of_pairing
        return self._signs.doubt(self._head) if self._has_guessed else None

    def close(self) -> None:
        self._capture.close()

    # Reading a batch's labels.

    def _labeled_logits(self, calls: Sequence[Call], batch: Any) -> _LabeledLogits | None:
        """Find the first call whose logits have a row for each of the batch's class indices."""
        if not calls:
            return None
        labels = self._labels_if_readable(batch)
        if labels is None or labels.ndim != 1:
            return None
        for call in _grad_mode_first(calls):
            if call.logits is not None and call.logits.shape[:-1] == labels.shape:
                return _LabeledLogits(logits=call.logits, labels=labels.long().to(call.logits.device))
        return None

    def _labels_if_readable(self, batch: Any) -> Tensor | None:
        with suppress(Exception):  # A step that calls `head.record` may have a batch in any layout.
            return torch.atleast_1d(self._reader.read(batch, with_inputs=False).labels)
        return None


def _grad_mode_first(calls: Sequence[Call]) -> list[Call]:
    """Put the calls made in grad mode first. The loss sees those, so the labels belong to one of them."""
    return sorted(calls, key=lambda call: not call.with_grad)


def _loaders_that_gave(labels: Tensor, batch: Any, loaders: Any) -> list[Any]:
    """Find the training loaders whose part of the batch holds these labels. If none does, return all."""
    all_loaders = loaders_in(loaders)
    if len(all_loaders) == 1:
        return all_loaders
    batch_parts = loaders_in(batch)  # The batch of several loaders is a list or a dict, as they are.
    found = []
    for loader, part in zip(all_loaders, batch_parts, strict=False):
        if any(have_same_values(labels, tensor) for tensor in tensors_in(part)):
            found.append(loader)
    return found or all_loaders
