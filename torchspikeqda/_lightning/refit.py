"""The callback that keeps a head inside a LightningModule fitted."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

from .._data.batches import Unpack
from .._data.ranks import stop_broadcasting
from .._data.statistics import DEFAULT_BUDGET, add_checked
from .._head import SpikedQDAHead, fit_if_complete, snapshot, tap_of
from .._math.fit import TooFewClassesError
from .agreement import MatchedRefit
from .clean_pass import LoaderSource, attribute_at, backbone_at
from .recording import Recording
from .schedule import headline
from .weights import averager_in, is_learning, kinds_of


class RefitHead(MatchedRefit):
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
        unpack_batch: A function from a batch to (inputs, labels) or (inputs, labels, groups).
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
        self._recording: Recording | None = None
        self._warned = False

    @property
    def state_key(self) -> str:
        return f"RefitHead({self._path or ''})"

    def begin_fit(self, trainer: Any, pl_module: Any) -> None:
        self.head, self._warned = _find_head(pl_module, self._path), False
        self._new_statistics()  # A wrong budget or backbone should fail now, not after an epoch.
        if self._dataloader is not None:
            backbone_at(pl_module, self._backbone)
        elif (averager := averager_in(trainer)) is not None and is_learning(pl_module):
            warnings.warn(
                f"{type(averager).__name__} validates and saves averaged weights, but RefitHead records what "
                "the weights in training give, so the head will not belong to them. Give RefitHead a "
                "dataloader=, for a clean pass on the averaged weights.",
                stacklevel=2,
            )
        tap_of(self.head).awaiting_fit = True
        stop_broadcasting(trainer.strategy.model, self.head)  # Wrapping made the ranks equal, as refits do.
        super().begin_fit(trainer, pl_module)
        if not self.head.is_fitted and any(
            "LearningRateFinder" in kinds_of(one) for one in trainer.callbacks
        ):
            self._fit_for_search(trainer)

    def begin_evaluation(self, trainer: Any, pl_module: Any) -> None:
        with suppress(TypeError, ValueError):  # Only training needs a head to be found.
            self.head = _find_head(pl_module, self._path)
        super().begin_evaluation(trainer, pl_module)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._release()

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._release()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._release()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(trainer, pl_module, batch, batch_idx)
        if self._recording is not None:
            self._recording.open(batch)

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Any) -> None:
        if self._recording is not None:
            self._recording.watch_gradients()

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._recording is not None:
            self._recording.close(batch, trainer.world_size > 1, pl_module.device)
            if self._recording.wants_warm_up and not trainer.is_last_batch:
                self._warm_up(trainer, pl_module, self._recording)
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._recording is not None and not self._warned and dataloader_idx == 0:
            self._recording.open_validation()

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._recording is not None:
            self._recording.close_validation(batch)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        if self._recording is not None and not self._stale:
            if not self._warned and (sign := self._recording.mixing.sign(self.head)):
                self._warned = True
                warnings.warn(
                    f"The rows that RefitHead recorded seem to disagree with the batches' labels: {sign}. "
                    "Mixup and CutMix inside training_step do that, and cost the head accuracy. Give "
                    "RefitHead a dataloader= of unmixed data, for a clean pass.",
                    stacklevel=2,
                )
            self._recording = None

    def _release(self) -> None:
        self._recording, self._in_epoch = None, False
        if hasattr(self, "head"):
            tap_of(self.head).close()
            tap_of(self.head).awaiting_fit = False

    def _open_epoch(self, trainer: Any, pl_module: Any) -> None:
        super()._open_epoch(trainer, pl_module)
        if self._dataloader is None:  # Also in an epoch that is not due, which may turn out to be the last.
            self._recording = None
            self._recording = Recording(
                self.head, self._new_statistics(), trainer.train_dataloader, self._unpack_batch
            )
        elif not self.head.is_fitted and is_learning(pl_module):
            self._refit(trainer, pl_module, whole_epoch=True)  # The first batch's loss needs a head.

    @property
    def _has_clean_pass(self) -> bool:
        return self._dataloader is not None

    def _refit(self, trainer: Any, pl_module: Any, whole_epoch: bool) -> bool:
        statistics = self._new_statistics() if self._recording is None else self._recording.statistics
        if self._dataloader is not None:
            self._run_pass(trainer, self._dataloader, partial(add_checked, statistics))
        try:
            self._fit(trainer, statistics)
        except TooFewClassesError as error:
            if self._recording is None:
                raise
            self._explain(error, self._recording, whole_epoch)
            return False
        self._metrics = headline(self.head, self._path or "head")
        return True

    def _write(self, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        saved, state = checkpoint["state_dict"], snapshot(self.head)
        for path, child in pl_module.named_modules(remove_duplicate=False):
            if child is self.head:
                saved.update(
                    {key: value for name, value in state.items() if (key := f"{path}.{name}") in saved}
                )

    def _fit_for_search(self, trainer: Any) -> None:
        """A learning-rate search runs without callbacks, and an unfitted head gives it a flat loss."""
        source = trainer.fit_loop._data_source.dataloader if self._dataloader is None else self._dataloader
        statistics = self._new_statistics()
        try:
            self._run_pass(trainer, source, partial(add_checked, statistics))
        except (TypeError, ValueError) as error:
            warnings.warn(
                "The learning-rate search will see an unfitted head, whose loss is flat. Fit it first with "
                "fit_loader, or give RefitHead a dataloader= and a backbone=. A pass of its own failed: "
                f"{error}",
                stacklevel=2,
            )
        else:
            self._fit(trainer, statistics)

    def _explain(self, error: TooFewClassesError, recording: Recording, whole_epoch: bool) -> None:
        """Part of an epoch may hold one class. That is an error only if it leaves no head at all."""
        if not recording.head_was_called:
            raise RuntimeError(
                "RefitHead recorded nothing, because training_step never called the head. Call the head "
                "there, or give RefitHead a dataloader= for a pass of its own."
            ) from None
        if whole_epoch and not self.head.is_fitted:
            raise error
        warnings.warn(f"The head was not refitted on this epoch's rows so far. {error}", stacklevel=2)

    def _warm_up(self, trainer: Any, pl_module: Any, recording: Recording) -> None:
        """Fit early in the first epoch if gradients pass through the head, as an unfitted one gives none."""
        if not trainer.strategy.reduce_boolean_decision(recording.passes_gradients, all=False):
            return
        with suppress(TooFewClassesError):
            fit_if_complete(self.head, recording.statistics, distributed=trainer.world_size > 1)
        if self.head.is_fitted:
            self._remember(trainer, pl_module)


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
