"""Notice early stopping or a scheduler whose patience runs out between two refits."""

from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._common.messages import warn
from .packages import Trainer
from .weights import kinds_of

_FIGURES = (
    *("held_out_accuracy", "held_out_log_loss", "held_out_score", "mean_rank"),
    *("val_accuracy", "val_loss", "val_f1"),
)


def warn_of_stale_monitors(trainer: Trainer, prefix: str, every_n_epochs: int) -> None:
    """Between refits a callback logs its latest figures again, which a monitor takes for a plateau."""
    callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
    stoppers = [callback for callback in callbacks if "EarlyStopping" in kinds_of(callback)]
    epochs_per_check = trainer.check_val_every_n_epoch or 1
    # Each watcher's name, the figure that it monitors, and the epochs after which it acts.
    watchers = [("EarlyStopping", one.monitor, max(one.patience, 1) * epochs_per_check) for one in stoppers]
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, ReduceLROnPlateau):
            epochs = (config.scheduler.patience + 1) * config.frequency
            watchers.append(("ReduceLROnPlateau", config.monitor, epochs))
    logged = {f"{prefix}_{figure}" for figure in _FIGURES}
    for name, monitor, epochs in watchers:
        if monitor in logged and epochs < every_n_epochs:
            warn(
                f"{name} monitors {monitor}, which changes only at a refit. With every_n_epochs="
                f"{every_n_epochs}, its patience runs out on an unchanged figure. Use every_n_epochs=1, or "
                "multiply the patience by every_n_epochs."
            )
