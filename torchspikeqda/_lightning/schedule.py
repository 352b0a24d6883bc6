"""When to refit, so that validation, early stopping and checkpoints all see this epoch's head."""

from collections.abc import Callable
from typing import Any

from .._data.batches import Unpack
from .._data.progress import showing_stages
from .._data.ranks import failing_together
from .._data.rows import Checked
from .._data.statistics import ClassStatistics
from .._head import SpikedQDAHead, tap_of
from .clean_pass import LoaderSource, run_pass
from .packages import Callback
from .weights import kinds_of

_FORMAT_VERSION = 2
_QUIET_SECONDS = 2
_SUPPORTED = {"SingleDeviceStrategy", "DDPStrategy"}
_UNSUPPORTED_SUBCLASSES = {"DeepSpeedStrategy", "SingleDeviceXLAStrategy", "XLAStrategy"}


class ScheduledRefit(Callback):
    """No one hook comes before every validation and checkpoint, so three call one refit-if-stale.

    Staleness depends only on the loop's position, so all ranks agree on it. A resumed run may skip
    `on_train_epoch_start`, so an epoch opens with its first batch.
    """

    head: SpikedQDAHead

    def __init__(
        self, backbone: str, every_n_epochs: int, unpack_batch: Unpack | None, memory_budget: int
    ) -> None:
        if isinstance(every_n_epochs, bool) or not isinstance(every_n_epochs, int) or every_n_epochs < 1:
            raise ValueError(f"every_n_epochs must be a positive integer, got {every_n_epochs!r}.")
        self._backbone, self._every_n_epochs = backbone, every_n_epochs
        self._unpack_batch, self._memory_budget = unpack_batch, memory_budget
        self._in_epoch = False
        self._due = False  # whether the latest epoch is one to refit in
        self._stale = False  # whether there has been a training step since the last refit
        self._metrics: dict[str, float] = {}

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        kinds = kinds_of(trainer.strategy)
        if stage == "fit" and (not kinds & _SUPPORTED or kinds & _UNSUPPORTED_SUBCLASSES):
            raise ValueError(
                f"{type(self).__name__} does not support {type(trainer.strategy).__name__}, because every "
                "rank needs the whole model. Use a single device, strategy='ddp' or strategy='ddp_spawn'."
            )

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if not self._in_epoch:
            self._open_epoch(trainer, pl_module)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._stale = True
        if trainer.is_last_batch or 0 <= trainer.max_steps <= trainer.global_step:
            self._refresh(trainer, pl_module, whole_epoch=True)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._refresh(trainer, pl_module, whole_epoch=False)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self._log(pl_module)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._refresh(trainer, pl_module, whole_epoch=True)
        self._log(pl_module)
        self._close_epoch()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._close_epoch()
        self._stale = False

    def state_dict(self) -> dict[str, Any]:
        # A run resumed at an epoch's end has no batch left to refit on, and must still log what is monitored.
        return {"format_version": _FORMAT_VERSION, "metrics": self._metrics}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["format_version"] > _FORMAT_VERSION:
            raise ValueError(f"This {type(self).__name__} state has a newer format. Upgrade torchspikeqda.")
        self._metrics = state_dict["metrics"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A callback pickled in format 1 lacks what has been added since."""
        self.__dict__.update(
            {"_in_epoch": False, "_fits": {}, "_evaluating": False, "_warned": False} | state
        )

    def _remember(self, trainer: Any, pl_module: Any) -> None:
        """Note that the head now belongs to the module's weights."""
        raise NotImplementedError

    def _refit(self, trainer: Any, pl_module: Any, whole_epoch: bool) -> bool:
        """Refit the head, and say whether that was possible."""
        raise NotImplementedError

    def _new_statistics(self) -> ClassStatistics:
        return self.head.new_statistics(memory_budget=self._memory_budget)

    def _fit(self, trainer: Any, statistics: ClassStatistics) -> None:
        """A long fit shows its stages where the Trainer shows its progress."""
        bar = trainer.progress_bar_callback
        shown = trainer.is_global_zero and getattr(bar, "is_enabled", False)
        with showing_stages(tap_of(self.head), shown, _QUIET_SECONDS):
            self.head.fit_statistics(statistics, distributed=trainer.world_size > 1)

    def _run_pass(self, trainer: Any, source: LoaderSource, consume: Callable[[Checked], object]) -> None:
        with failing_together(trainer.world_size > 1):
            run_pass(trainer, source, self._backbone, self.head, self._unpack_batch, consume)

    def _open_epoch(self, trainer: Any, pl_module: Any) -> None:
        epoch, self._in_epoch = trainer.current_epoch + 1, True
        self._due = (
            not self.head.is_fitted or epoch % self._every_n_epochs == 0 or epoch == trainer.max_epochs
        )

    def _close_epoch(self) -> None:
        self._in_epoch = False

    def _is_due(self, trainer: Any) -> bool:
        """Whether this epoch is one to refit in, or turns out to be the last."""
        stopping = trainer.should_stop or 0 <= trainer.max_steps <= trainer.global_step
        return self._due or (self._stale and stopping)

    def _refresh(self, trainer: Any, pl_module: Any, whole_epoch: bool) -> None:
        if self._stale and self._is_due(trainer):
            self._due, refitted = True, self._refit(trainer, pl_module, whole_epoch)
            self._stale = not refitted and not whole_epoch
            if refitted:
                self._remember(trainer, pl_module)

    def _log(self, pl_module: Any) -> None:
        pl_module.log_dict(self._metrics, batch_size=1, sync_dist=True)


def headline(head: SpikedQDAHead, prefix: str) -> dict[str, float]:
    """The numbers of the head's report that are worth a curve."""
    report = head.report()
    ranks = [entry.rank for entry in report.classes if entry.rows]
    values = {
        "held_out_accuracy": report.held_out_accuracy,
        "held_out_log_loss": report.held_out_log_loss,
        "mean_rank": sum(ranks) / len(ranks),
    }
    return {f"{prefix}_{name}": value for name, value in values.items() if value is not None}
