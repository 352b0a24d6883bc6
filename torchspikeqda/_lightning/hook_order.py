"""Let a refitting callback act both before and after the other callbacks, wherever the user listed it.

`RefitHead` and `SpikedQDAProbe` keep a head fitted on the backbone's current weights. They must note the
weights before another callback swaps averaged ones in. But only after the swap can they *match* the head to
the new weights, by refitting it or by restoring an earlier fit.

Lightning runs each hook of its callbacks in the order of their list. So `order_hooks` adds two helpers, which
do nothing but call the methods of their *owner*, the refitting callback:

    [_First(owner), the user's callbacks with the owner among them, _Last(owner), the checkpoint callbacks]
"""

from typing import Any, Protocol

from .packages import Callback, LightningModule, Trainer


class Owner(Protocol):
    """The methods that the helpers call. `RefittingCallback` implements and describes them."""

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def before_evaluation_batch(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def after_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def match_weights(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def match_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None: ...

    def finish_training(self, trainer: Trainer, pl_module: LightningModule) -> None: ...


def order_hooks(trainer: Trainer, owner: Owner) -> None:
    """Add the owner's two helpers to the Trainer. They stay, as a checkpoint can be saved after a run."""
    savers = trainer.checkpoint_callbacks
    callbacks = [callback for callback in trainer.callbacks if callback not in savers]  # type: ignore[attr-defined]

    # Earlier calls have left helpers. Drop this owner's, and those whose owner has left the Trainer.
    other_owners = [callback for callback in callbacks if callback is not owner]
    kept = []
    for callback in callbacks:
        if not isinstance(callback, _Helper) or callback.owner in other_owners:
            kept.append(callback)
    trainer.callbacks = [_First(owner), *kept, _Last(owner), *savers]  # type: ignore[attr-defined]


class _Helper(Callback):
    def __init__(self, owner: Owner) -> None:
        self.owner = owner


class _First(_Helper):
    """Runs before a Tuner's learning-rate search, and before any callback swaps weights in."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.begin_fit(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":  # A validation loop within `Trainer.fit` begins no new run.
            self.owner.begin_evaluation(trainer, pl_module)

    on_test_start = on_predict_start = on_validation_start


class _Last(_Helper):
    """Runs once the other callbacks have put their weights in place, but before checkpoints are written."""

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.owner.before_evaluation_batch(trainer, pl_module)

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.after_evaluation(trainer, pl_module)

    on_test_end = on_predict_end = on_validation_end

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Lightning does not call `on_save_checkpoint` for a checkpoint of weights only. So if this step
        # will save one, the head is matched here.
        for saver in trainer.checkpoint_callbacks:
            if _saves_weights_only_at(saver, trainer.global_step):
                self.owner.match_weights(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.match_weights(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.owner.match_checkpoint(trainer, pl_module, checkpoint)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.finish_training(trainer, pl_module)


def _saves_weights_only_at(saver: Any, step: int) -> bool:
    interval = getattr(saver, "_every_n_train_steps", 0)
    if not interval or not getattr(saver, "save_weights_only", False):
        return False
    return step % interval == 0
