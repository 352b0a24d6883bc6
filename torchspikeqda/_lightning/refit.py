"""The callback that keeps a head inside a LightningModule fitted."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

from .._base import Head
from .._common.internals import internals
from .._common.messages import TooFewClassesError, warn
from .._common.ranks import failing_together, stop_broadcasting
from .._data.samples import DEFAULT_BUDGET
from .._passes.augmentation import AUGMENTED, AugmentationCheck
from .._passes.batches import Unpack
from .._passes.listening import Capture, Heard
from .._passes.modes import training_batch_norms
from .._solver import AT_CHANCE
from .._state.files import with_arguments
from .._state.format import absent_classes
from .callback import RefittingCallback
from .eval_pass import LoaderSource, attribute_at, backbone_at, transfer
from .metrics import headline
from .packages import LightningModule, Trainer
from .recording import Recording
from .weights import WeightsAtStart, averager_in, callback_in, is_classifier, is_learning


class RefitHead(RefittingCallback):
    """Refits a head inside the LightningModule each epoch, before validation and checkpoints.

    It logs `<head>_held_out_accuracy`, `<head>_held_out_log_loss` and `<head>_mean_rank`, where `<head>`
    is the path given, or "head". The held-out figures are too good once the backbone has learned from the
    same samples, and a warning says so. For a `SpikedAnomalyHead` the batches need no labels, and it logs
    `<head>_held_out_score`, the median score of held-out samples.

    Args:
        head: The head's attribute path, such as "model.fc". Needed only if the module has several.
        dataloader: A loader, or a function that returns one, for an eval-mode pass. If None, the fit uses
            what the training steps pass to `head.record`, or else what enters the head during them.
        unlabeled_dataloader: A loader of unlabeled inputs, or a function that returns one, for an eval-mode
            pass before each refit.
        backbone: For an eval-mode pass, the submodule or method to call on the inputs. It may return the
            embeddings or call the head.
        every_n_epochs: Refit in every n-th epoch, in the last one, and whenever the head is unfitted.
        unpack_batch: As in `SpikedQDAHead.fit_loader`.
        memory_budget: As in `SpikedQDAHead.new_statistics`, for each rank.

    Raises:
        TypeError, ValueError: If an argument is out of range, or, when training starts, names no head.

    Example:
        >>> callback = RefitHead("model.fc", every_n_epochs=2)
        >>> callback.state_key  # Pass it as Trainer(callbacks=[callback]).
        'RefitHead(model.fc)'
    """

    # Defaults, also for a callback that an earlier release pickled.
    _unlabeled_dataloader: LoaderSource | None = None
    _capture: Capture | None = None  # lets the unfitted head run while training lasts
    _recording: Recording | None = None
    _warned = False
    _augmentation: AugmentationCheck | None = None  # of the recorded loaders, until it has an answer
    _first_weights: WeightsAtStart | None = None  # until they have changed

    def __init__(
        self,
        head: str | None = None,
        *,
        dataloader: LoaderSource | None = None,
        unlabeled_dataloader: LoaderSource | None = None,
        backbone: str = "forward",
        every_n_epochs: int = 1,
        unpack_batch: Unpack | None = None,
        memory_budget: int = DEFAULT_BUDGET,
    ) -> None:
        super().__init__(backbone, every_n_epochs, unpack_batch, memory_budget)
        if not isinstance(head, str | None):
            raise TypeError(f"head is an attribute path such as 'model.fc', not a {type(head).__name__}.")
        self._path = head
        self._dataloader = dataloader
        self._unlabeled_dataloader = unlabeled_dataloader

    @property
    def state_key(self) -> str:
        return f"RefitHead({self._path or ''})"

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._release()
        self.head = _find_head(pl_module, self._path)
        self._warned = False
        self._new_statistics()  # A wrong budget or backbone should fail now, not after an epoch.
        has_unlabeled = self._unlabeled_dataloader is not None
        if has_unlabeled:
            internals(self.head).solver.require_self_training()
        if has_unlabeled or self._has_own_pass:
            backbone_at(pl_module, self._backbone)
        averager = averager_in(trainer)
        if not self._has_own_pass and averager and is_learning(pl_module):
            warn(
                f"{type(averager).__name__} validates and saves averaged weights, but RefitHead records what "
                "the weights in training give, so the head will not belong to them. Give RefitHead a "
                "dataloader=, for an eval-mode pass on the averaged weights."
            )
        self._capture = internals(self.head).listener.open()
        # DDP has already copied rank 0's head to all ranks, and each refit gives all ranks the same fit.
        stop_broadcasting(trainer.strategy.model, self.head)
        super().begin_fit(trainer, pl_module)
        self._augmentation = AugmentationCheck(trainer.strategy.root_device)
        if callback_in(trainer, {"LearningRateFinder"}) and not self.head.is_fitted:
            self._fit_for_search(trainer)

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with suppress(TypeError, ValueError):  # Only training needs a head to be found.
            self.head = _find_head(pl_module, self._path)
        super().begin_evaluation(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_weights = WeightsAtStart(pl_module, self._backbone)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._release()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._release()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._release()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if batch_idx and not (self._in_epoch or self._has_own_pass):
            warn(
                "Training resumes in mid-epoch, and a checkpoint holds no recorded samples. So this epoch's "
                f"refit lacks its first {batch_idx} batches. Train one more epoch, or give RefitHead a "
                "dataloader=."
            )
        super().on_train_batch_start(trainer, pl_module, batch, batch_idx)
        if self._recording:
            if self._augmentation:
                self._augmentation.after_loading(trainer.train_dataloader)
            self._recording.start_step(batch)
        elif self._capture:
            self._capture.start()

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Any) -> None:
        if self._recording:
            self._recording.watch_gradients()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._recording:
            with failing_together(trainer.world_size > 1, pl_module.device), self._warnings.once_each():
                self._recording.end_step(batch)
            self._check_recorded_loaders(trainer, self._recording)
            if self._recording.wants_warm_up and not trainer.is_last_batch:
                self._warm_up(trainer, pl_module, self._recording)
        elif self._capture:
            with self._warnings.once_each():
                self._check_unrecorded_step(pl_module, self._capture.stop())
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)
        if self._recording and self._augmentation and not trainer.is_last_batch:
            self._augmentation.before_loading(trainer.train_dataloader)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._recording and not self._warned and dataloader_idx == 0:
            self._recording.start_validation_step()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._recording:
            self._recording.end_validation_step(batch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        if self._recording and not self._stale:
            if not self._warned and (doubt := self._recording.doubt()):
                self._warned = True
                warn(
                    f"The samples that RefitHead recorded may not match the batches' labels: {doubt}. Call "
                    "head.record(embeddings, labels) in training_step to say what to fit on, or give "
                    "RefitHead a dataloader= for a pass of its own."
                )
            self._end_recording()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(
            ["_capture", "_recording", "_augmentation", "_first_weights"]
        )

    def _check_recorded_loaders(self, trainer: Trainer, recording: Recording) -> None:
        """Once in a run, warn if the recorded samples are augmented and the user has not grouped them."""
        check = self._augmentation
        if not (check and check.has_watched and recording.labeled_loaders):
            return
        self._augmentation = None
        if recording.has_groups:
            return
        reader = self._reader_for(trainer)
        # The transfer hooks expect a whole batch, which is one loader's only if there is no other.
        is_only_loader = recording.labeled_loaders[0] is trainer.train_dataloader
        to_device = partial(transfer, trainer) if is_only_loader else None
        if any(check.is_augmented(loader, reader, to_device) for loader in recording.labeled_loaders):
            warn(
                f"{AUGMENTED} Pass RefitHead(dataloader=...) to the Trainer, with a loader of the training "
                "samples under the transforms of your validation."
            )

    def _check_unrecorded_step(self, pl_module: LightningModule, heard: Heard) -> None:
        """Warn where a training step is at odds with the fit, which is made on an eval-mode pass."""
        if heard.records and not is_classifier(pl_module):
            warn(
                "RefitHead fits on its dataloader=, and ignores the labels, sample_weight and groups that "
                "training_step gives to head.record. Leave out dataloader=, or have its batches or its "
                "unpack_batch= give them, and remove that call."
            )
        trains_through_head = any(call.needs_grad for call in heard.calls)
        if trains_through_head and training_batch_norms(backbone_at(pl_module, self._backbone)):
            warn(
                "RefitHead fits the head on embeddings in eval mode, but training_step runs BatchNorm in "
                "training mode. The head then gets other embeddings than it was fitted on, which can make "
                "the loss huge. Call .eval() on the backbone or its BatchNorm layers, which still lets their "
                "weights learn. Or leave out dataloader=, so that the head is fitted on the training steps."
            )

    def _release(self) -> None:
        self._end_recording()
        if self._capture:
            self._capture.close()
        self._capture = None
        self._first_weights = None
        self._in_epoch = False

    def _end_recording(self) -> None:
        if self._recording:
            self._recording.close()
        self._recording = None

    def _open_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super()._open_epoch(trainer, pl_module)
        # Record even if no refit is due, as this epoch may turn out to be the last.
        if not self._has_own_pass:
            self._end_recording()
            self._recording = Recording(
                self.head, self._new_statistics(), self._internals, trainer.train_dataloader
            )
        elif not self.head.is_fitted and is_learning(pl_module):
            self._refit(trainer, pl_module, whole_epoch=True)  # The first batch's loss needs a head.

    @property
    def _has_own_pass(self) -> bool:
        return self._dataloader is not None

    @property
    def _metric_prefix(self) -> str:
        return self._path or "head"

    def _refit(self, trainer: Trainer, pl_module: LightningModule, whole_epoch: bool) -> bool:
        recording = self._recording
        if recording:
            statistics = recording.statistics
            internals(statistics).expect_repeats(recording.expected_repeats())
        else:
            statistics = self._collected(trainer, self._dataloader)
        samples = internals(statistics)
        if self._unlabeled_dataloader is not None:
            samples.forget_unlabeled()  # An earlier refit in this epoch embedded them with other weights.
            self._run_pass(trainer, self._unlabeled_dataloader, samples.add_unlabeled, labeled=False)
        try:
            self._fit(trainer, statistics, consume=not recording)
        except TooFewClassesError as error:
            if not recording:
                raise
            self._explain(error, recording, whole_epoch)
            return False
        self._metrics = headline(self.head, self._metric_prefix)
        if self._first_weights and self._first_weights.have_changed(pl_module):
            self._first_weights = None
            figure = next(iter(self._metrics), f"{self._metric_prefix}_held_out_accuracy")
            warn(
                "The backbone's weights have changed since training began, so the held-out figures, such as "
                f"{figure}, may be far too good. Their folds keep samples "
                "from the head, but not from a backbone that learns from them. Judge, stop and checkpoint by "
                "validation data."
            )
        return True

    def _write(self, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["state_dict"]
        state = self._buffers.snapshot()
        for path, child in pl_module.named_modules(remove_duplicate=False):
            if child is self.head:
                for name, value in state.items():
                    if (key := f"{path}.{name}") in saved:
                        saved[key] = value
                with_arguments(checkpoint, path, internals(self.head).arguments)

    def _fit_for_search(self, trainer: Trainer) -> None:
        """Fit before a learning-rate search, which runs without callbacks and needs a loss that varies."""
        source = trainer.fit_loop._data_source.dataloader if self._dataloader is None else self._dataloader
        try:
            statistics = self._collected(trainer, source)
        except (TypeError, ValueError) as error:
            warn(
                "The learning-rate search will see an unfitted head, whose loss is flat. Fit it first with "
                "fit_loader, or give RefitHead a dataloader= and a backbone=. A pass of its own failed: "
                f"{error}"
            )
        else:
            self._fit(trainer, statistics, consume=True)

    def _explain(self, error: TooFewClassesError, recording: Recording, whole_epoch: bool) -> None:
        """Handle a recording of fewer than two classes, which is an error if the head stays unfitted."""
        if not recording.head_was_called:
            raise RuntimeError(
                "RefitHead recorded nothing, because training_step never called the head. Call the head "
                "or head.record there, or give RefitHead a dataloader= for a pass of its own."
            ) from None
        if whole_epoch and not self.head.is_fitted:
            raise TooFewClassesError(
                f"{error} If overfit_batches, limit_train_batches, fast_dev_run or max_steps cuts the epoch "
                "short, raise it, mix the classes in the data set, or give RefitHead a dataloader=."
            ) from None
        with self._warnings.once_each():
            warn(f"The head was not refitted on this epoch's samples so far. {error}")

    def _warm_up(self, trainer: Trainer, pl_module: LightningModule, recording: Recording) -> None:
        """Fit early in the first epoch if gradients pass through the head, as an unfitted one gives none."""
        if not trainer.strategy.reduce_boolean_decision(recording.passes_gradients, all=False):
            return
        solver = internals(self.head).solver
        samples = internals(recording.statistics)
        with suppress(TooFewClassesError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", AT_CHANCE)  # A batch or two may well be.
            state = solver.solve(samples, pl_module.device, distributed=trainer.world_size > 1, consume=False)
            if not absent_classes(state):  # Samples of a class that the fit lacks would have a huge loss.
                self._buffers.install(state)
                self._remember(trainer, pl_module)


def _find_head(pl_module: LightningModule, path: str | None) -> Head:
    if path is not None:
        head = attribute_at(pl_module, path, "head")
        if not isinstance(head, Head):
            raise TypeError(f"{path!r} is a {type(head).__name__}. Set head= to a SpikedQDAHead's path.")
        return head
    heads = {name: child for name, child in pl_module.named_modules() if isinstance(child, Head)}
    if not heads:
        raise ValueError(f"{type(pl_module).__name__} holds no SpikedQDAHead. Add one as a submodule.")
    if len(heads) > 1:
        raise ValueError(f"The module has several heads: {list(heads)}. Use one RefitHead(path) for each.")
    return next(iter(heads.values()))
