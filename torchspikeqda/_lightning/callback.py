"""Keep a callback's head fitted on whichever weights are in use, also while other callbacks swap them.

A head is valid only for the backbone weights whose embeddings it was fitted on. Weight averaging (SWA or EMA)
breaks that in two ways. It swaps averaged weights in for validation and for checkpoints, and it averages the
head's own buffers, which leaves no valid fit at all. So just before the module is evaluated or saved, the
callback gives the head a matching fit. How it does so depends on where its samples come from:

- A callback with an *eval-mode pass* has a loader of its own, over which it can run the backbone at any time.
  It restores the fit that is cached under the checksum of the current weights, or else refits.
- A callback without one has only the embeddings that it recorded in training. It restores its latest fit.

An *averager* is a callback that averages weights, and `averager_in` finds the Trainer's. `weights_in` gives a
module's weights without those of its heads, taking them from a state dict if it is given one.
"""

from typing import Any

from .._common.messages import WarningLog
from .._state.format import Status
from .fitting import ANY_WEIGHTS
from .hook_order import order_hooks
from .inspecting import averager_in, class_names_of
from .monitors import warn_of_stale_monitors
from .packages import LightningModule, Trainer
from .schedule import ScheduledCallback
from .weights import checksum, restore_metadata, swapped_in, weights_in

# The names of Lightning's strategy classes. The unsupported ones are subclasses of the supported ones.
_SUPPORTED_STRATEGIES = {"SingleDeviceStrategy", "DDPStrategy"}
_UNSUPPORTED_SUBCLASSES = {"DeepSpeedStrategy", "SingleDeviceXLAStrategy", "XLAStrategy"}


