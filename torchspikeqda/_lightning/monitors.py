"""Warn of early stopping or a learning-rate scheduler whose patience runs out between two refits.

With `every_n_epochs` above 1, a callback logs its latest metrics again in the epochs without a refit.
`EarlyStopping` and `ReduceLROnPlateau` take those repeated values for a plateau.
"""

from typing import NamedTuple

from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._common.messages import warn
from .inspecting import class_names_of
from .packages import Trainer

# All the metrics that a callback may log, without their prefix.
_METRICS = (
    "held_out_accuracy",
    "held_out_log_loss",
    "held_out_score",
    "mean_rank",
    "val_accuracy",
    "val_loss",
    "val_f1",
)


class _Monitor(NamedTuple):
    """Something that acts when a metric stops improving."""

    name: str
    metric: str | None
    epochs: int  # without an improvement, after which it acts


def warn_of_stale_monitors(trainer: Trainer, prefix: str, every_n_epochs: int) -> None:
    """Check the monitors of a callback whose logged names begin with `prefix`."""
    logged = {f"{prefix}_{metric}" for metric in _METRICS}
    for monitor in _monitors_in(trainer):
        if monitor.metric in logged and monitor.epochs < every_n_epochs:
            warn(
                f"{monitor.name} monitors {monitor.metric}, which changes only at a refit. With "
                f"every_n_epochs={every_n_epochs}, its patience runs out on an unchanged figure. Use "
                "every_n_epochs=1, or multiply the patience by every_n_epochs."
            )


def _monitors_in(trainer: Trainer) -> list[_Monitor]:
    monitors = []
    epochs_per_check = trainer.check_val_every_n_epoch or 1
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if "EarlyStopping" in class_names_of(callback):
            epochs = max(callback.patience, 1) * epochs_per_check  # A patience of 0 acts like 1.
            monitors.append(_Monitor(name="EarlyStopping", metric=callback.monitor, epochs=epochs))
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, ReduceLROnPlateau):
            # It acts once the patience is exceeded, and is stepped in every `frequency`-th epoch.
            epochs = (config.scheduler.patience + 1) * config.frequency
            monitors.append(_Monitor(name="ReduceLROnPlateau", metric=config.monitor, epochs=epochs))
    return monitors
