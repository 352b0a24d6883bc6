"""Keep a callback's head fitted on whichever weights are in use, also while other callbacks swap them."""

from typing import Any

from .._common.messages import WarningLog
from .._state.format import Status
from .fitting import ANY_WEIGHTS
from .hook_order import order_hooks
from .monitors import warn_of_stale_monitors
from .packages import LightningModule, Trainer
from .schedule import ScheduledCallback
from .weights import averager_in, checksum, holding, kinds_of, restore_metadata, weights_in

_SUPPORTED = {"SingleDeviceStrategy", "DDPStrategy"}
_UNSUPPORTED_SUBCLASSES = {"DeepSpeedStrategy", "SingleDeviceXLAStrategy", "XLAStrategy"}


class RefittingCallback(ScheduledCallback):
    """The base class of `RefitHead` and `SpikedQDAProbe`.

    Other callbacks swap weights in and out, and average the head's buffers along with them. So each fit is
    cached under a checksum of its weights. Just before the weights are used, their fit is restored, or made
    by an eval-mode pass. A callback without such a pass restores the latest fit.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        kinds = kinds_of(trainer.strategy)
        if stage == "fit" and (not kinds & _SUPPORTED or kinds & _UNSUPPORTED_SUBCLASSES):
            raise ValueError(
                f"{type(self).__name__} does not support {type(trainer.strategy).__name__}, because every "
                "rank needs the whole model. Use a single device, strategy='ddp' or strategy='ddp_spawn'."
            )
        order_hooks(trainer, self)

    # Called first or last among the callbacks, by `hook_order`.

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._forget_fits()
        self._due = False
        self._stale = False
        self._warnings = WarningLog()
        self._has_checked_loader = False
        warn_of_stale_monitors(trainer, self._metric_prefix, self._every_n_epochs)
        if self._buffers.read() is not Status.FITTED:
            self.head.reset_parameters()
        elif not self._has_own_pass:
            self._cache_fit(trainer, pl_module)

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Outside training, the head is taken to belong to the weights that it comes with."""
        self._forget_fits()
        if hasattr(self, "head") and self._buffers.read() is Status.FITTED:
            self._cache_fit(trainer, pl_module)

    def before_evaluation_batch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._evaluating:
            self._evaluating = True
            self.match_weights(trainer, pl_module, with_metrics=True)

    def after_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._evaluating = False
        self.match_weights(trainer, pl_module)

    def finish_training(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due |= self._stale
        self._refit_if_due(trainer, pl_module, whole_epoch=True)
        self.match_weights(trainer, pl_module, with_metrics=True)

    def match_weights(
        self, trainer: Trainer, pl_module: LightningModule, with_metrics: bool = False, always: bool = False
    ) -> None:
        """Give the head the fit of the current weights, if the schedule asks for one or if `always`.

        The logged metrics are updated only `with_metrics`, because they should describe the validated
        weights.
        """
        is_training = trainer.state.fn == "fit"
        if trainer.sanity_checking or not (is_training or self._fits):
            return
        if not self._has_own_pass:
            self._restore_latest_fit(trainer)
            return
        if is_training and not (always or self._is_due(trainer) or self._may_be_averaged(trainer)):
            return
        earlier_metrics = self._metrics
        self._restore_or_refit(trainer, pl_module)
        if not with_metrics:
            self._metrics = earlier_metrics

    def match_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Make the head in a checkpoint the fit of the checkpoint's weights, which may be averaged ones."""
        if not hasattr(self, "head") or trainer.interrupted:  # After an error, other ranks may be gone.
            return
        restore_metadata(pl_module, checkpoint)
        saved_weights = weights_in(pl_module, checkpoint["state_dict"])
        saves_other_weights = checksum(saved_weights) != checksum(weights_in(pl_module))

        is_training = trainer.state.fn == "fit" and not trainer.state.finished
        if not is_training:
            if not saves_other_weights and averager_in(trainer):
                self._write_to_checkpoint(pl_module, checkpoint)
            return

        self.match_weights(trainer, pl_module)
        saves_other_weights = trainer.strategy.broadcast(saves_other_weights)
        if not (saves_other_weights and self._has_own_pass):
            self._write_to_checkpoint(pl_module, checkpoint)
            return

        # Fit on the saved weights for the checkpoint, and then return to the fit of those in training.
        with holding(pl_module, saved_weights):
            self.match_weights(trainer, pl_module, always=True)
            self._write_to_checkpoint(pl_module, checkpoint)
        self.match_weights(trainer, pl_module, always=True)

    def _restore_latest_fit(self, trainer: Trainer) -> None:
        latest = self._fits.get(ANY_WEIGHTS)
        if latest and (self._may_be_averaged(trainer) or not self.head.is_fitted):
            self._buffers.install(latest.state)

    def _restore_or_refit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        cached = self._fits.get(self._cache_key(trainer, pl_module))
        if cached:
            self._metrics = cached.metrics
            self._buffers.install(cached.state)
        elif self._refit(trainer, pl_module, whole_epoch=True):
            self._cache_fit(trainer, pl_module)

    def _may_be_averaged(self, trainer: Trainer) -> bool:
        """Whether another callback may have written to the head or swapped the weights."""
        averaged = self._buffers.read() is Status.AVERAGED
        return averaged or (averager_in(trainer) is not None and trainer.global_step > 0)

    def _write_to_checkpoint(self, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Put a copy of the head as it is now into a checkpoint. A subclass provides this."""
        raise NotImplementedError
