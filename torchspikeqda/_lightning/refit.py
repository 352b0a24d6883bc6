"""The callback that keeps a head inside a LightningModule fitted.

Its samples come from one of two sources:

- With a `dataloader`, each refit makes an *eval-mode pass*: it runs the backbone over that loader.
- Without one, a `Recording` collects the embeddings that enter the head in each epoch's training steps.

This file feeds the recording from Lightning's hooks, makes the refit, and looks for set-ups that would spoil
it, about which the module `refit_warnings` warns. The methods follow the order of a run.

From either source, the samples go into *statistics*: a store of embeddings and labels, from which the head is
fitted. A *capture* notes the head's calls, and those of `head.record`, between its `start` and `stop`. A
*reader* finds the inputs and the labels in a batch.

With a recording, a training step goes like this. The recording has a capture of its own.

1. `on_train_batch_start` starts the recording's step.
2. `on_before_backward` lets it look at the gradients of the logits.
3. `on_train_batch_end` ends its step, which adds the samples to its statistics.

With an eval-mode pass, steps 1 and 3 start and stop the callback's own capture instead, only to check that
the step and the pass give the head the same kind of input.

The base classes decide when to call `_refit`, and log its `_metrics`. They call `begin_fit`,
`begin_evaluation` and `_begin_epoch`, which are not Lightning's own hooks. They also provide:

- `_collect`, which makes an eval-mode pass and returns its statistics.
- `_fit`, which fits the head on statistics. With `consume`, it may overwrite them to save a copy.
- `_cache_fit`, which keeps a copy of the fit in case weight averaging overwrites the head's `_buffers`.
- `_warnings.once_each()`, a context in which each warning is given only once in a run.
"""

import warnings
from contextlib import suppress
from typing import Any

