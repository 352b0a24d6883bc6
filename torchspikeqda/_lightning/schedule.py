"""When a callback refits its head during training, and when it logs the fit's metrics."""

from typing import Any

from .fitting import FittingCallback
from .packages import LightningModule, Trainer


class ScheduledCallback(FittingCallback):
    """Refits after an epoch's training steps, before validation, early stopping and checkpoints.

    No single hook runs before all of those, so three hooks each refit the head if it is stale. Staleness
    depends only on the loop's position, so all ranks agree on it. A resumed run may skip
    `on_train_epoch_start`, so an epoch is opened at its first batch.
    """

    # Defaults, also for a callback that an earlier release pickled.
    _in_epoch = False
    _due = False  # whether the latest epoch is one to refit in
    _stale = False  # whether there has been a training step since the last refit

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
            self._refit_if_due(trainer, pl_module, whole_epoch=True)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit_if_due(trainer, pl_module, whole_epoch=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._log(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit_if_due(trainer, pl_module, whole_epoch=True)
        self._log(pl_module)
        self._in_epoch = False

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._in_epoch = False
        self._stale = False

    def _open_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1
        is_scheduled = epoch % self._every_n_epochs == 0 or epoch == trainer.max_epochs
        self._in_epoch = True
        self._due = not self.head.is_fitted or is_scheduled

    def _is_due(self, trainer: Trainer) -> bool:
        """Whether this epoch is one to refit in, or turns out to be the last."""
        stopping = trainer.should_stop or _is_last_step(trainer)
        return self._due or (self._stale and stopping)

    def _refit_if_due(self, trainer: Trainer, pl_module: LightningModule, whole_epoch: bool) -> None:
        if not (self._stale and self._is_due(trainer)):
            return
        self._due = True
        refitted = self._refit(trainer, pl_module, whole_epoch)
        # A refit that fails in mid-epoch is tried again, when there are more samples.
        self._stale = not refitted and not whole_epoch
        if refitted:
            self._cache_fit(trainer, pl_module)

    def _log(self, pl_module: LightningModule) -> None:
        pl_module.log_dict(self._metrics, batch_size=1, sync_dist=True)


def _is_last_step(trainer: Trainer) -> bool:
    return 0 <= trainer.max_steps <= trainer.global_step
