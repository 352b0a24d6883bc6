"""What both callbacks share: when to refit, and keeping the head fitted on whichever weights are in use."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from .._base import Head
from .._common.internals import internals
from .._common.messages import WarningLog, warn
from .._common.progress import showing_stages
from .._common.ranks import failing_together
from .._common.version import FORMAT_VERSION, require_known_format
from .._data.statistics import ClassStatistics
from .._inputs.batch import Batch
from .._passes.augmentation import AUGMENTED, AugmentationCheck
from .._passes.batches import BatchReader, Unpack
from .._passes.loaders import expected_repeats
from .._state.buffers import Buffers
from .._state.format import Status
from .cache import CachedFit, FitCache
from .eval_pass import LoaderSource, run_pass
from .hook_order import order_hooks
from .monitors import warn_of_stale_monitors
from .packages import Callback, LightningModule, Trainer
from .weights import averager_in, checksum, holding, is_classifier, kinds_of, restore_metadata, weights_in

_QUIET_SECONDS = 2
_SUPPORTED = {"SingleDeviceStrategy", "DDPStrategy"}
_UNSUPPORTED_SUBCLASSES = {"DeepSpeedStrategy", "SingleDeviceXLAStrategy", "XLAStrategy"}


class RefittingCallback(Callback):
    """Keeps a head fitted on the current weights, for validation, early stopping and checkpoints.

    No single hook runs before all of those, so three hooks each refit the head if it is stale. Staleness
    depends only on the loop's position, so all ranks agree on it. A resumed run may skip
    `on_train_epoch_start`, so an epoch is opened at its first batch.

    Other callbacks swap weights in and out, and average the head's buffers along with them. So each fit is
    cached under a checksum of its weights. Just before the weights are used, their fit is restored, or made
    by an eval-mode pass. A callback without such a pass restores the latest fit.
    """

    head: Head
    # Defaults, also for a callback that an earlier release pickled.
    _in_epoch = False
    _due = False  # whether the latest epoch is one to refit in
    _stale = False  # whether there has been a training step since the last refit
    _has_checked_loader = False  # for augmentation, in this run

    def __init__(
        self, backbone: str, every_n_epochs: int, unpack_batch: Unpack | None, memory_budget: int
    ) -> None:
        if isinstance(every_n_epochs, bool) or not isinstance(every_n_epochs, int) or every_n_epochs < 1:
            raise ValueError(f"every_n_epochs must be a positive integer, got {every_n_epochs!r}.")
        self._backbone = backbone
        self._every_n_epochs = every_n_epochs
        self._unpack_batch = unpack_batch
        self._memory_budget = memory_budget

        self._metrics: dict[str, float] = {}
        self._warnings = WarningLog()
        self._forget_fits()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        kinds = kinds_of(trainer.strategy)
        if stage == "fit" and (not kinds & _SUPPORTED or kinds & _UNSUPPORTED_SUBCLASSES):
            raise ValueError(
                f"{type(self).__name__} does not support {type(trainer.strategy).__name__}, because every "
                "rank needs the whole model. Use a single device, strategy='ddp' or strategy='ddp_spawn'."
            )
        order_hooks(trainer, self)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if not self._in_epoch:
            self._open_epoch(trainer, pl_module)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._stale = True
        if trainer.is_last_batch or _is_last_step(trainer):
            self._refresh(trainer, pl_module, whole_epoch=True)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refresh(trainer, pl_module, whole_epoch=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._log(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refresh(trainer, pl_module, whole_epoch=True)
        self._log(pl_module)
        self._in_epoch = False

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._in_epoch = False
        self._stale = False

    def state_dict(self) -> dict[str, Any]:
        # The metrics are saved because a run that resumes at an epoch's end has no batch left to refit on,
        # but must still log the monitored figures.
        return {"format_version": FORMAT_VERSION, "metrics": self._metrics}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        require_known_format(state_dict["format_version"], f"The state of this {type(self).__name__} has")
        self._metrics = state_dict["metrics"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fits": None, "_warnings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._warnings = WarningLog()
        self._forget_fits()

    def _forget_fits(self) -> None:
        self._fits = FitCache()
        self._evaluating = False

    @property
    def _internals(self) -> BatchReader:
        return BatchReader(internals(self.head).task, self._unpack_batch)

    @property
    def _buffers(self) -> Buffers:
        return internals(self.head).buffers

    # What a subclass provides.

    @property
    def _has_own_pass(self) -> bool:
        return True

    @property
    def _metric_prefix(self) -> str:
        """What the logged names begin with."""
        raise NotImplementedError

    def _refit(self, trainer: Trainer, pl_module: LightningModule, whole_epoch: bool) -> bool:
        """Refit the head, and say whether that was possible."""
        raise NotImplementedError

    def _write(self, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Put a copy of the head as it is now into a checkpoint."""
        raise NotImplementedError

    # Called first or last among the callbacks, by `hook_order`.

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._forget_fits()
        self._due = self._stale = False
        self._warnings = WarningLog()
        self._has_checked_loader = False
        warn_of_stale_monitors(trainer, self._metric_prefix, self._every_n_epochs)
        if self._buffers.read() is not Status.FITTED:
            self.head.reset_parameters()
        elif not self._has_own_pass:
            self._remember(trainer, pl_module)

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Outside training, the head is taken to belong to the weights that it comes with."""
        self._forget_fits()
        if hasattr(self, "head") and self._buffers.read() is Status.FITTED:
            self._remember(trainer, pl_module)

    def before_evaluation_batch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._evaluating:
            self._evaluating = True
            self.match_weights(trainer, pl_module, with_metrics=True)

    def after_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._evaluating = False
        self.match_weights(trainer, pl_module)

    def finish_training(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due |= self._stale
        self._refresh(trainer, pl_module, whole_epoch=True)
        self.match_weights(trainer, pl_module, with_metrics=True)

    def match_weights(
        self, trainer: Trainer, pl_module: LightningModule, with_metrics: bool = False, always: bool = False
    ) -> None:
        """Give the head the fit of the current weights, if the schedule asks for one or if `always`.

        The logged metrics are updated only `with_metrics`, because they should describe the validated
        weights.
        """
        training = trainer.state.fn == "fit"
        if trainer.sanity_checking or not (training or self._fits):
            return
        if not self._has_own_pass:
            latest = self._fits.get(0)
            if latest and (self._is_disturbed(trainer) or not self.head.is_fitted):
                self._buffers.install(latest.state)
            return
        if training and not (always or self._is_due(trainer) or self._is_disturbed(trainer)):
            return
        metrics = self._metrics
        if cached := self._fits.get(self._key(trainer, pl_module)):
            self._metrics = cached.metrics
            self._buffers.install(cached.state)
        elif self._refit(trainer, pl_module, whole_epoch=True):
            self._remember(trainer, pl_module)
        if not with_metrics:
            self._metrics = metrics

    def match_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Make the head in a checkpoint the fit of the checkpoint's weights, which may be averaged ones."""
        if not hasattr(self, "head") or trainer.interrupted:  # After an error, other ranks may be gone.
            return
        restore_metadata(pl_module, checkpoint)
        saved = weights_in(pl_module, checkpoint["state_dict"])
        differ = checksum(saved) != checksum(weights_in(pl_module))
        write = partial(self._write, pl_module, checkpoint)
        if trainer.state.fn != "fit" or trainer.state.finished:
            if not differ and averager_in(trainer):
                write()
            return
        match = partial(self.match_weights, trainer, pl_module)
        match()
        if not (trainer.strategy.broadcast(differ) and self._has_own_pass):
            write()
            return
        with holding(pl_module, saved):
            match(always=True)
            write()
        match(always=True)

    def _is_disturbed(self, trainer: Trainer) -> bool:
        """Whether another callback may have written to the head or swapped the weights."""
        averaged = self._buffers.read() is Status.AVERAGED
        return averaged or (averager_in(trainer) is not None and trainer.global_step > 0)

    def _key(self, trainer: Trainer, pl_module: LightningModule) -> int:
        """The checksum of rank 0's weights, which are the ones saved. Other ranks' BatchNorm may differ."""
        return trainer.strategy.broadcast(checksum(weights_in(pl_module))) if self._has_own_pass else 0

    def _remember(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fits.put(self._key(trainer, pl_module), CachedFit(self._buffers.snapshot(), self._metrics))

    def _new_statistics(self) -> ClassStatistics:
        return self.head.new_statistics(memory_budget=self._memory_budget)

    def _fit(self, trainer: Trainer, statistics: ClassStatistics, consume: bool) -> None:
        """Fit the head. A long fit shows its stages if the Trainer shows a progress bar."""
        shown = trainer.is_global_zero and getattr(trainer.progress_bar_callback, "is_enabled", False)
        distributed = trainer.world_size > 1
        with showing_stages(shown, _QUIET_SECONDS), self._warnings.once_each():
            if consume:
                internals(self.head).fit_and_consume(statistics, distributed)
            else:
                self.head.fit_statistics(statistics, distributed=distributed)

    def _collected(self, trainer: Trainer, source: Any) -> ClassStatistics:
        """The statistics of an eval-mode pass over labeled samples."""
        statistics = self._new_statistics()
        samples = internals(statistics)
        check = None if self._has_checked_loader else AugmentationCheck()
        loader = self._run_pass(trainer, source, samples.add, check=check)
        samples.expect_repeats(expected_repeats(loader))
        if check:
            self._has_checked_loader = True
            if check.is_augmented(loader, self._reader_for(trainer)):
                name = type(self).__name__
                warn(f"{AUGMENTED} Give {name} a dataloader= with the transforms of your validation.")
        return statistics

    def _reader_for(self, trainer: Trainer) -> BatchReader:
        """A callback without an `unpack_batch` of its own borrows that of a `SpikedQDAClassifier`."""
        reader = self._internals
        module: Any = trainer.lightning_module
        if not reader.unpack and is_classifier(module):
            return internals(module)._replace(task=reader.task, is_borrowed=True)
        return reader

    def _run_pass(
        self,
        trainer: Trainer,
        source: LoaderSource,
        consume: Callable[[Batch], object],
        labeled: bool = True,
        check: AugmentationCheck | None = None,
    ) -> Iterable[Any]:
        reader = self._reader_for(trainer)
        is_distributed = trainer.world_size > 1
        with failing_together(is_distributed, trainer.strategy.root_device), self._warnings.once_each():
            return run_pass(trainer, source, self._backbone, self.head, reader, consume, labeled, check)

    def _open_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1
        self._in_epoch = True
        self._due = (
            not self.head.is_fitted or epoch % self._every_n_epochs == 0 or epoch == trainer.max_epochs
        )

    def _is_due(self, trainer: Trainer) -> bool:
        """Whether this epoch is one to refit in, or turns out to be the last."""
        stopping = trainer.should_stop or _is_last_step(trainer)
        return self._due or (self._stale and stopping)

    def _refresh(self, trainer: Trainer, pl_module: LightningModule, whole_epoch: bool) -> None:
        if self._stale and self._is_due(trainer):
            self._due = True
            refitted = self._refit(trainer, pl_module, whole_epoch)
            self._stale = not refitted and not whole_epoch
            if refitted:
                self._remember(trainer, pl_module)

    def _log(self, pl_module: LightningModule) -> None:
        pl_module.log_dict(self._metrics, batch_size=1, sync_dist=True)


def _is_last_step(trainer: Trainer) -> bool:
    return 0 <= trainer.max_steps <= trainer.global_step