from .._base.module import arguments_of, listener_of, solver_of
from .._common.messages import TooFewClassesError
from .._common.ranks import failing_together, stop_broadcasting
from .._data.samples import DEFAULT_BUDGET
from .._data.statistics import ClassStatistics, samples_of
from .._passes.augmentation import AugmentationCheck
from .._passes.batches import Unpack
from .._passes.listening import Capture
from .._solver import AT_CHANCE
from .._state.files import with_arguments
from .._state.format import absent_classes
from . import refit_warnings
from .callback import RefittingCallback
from .eval_pass import LoaderSource
from .finding import backbone_at, head_at
from .inspecting import callback_in, is_learning
from .metrics import report_metrics
from .packages import LightningModule, Trainer
from .reading import reader_of
from .recording import Recording
from .weights import WeightsAtStart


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

    # The defaults are on the class, so that a callback that an earlier release pickled has them too.
    _unlabeled_dataloader: LoaderSource | None = None
    # Open throughout training, which lets the head be called before its first fit.
    _capture: Capture | None = None
    _recording: Recording | None = None  # of the current epoch. Always None if there is a `dataloader`.
    # These three each serve a warning that is given once in a run.
    _warned = False  # whether the user was told that the recorded samples may not match their labels
    _augmentation: AugmentationCheck | None = None  # watches the training loaders, until it has an answer
    _first_weights: WeightsAtStart | None = None  # kept until the backbone is seen to have learned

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

    @property
    def _has_eval_pass(self) -> bool:
        return self._dataloader is not None

    @property
    def _metric_prefix(self) -> str:
        return self._path or "head"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle what belongs to the current run."""
        cleared = {"_capture": None, "_recording": None, "_augmentation": None, "_first_weights": None}
        return super().__getstate__() | cleared

    # The start of a run.

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._end_run()
        self.head = head_at(pl_module, self._path)
        self._warned = False
        self._check_settings(trainer, pl_module)

        self._capture = listener_of(self.head).open()
        # DDP need not send the head's buffers at every step. It has already copied rank 0's head to all
        # ranks, and each refit gives all ranks the same fit.
        stop_broadcasting(trainer.strategy.model, self.head)
        super().begin_fit(trainer, pl_module)
        self._augmentation = AugmentationCheck(trainer.strategy.root_device)

        if callback_in(trainer, {"LearningRateFinder"}) and not self.head.is_fitted:
            self._fit_for_search(trainer)

    def _check_settings(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Try out the settings, so that a wrong one fails now and not after an epoch."""
        self._new_statistics()  # checks the memory budget
        has_unlabeled = self._unlabeled_dataloader is not None
        if has_unlabeled:
            solver_of(self.head).require_self_training()  # raises if the head cannot use unlabeled samples
        if has_unlabeled or self._has_eval_pass:
            backbone_at(pl_module, self._backbone)  # raises if the module has no such backbone
        if not self._has_eval_pass:
            refit_warnings.warn_if_weights_are_averaged(trainer, pl_module)

    def _fit_for_search(self, trainer: Trainer) -> None:
        """Fit before a learning-rate search, which runs without callbacks and needs a loss that varies."""
        source = self._dataloader
        if source is None:  # `trainer.train_dataloader` is not set until training starts.
            source = trainer.fit_loop._data_source.dataloader
        try:
            statistics = self._collect(trainer, source)
        except (TypeError, ValueError) as error:
            refit_warnings.warn_of_unfitted_search(error)
        else:
            self._fit(trainer, statistics, consume=True)

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with suppress(TypeError, ValueError):  # Only training needs a head to be found.
            self.head = head_at(pl_module, self._path)
        super().begin_evaluation(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_weights = WeightsAtStart(pl_module, self._backbone)

    # A training step.

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # The base class sets `_in_epoch` at the first batch that it sees of an epoch.
        resumes_in_mid_epoch = batch_idx > 0 and not self._in_epoch
        if resumes_in_mid_epoch and not self._has_eval_pass:
            refit_warnings.warn_of_resuming_in_mid_epoch(missed_batches=batch_idx)
        super().on_train_batch_start(trainer, pl_module, batch, batch_idx)
        if self._recording:
            if self._augmentation:
                # A loader that augments has drawn random numbers since the previous step ended.
                self._augmentation.after_loading(trainer.train_dataloader)
            self._recording.start_step(batch)
        elif self._capture:
            self._capture.start()

    def _begin_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super()._begin_epoch(trainer, pl_module)
        # Record even if no refit is due, as this epoch may turn out to be the last.
        if not self._has_eval_pass:
            self._end_recording()
            self._recording = Recording(
                head=self.head,
                statistics=self._new_statistics(),
                reader=reader_of(self),
                loader=trainer.train_dataloader,
            )
        elif not self.head.is_fitted and is_learning(pl_module):
            # The module has weights to train, and an unfitted head would give their loss no gradient.
            # `epoch_is_over` only says that a lack of samples cannot wait for later batches.
            self._refit(trainer, pl_module, epoch_is_over=True)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Any) -> None:
        if self._recording:
            # The gradients at the logits show whether the loss aims at other labels than the batch's.
            self._recording.watch_gradients()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._recording:
            with failing_together(trainer.world_size > 1, pl_module.device), self._warnings.once_each():
                self._recording.end_step(batch)
            self._check_augmentation_once(trainer, self._recording)
            # A warm-up is an early fit on the samples so far. If the head began the epoch unfitted, one is
            # wanted after 1, 2, 4, ... steps. After the last batch, the regular refit follows anyway.
            if self._recording.wants_warm_up and not trainer.is_last_batch:
                self._warm_up(trainer, pl_module, self._recording)
        elif self._capture:  # With an eval-mode pass, a step is captured only to be checked.
            step = self._capture.stop()
            with self._warnings.once_each():
                refit_warnings.warn_if_step_differs_from_pass(pl_module, self._backbone, step)
        super().on_train_batch_end(trainer, pl_module, outputs, batch, batch_idx)
        if self._recording and self._augmentation and not trainer.is_last_batch:
            # The next batch is loaded between here and `on_train_batch_start`. The check watches whether that
            # draws random numbers, which is a sign of augmentation.
            self._augmentation.before_loading(trainer.train_dataloader)

    def _check_augmentation_once(self, trainer: Trainer, recording: Recording) -> None:
        """Warn of an augmenting loader, as soon as the loading of one batch has been watched."""
        check = self._augmentation
        # `labeled_loaders` are those that gave the recorded samples. It is empty before the first samples.
        if check and check.has_watched and recording.labeled_loaders:
            self._augmentation = None
            refit_warnings.warn_if_augmented(trainer, recording, check, self._reader_for(trainer))

    def _warm_up(self, trainer: Trainer, pl_module: LightningModule, recording: Recording) -> None:
        """Fit on the samples so far if the backbone trains through the head.

        An unfitted head's logits are constant, so the backbone would get no gradient until the first refit.
        """
        any_rank_needs_it = trainer.strategy.reduce_boolean_decision(recording.passes_gradients, all=False)
        if not any_rank_needs_it:
            return
        solver = solver_of(self.head)
        samples = samples_of(recording.statistics)
        with suppress(TooFewClassesError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", AT_CHANCE)  # A fit on a batch or two may well be at chance.
            # The solver returns a fit without putting it into the head, so that it can be checked first.
            state = solver.solve(samples, pl_module.device, distributed=trainer.world_size > 1, consume=False)
            if not absent_classes(state):  # Samples of a class that the fit lacks would have a huge loss.
                self._buffers.install(state)
                self._cache_fit(trainer, pl_module)

    # A refit.

    def _refit(self, trainer: Trainer, pl_module: LightningModule, epoch_is_over: bool) -> bool:
        recording = self._recording
        statistics = self._labeled_statistics(trainer)
        self._add_unlabeled(trainer, statistics)
        try:
            # A recording may go on after this refit, so the fit must not overwrite its statistics.
            self._fit(trainer, statistics, consume=recording is None)
        except TooFewClassesError as error:
            if not recording:
                raise
            # A recording may just not have met enough classes yet. That gives a warning, and an error only if
            # the epoch ends with the head still unfitted, or if the head was never called.
            stays_unfitted = epoch_is_over and not self.head.is_fitted
            refit_warnings.report_too_few_classes(
                error, recording, self._warnings, stays_unfitted=stays_unfitted
            )
            return False
        self._metrics = report_metrics(self.head, self._metric_prefix)
        self._warn_once_if_backbone_learned(pl_module)
        return True

    def _labeled_statistics(self, trainer: Trainer) -> ClassStatistics:
        """Return this epoch's recorded samples, or else collect samples by an eval-mode pass."""
        recording = self._recording
        if not recording:
            return self._collect(trainer, self._dataloader)
        # A sampler may draw a sample several times. If the fit finds too few exact copies for that, the
        # repeats were augmented and pass for independent samples, so it warns.
        samples_of(recording.statistics).expect_repeats(recording.expected_repeats())
        return recording.statistics

    def _add_unlabeled(self, trainer: Trainer, statistics: ClassStatistics) -> None:
        if self._unlabeled_dataloader is None:
            return
        samples = samples_of(statistics)
        samples.forget_unlabeled()  # An earlier refit in this epoch embedded them with other weights.
        self._eval_pass(trainer).run(self._unlabeled_dataloader, samples.add_unlabeled, labeled=False)

    def _warn_once_if_backbone_learned(self, pl_module: LightningModule) -> None:
        if self._first_weights and self._first_weights.have_changed(pl_module):
            self._first_weights = None
            first_metric = next(iter(self._metrics), f"{self._metric_prefix}_held_out_accuracy")
            refit_warnings.warn_of_optimistic_figures(example=first_metric)

    # Validation, checkpoints and the end of an epoch.

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # The recording compares the validation accuracy with its own, to notice mismatched labels.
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

    def _write_to_checkpoint(self, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Write the head's tensors and constructor arguments, under every path at which the module has it."""
        state_dict = checkpoint["state_dict"]
        head_state = self._buffers.snapshot()
        modules = pl_module.named_modules(remove_duplicate=False)
        head_paths = [path for path, child in modules if child is self.head]
        for path in head_paths:
            for name, tensor in head_state.items():
                key = f"{path}.{name}"
                if key in state_dict:
                    state_dict[key] = tensor
            with_arguments(checkpoint, path, arguments_of(self.head))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        # `_stale` means that the head was not refitted on this epoch. The recording is then kept for a last
        # refit, as training may still end here.
        if self._recording and not self._stale:
            self._warn_once_of_mismatched_labels(self._recording)
            self._end_recording()

    def _warn_once_of_mismatched_labels(self, recording: Recording) -> None:
        if self._warned:
            return
        doubt = recording.doubt()  # a description of the evidence for a mismatch, or None
        if doubt:
            self._warned = True
            refit_warnings.warn_of_mismatched_labels(doubt)

    # The end of a run.

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._end_run()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._end_run()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._end_run()

    def _end_run(self) -> None:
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
