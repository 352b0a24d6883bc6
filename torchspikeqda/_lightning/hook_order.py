"""Two helper callbacks that let a refitting callback act first and last, wherever the user listed it."""

from typing import Any, Protocol

from .packages import Callback, LightningModule, Trainer


class Owner(Protocol):
    """What the helpers call on a refitting callback."""

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def before_evaluation_batch(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def after_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def match_weights(self, trainer: Trainer, pl_module: LightningModule) -> None: ...

    def match_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None: ...

    def finish_training(self, trainer: Trainer, pl_module: LightningModule) -> None: ...


class _Helper(Callback):
    def __init__(self, owner: Owner) -> None:
        self.owner = owner


class _First(_Helper):
    """Runs before a Tuner's search, and before any callback swaps weights in."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.begin_fit(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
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
        # `on_save_checkpoint` is not called for a checkpoint of weights only. So work out whether this step
        # saves one.
        for saver in trainer.checkpoint_callbacks:
            steps = getattr(saver, "_every_n_train_steps", 0)
            if getattr(saver, "save_weights_only", False) and steps and trainer.global_step % steps == 0:
                self.owner.match_weights(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.match_weights(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.owner.match_checkpoint(trainer, pl_module, checkpoint)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.owner.finish_training(trainer, pl_module)


def order_hooks(trainer: Trainer, owner: Owner) -> None:
    """Add the two helpers to the Trainer, once. They stay, because a checkpoint can be saved after a run."""
    savers = trainer.checkpoint_callbacks
    others = [callback for callback in trainer.callbacks if callback not in savers]  # type: ignore[attr-defined]
    owners = [callback for callback in others if callback is not owner]
    rest = [callback for callback in others if not isinstance(callback, _Helper) or callback.owner in owners]
    trainer.callbacks = [_First(owner), *rest, _Last(owner), *savers]  # type: ignore[attr-defined]
