"""The callback that keeps a head inside a LightningModule fitted."""

import warnings
from contextlib import suppress
from typing import Any

from .._data.batches import Unpack, labels_in
from .._data.distributed import rows_before_padding
from .._data.passes import Unpadded, matching_call
from .._data.statistics import DEFAULT_BUDGET, ClassStatistics
from .._fit import TooFewClassesError
from .._head import SpikedQDAHead
from .clean_pass import LoaderSource, attribute_at, backbone_at
from .schedule import ScheduledRefit, headline


class RefitHead(ScheduledRefit):
    """Refits a `SpikedQDAHead` each epoch, before validation and checkpoints.

    It logs `<head>_held_out_accuracy`, `<head>_held_out_log_loss` and `<head>_mean_rank`, where `<head>`
    is the path given, or "head".

    Args:
        head: The head's attribute path, such as "model.fc". Needed only if the module has several.
        dataloader: A loader, or a function that returns one, for a clean pass in eval mode. If None, the
            fit uses what enters the head during the training steps.
        backbone: For the clean pass, the submodule or method to call on the inputs. It may return the
            embeddings or call the head.
        every_n_epochs: Refit in every n-th epoch, in the last one, and whenever the head is unfitted.
        unpack_batch: A function from a batch to (inputs, labels), if it is no plain tuple or dict.
        memory_budget: As in `SpikedQDAHead.new_statistics`, for each rank.
    """

    def __init__(
        self,
        head: str | None = None,
        *,
        dataloader: LoaderSource | None = None,
        backbone: str = "forward",
        every_n_epochs: int = 1,
        unpack_batch: Unpack | None = None,
        memory_budget: int = DEFAULT_BUDGET,
    ) -> None:
        super().__init__(backbone, every_n_epochs, unpack_batch, memory_budget)
        if not isinstance(head, str | None):
            raise TypeError(f"head is an attribute path such as 'model.fc', not a {type(head).__name__}.")
        self._path, self._dataloader = head, dataloader
        self._recording: _Recording | None = None

    @property
    def state_key(self) -> str:
        return f"RefitHead({self._path or ''})"

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self.head = _find_head(pl_module, self._path)
        self._new_statistics()  # A wrong budget or backbone should fail now, not after an epoch.
        if self._dataloader is not None:
            backbone_at(pl_module, self._backbone)
        self.head._awaiting_fit = True

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._close_epoch()
        self.head._awaiting_fit = False

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "head"):
            self.on_fit_end(trainer, pl_module)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(trainer, pl_module, batch, batch_idx)
        if self._recording is not None:
            self.head._calls = []

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._recording is not None:
            self._recording.add(self.head, labels_in(batch, self._unpack_batch))
            if self._recording.wants_warm_up and not trainer.is_last_batch:
                self._warm_up(trainer, self._recording)
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)

    def _open_epoch(self, trainer: Any, pl_module: Any) -> None:
        super()._open_epoch(trainer, pl_module)
        if self._dataloader is None and self._due:
            unpadded = Unpadded(rows_before_padding(trainer.train_dataloader), self.head.in_features)
            self._recording = _Recording(self._new_statistics(), unpadded, not self.head.is_fitted)
        elif not self.head.is_fitted and _is_learning(pl_module):
            self._refit(trainer, pl_module, whole_epoch=True)  # The first batch's loss needs a head.

    def _close_epoch(self) -> None:
        super()._close_epoch()
        self._recording = self.head._calls = None

    def _refit(self, trainer: Any, pl_module: Any, whole_epoch: bool) -> bool:
        statistics = self._new_statistics() if self._recording is None else self._recording.statistics
        if self._dataloader is not None:
            self._run_pass(trainer, self._dataloader, statistics.update)
        try:
            self.head.fit_statistics(statistics, distributed=trainer.world_size > 1)
        except TooFewClassesError as error:
            if self._recording is None:
                raise
            self._explain(error, self._recording, whole_epoch)
            return False
        self._metrics = headline(self.head, self._path or "head")
        return True

    def _explain(self, error: TooFewClassesError, recording: "_Recording", whole_epoch: bool) -> None:
        """Part of an epoch may hold one class. That is an error only if it leaves no head at all."""
        if not recording.head_was_called:
            raise RuntimeError(
                "RefitHead recorded nothing, because training_step never called the head. Call the head "
                "there, or give RefitHead a dataloader= for a pass of its own."
            ) from None
        if whole_epoch and not self.head.is_fitted:
            raise error
        warnings.warn(f"The head was not refitted on this epoch's rows so far. {error}", stacklevel=2)

    def _warm_up(self, trainer: Any, recording: "_Recording") -> None:
        """Fit early in the first epoch if gradients pass through the head, as an unfitted one gives none."""
        if not trainer.strategy.reduce_boolean_decision(recording.passes_gradients, all=False):
            return
        with suppress(TooFewClassesError):
            buffers = self.head._solve(recording.statistics, distributed=trainer.world_size > 1)
            if buffers["class_rows"].all():
                self.head._install(buffers, self.head.bulk.device)


class _Recording:
    """What has entered the head in this epoch's training steps."""

    def __init__(self, statistics: ClassStatistics, unpadded: Unpadded, began_unfitted: bool) -> None:
        self.statistics, self.unpadded, self.began_unfitted = statistics, unpadded, began_unfitted
        self.batches, self.head_was_called, self.passes_gradients = 0, False, False

    @property
    def wants_warm_up(self) -> bool:
        """True after 1, 2, 4, ... batches, which together cost about one more fit."""
        return self.began_unfitted and self.batches.bit_count() == 1

    def add(self, head: SpikedQDAHead, labels: Any) -> None:
        calls, head._calls = head._calls, None
        self.batches += 1
        if calls:
            embeddings = matching_call(calls, labels)
            self.head_was_called = True
            self.passes_gradients |= embeddings.requires_grad
            self.statistics.update(*self.unpadded(embeddings, labels))
        else:
            self.unpadded.skip(len(labels))


def _find_head(pl_module: Any, path: str | None) -> SpikedQDAHead:
    if path is not None:
        head = attribute_at(pl_module, path, "head")
        if not isinstance(head, SpikedQDAHead):
            raise TypeError(f"{path!r} is a {type(head).__name__}. Set head= to a SpikedQDAHead's path.")
        return head
    heads = {name: child for name, child in pl_module.named_modules() if isinstance(child, SpikedQDAHead)}
    if not heads:
        raise ValueError(f"{type(pl_module).__name__} holds no SpikedQDAHead. Add one as a submodule.")
    if len(heads) > 1:
        raise ValueError(f"The module has several heads: {list(heads)}. Use one RefitHead(path) for each.")
    return next(iter(heads.values()))


def _is_learning(pl_module: Any) -> bool:
    placeholder = getattr(pl_module, "_placeholder", None)
    return any(weight.requires_grad and weight is not placeholder for weight in pl_module.parameters())