class RefittingCallback(ScheduledCallback):
    """The base class of `RefitHead` and `SpikedQDAProbe`.

    A subclass provides `_write_to_checkpoint` and `_refit`, which returns whether it could fit the head. Its
    argument `epoch_is_over` says that no more samples are to be waited for. The base classes provide:

    - `_fits`, the cache of fits. `_cache_fit` adds the head's current one, with its logged `_metrics`, and
      `_forget_fits` empties it.
    - `_buffers`, the head's tensors. `read` says whether they are unfitted, fitted or averaged, and `install`
      overwrites them with a cached fit.
    - The schedule. The head is `_stale` if there have been training steps since its last refit, and a refit
      is `_due` in the epochs that `every_n_epochs` selects. `_refit_if_due` refits if both hold.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and not _is_supported(trainer.strategy):
            raise ValueError(
                f"{type(self).__name__} does not support {type(trainer.strategy).__name__}, because every "
                "rank needs the whole model. Use a single device, strategy='ddp' or strategy='ddp_spawn'."
            )
        order_hooks(trainer, self)

    # The public methods below are not Lightning's hooks. `order_hooks` adds two helper callbacks, which call
    # the `begin_` methods before all other callbacks have run, and the rest after them.

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Reset what an earlier run has left, at the start of `Trainer.fit`."""
        self._forget_fits()
        self._due = False
        self._stale = False
        self._warnings = WarningLog()  # It gives each warning only once in a run.
        self._has_checked_loader = False  # for random augmentation
        # Warn if another callback's patience would run out between two refits, on an unchanged metric.
        warn_of_stale_monitors(trainer, self._metric_prefix, self._every_n_epochs)
        if self._buffers.read() is not Status.FITTED:
            self.head.reset_parameters()  # Averaged buffers are no fit, so the head starts as unfitted.
        elif not self._has_eval_pass:
            # Without a loader, the callback could not make this fit again if an averager overwrote it.
            self._cache_fit(trainer, pl_module)

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Start `Trainer.validate`, `test` or `predict`. A fitted head is trusted to match the weights."""
        self._forget_fits()
        # `RefitHead` lacks the attribute `head` until it has found one in the module.
        if hasattr(self, "head") and self._buffers.read() is Status.FITTED:
            self._cache_fit(trainer, pl_module)

    def before_evaluation_batch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Match the head to the weights before a loop's first batch, when any averaged ones are in place."""
        if not self._evaluating:  # The flag is set from a loop's first batch to its end.
            self._evaluating = True
            self.match_weights(trainer, pl_module, with_metrics=True)

    def after_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Match the head to the weights again, since those in training may have been swapped back in."""
        self._evaluating = False
        self.match_weights(trainer, pl_module)

    def finish_training(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Leave a head that matches the final weights, even if the schedule asked for no refit."""
        if self._stale:
            self._due = True
        self._refit_if_due(trainer, pl_module, epoch_is_over=True)
        self.match_weights(trainer, pl_module, with_metrics=True)

    def match_weights(self, trainer: Trainer, pl_module: LightningModule, with_metrics: bool = False) -> None:
        """Give the head the fit that belongs to the module's current weights, where it may lack that fit.

        With `with_metrics`, that fit's metrics become the logged ones. They should describe the weights that
        were validated, and not those that are swapped back in afterwards.
        """
        if trainer.sanity_checking:
            return
        if trainer.state.fn != "fit" and self._fits.is_empty:  # An evaluation began without a fitted head.
            return
        if not self._has_eval_pass:
            self._restore_latest_fit(trainer)
        elif self._needs_matching(trainer):
            self._restore_or_refit(trainer, pl_module, with_metrics)

    def _needs_matching(self, trainer: Trainer) -> bool:
        """Matching can be costly, so training skips it unless a refit is due or averaging may interfere."""
        return trainer.state.fn != "fit" or self._is_due(trainer) or self._may_be_averaged(trainer)

    def match_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Make the head in a checkpoint the fit of the checkpoint's weights, which may be averaged ones.

        Other callbacks have filled in the checkpoint by now. There are three cases:

        1. Outside training nothing is refitted. The head's fit is written if it belongs to the saved weights.
        2. In training, a checkpoint usually has the module's own weights, and gets the head's fit for those.
        3. If it has other weights, and an eval-mode pass is possible, it gets a fit of its own.
        """
        if not hasattr(self, "head") or trainer.interrupted:  # After an error, other ranks may be gone.
            return
        # An averager may have dropped the state dict's metadata, which holds the head's class names.
        restore_metadata(pl_module, checkpoint)
        saved_weights = weights_in(pl_module, checkpoint["state_dict"])
        saves_other_weights = checksum(saved_weights) != checksum(weights_in(pl_module))

        is_in_mid_training = trainer.state.fn == "fit" and not trainer.state.finished
        if not is_in_mid_training:
            # Only an averager can have put anything else than the head's fit into the checkpoint.
            if not saves_other_weights and averager_in(trainer):
                self._write_to_checkpoint(pl_module, checkpoint)
            return

        self.match_weights(trainer, pl_module)  # Training goes on with this fit, whatever is saved.
        saves_other_weights = trainer.strategy.broadcast(saves_other_weights)  # All ranks must act alike.
        if saves_other_weights and self._has_eval_pass and not trainer.sanity_checking:
            # Fit on the saved weights for the checkpoint, and then return to the fit of those in training.
            with swapped_in(pl_module, saved_weights):
                self._restore_or_refit(trainer, pl_module, with_metrics=False)
                self._write_to_checkpoint(pl_module, checkpoint)
            self._restore_or_refit(trainer, pl_module, with_metrics=False)
        else:
            self._write_to_checkpoint(pl_module, checkpoint)

    def _restore_latest_fit(self, trainer: Trainer) -> None:
        """Put the latest fit back, if another callback may have overwritten the head's buffers."""
        latest = self._fits.get(ANY_WEIGHTS)  # the one key of a callback without an eval-mode pass
        if latest and (self._may_be_averaged(trainer) or not self.head.is_fitted):
            self._buffers.install(latest.state)

    def _restore_or_refit(self, trainer: Trainer, pl_module: LightningModule, with_metrics: bool) -> None:
        """Use the cached fit of the current weights, or else make one by an eval-mode pass."""
        earlier_metrics = self._metrics
        cached = self._fits.get(self._cache_key(trainer, pl_module))
        if cached:
            self._metrics = cached.metrics
            self._buffers.install(cached.state)
        elif self._refit(trainer, pl_module, epoch_is_over=True):  # This sets `_metrics` too.
            self._cache_fit(trainer, pl_module)
        if not with_metrics:
            self._metrics = earlier_metrics

    def _may_be_averaged(self, trainer: Trainer) -> bool:
        """Whether another callback may have written to the head or swapped the weights."""
        if self._buffers.read() is Status.AVERAGED:
            return True
        # Before the first step, an averager has had nothing to average.
        return averager_in(trainer) is not None and trainer.global_step > 0

    def _write_to_checkpoint(self, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Put a copy of the head's current state into a checkpoint. A subclass provides this."""
        raise NotImplementedError


def _is_supported(strategy: Any) -> bool:
    class_names = class_names_of(strategy)
    return bool(class_names & _SUPPORTED_STRATEGIES) and not class_names & _UNSUPPORTED_SUBCLASSES
