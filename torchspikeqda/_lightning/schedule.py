"""When a callback refits its head during training, and when it logs the fit's metrics.

The refit must come after an epoch's training steps, but before validation, early stopping and checkpoints.
No single hook of Lightning runs there under all settings. So three hooks each try it: after the last batch,
at the start of validation, and at the end of the epoch. A hook refits only if both of these hold:

- The head is *stale*: there has been a training step since the last refit.
- A refit is *due*: the epoch's number is a multiple of `every_n_epochs`, or it is the last epoch, or the
  head was unfitted when the epoch began.

Staleness depends only on the loop's position, so all ranks agree on it.
"""

from typing import Any

from .fitting import FittingCallback
from .packages import LightningModule, Trainer


class ScheduledCallback(FittingCallback):
    """A base class of `RefitHead` and `SpikedQDAProbe`.

    They provide `_refit`, which fits the head, sets `_metrics`, and returns whether it could. The inherited
    `_cache_fit` keeps a copy of the fit, in case another callback overwrites the head or swaps the weights.
    """

    # The defaults are on the class, so that a callback that an earlier release pickled has them too.
    _in_epoch = False  # true from an epoch's first batch to its end
    _due = False
    _stale = False

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # A resumed run may skip `on_train_epoch_start`, so an epoch is begun at its first batch.
        if not self._in_epoch:
            self._begin_epoch(trainer, pl_module)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._stale = True
        if trainer.is_last_batch or _is_last_step(trainer):
            self._refit_if_due(trainer, pl_module, epoch_is_over=True)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit_if_due(trainer, pl_module, epoch_is_over=False)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._log(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit_if_due(trainer, pl_module, epoch_is_over=True)
        self._log(pl_module)
        self._in_epoch = False

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._in_epoch = False
        self._stale = False

    def _begin_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1  # counted from 1
        is_scheduled = epoch % self._every_n_epochs == 0 or epoch == trainer.max_epochs
        self._in_epoch = True
        self._due = not self.head.is_fitted or is_scheduled

    def _is_due(self, trainer: Trainer) -> bool:
        """Whether this epoch is one to refit in, or turns out to be the last."""
        stopping = trainer.should_stop or _is_last_step(trainer)
        return self._due or (self._stale and stopping)

    def _refit_if_due(self, trainer: Trainer, pl_module: LightningModule, epoch_is_over: bool) -> None:
        if not (self._stale and self._is_due(trainer)):
            return
        self._due = True  # If it was due only because training stops, it stays so once it is not stale.
        refitted = self._refit(trainer, pl_module, epoch_is_over)
        # A refit that fails in mid-epoch leaves the head stale, to be tried again with more samples.
        self._stale = not refitted and not epoch_is_over
        if refitted:
            self._cache_fit(trainer, pl_module)

    def _log(self, pl_module: LightningModule) -> None:
        pl_module.log_dict(self._metrics, batch_size=1, sync_dist=True)


def _is_last_step(trainer: Trainer) -> bool:
    has_step_limit = trainer.max_steps >= 0  # It is -1 for none.
    return has_step_limit and trainer.global_step >= trainer.max_steps
