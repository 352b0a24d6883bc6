"""How a callback fits its head: it collects samples, fits, and caches the fit.

`schedule.py` adds when to refit, and `callback.py` what to do when other callbacks swap the weights.
"""

from typing import Any

from .._base.fitting import fit_and_consume
from .._base.module import buffers_of
from .._common.messages import WarningLog, warn
from .._common.progress import showing_stages
from .._common.version import FORMAT_VERSION, require_known_format
from .._data.statistics import ClassStatistics, samples_of
from .._passes.augmentation import AUGMENTED, AugmentationCheck
from .._passes.batches import BatchReader, Unpack
from .._passes.loaders import expected_repeats
from .._state.buffers import Buffers
from .cache import CachedFit, FitCache
from .eval_pass import EvalPass
from .packages import Callback, LightningModule, Trainer
from .reading import BatchReadingMixin, reader_of
from .weights import checksum, is_classifier, weights_in

_QUIET_SECONDS = 2
ANY_WEIGHTS = 0  # the cache's only key, for a callback without an eval-mode pass


class FittingCallback(BatchReadingMixin, Callback):
    """Holds a callback's settings, its latest fits and their metrics."""

    # A default, also for a callback that an earlier release pickled.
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

    # What a subclass provides.

    @property
    def _has_own_pass(self) -> bool:
        """Whether the samples come from an eval-mode pass, and so can be embedded anew at any time."""
        return True

    @property
    def _metric_prefix(self) -> str:
        """What the logged names begin with."""
        raise NotImplementedError

    def _refit(self, trainer: Trainer, pl_module: LightningModule, whole_epoch: bool) -> bool:
        """Refit the head, and say whether that was possible."""
        raise NotImplementedError

    # Collecting and fitting.

    def _new_statistics(self) -> ClassStatistics:
        return self.head.new_statistics(memory_budget=self._memory_budget)

    def _collect(self, trainer: Trainer, source: Any) -> ClassStatistics:
        """The statistics of an eval-mode pass over labeled samples."""
        statistics = self._new_statistics()
        samples = samples_of(statistics)
        check = None if self._has_checked_loader else AugmentationCheck()
        loader = self._eval_pass(trainer).run(source, samples.add, check=check)
        samples.expect_repeats(expected_repeats(loader))
        if check:
            self._has_checked_loader = True
            if check.is_augmented(loader, self._reader_for(trainer)):
                name = type(self).__name__
                warn(f"{AUGMENTED} Give {name} a dataloader= with the transforms of your validation.")
        return statistics

    def _eval_pass(self, trainer: Trainer) -> EvalPass:
        return EvalPass(
            trainer=trainer,
            backbone=self._backbone,
            head=self.head,
            reader=self._reader_for(trainer),
            warnings=self._warnings,
        )

    def _reader_for(self, trainer: Trainer) -> BatchReader:
        """A callback without an `unpack_batch` of its own borrows that of a `SpikedQDAClassifier`."""
        reader = reader_of(self)
        module: Any = trainer.lightning_module
        if not reader.unpack and is_classifier(module):
            return reader_of(module)._replace(task=reader.task, is_borrowed=True)
        return reader

    def _fit(self, trainer: Trainer, statistics: ClassStatistics, consume: bool) -> None:
        """Fit the head. A long fit shows its stages if the Trainer shows a progress bar."""
        shown = trainer.is_global_zero and getattr(trainer.progress_bar_callback, "is_enabled", False)
        distributed = trainer.world_size > 1
        with showing_stages(shown, _QUIET_SECONDS), self._warnings.once_each():
            if consume:
                fit_and_consume(self.head, statistics, distributed=distributed)
            else:
                self.head.fit_statistics(statistics, distributed=distributed)

    # Caching the fits.

    @property
    def _buffers(self) -> Buffers:
        return buffers_of(self.head)

    def _cache_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Keep the head as it is now, as the fit of the current weights."""
        key = self._cache_key(trainer, pl_module)
        self._fits.put(key, CachedFit(state=self._buffers.snapshot(), metrics=self._metrics))

    def _cache_key(self, trainer: Trainer, pl_module: LightningModule) -> int:
        """The checksum of rank 0's weights, which are the ones saved. Other ranks' BatchNorm may differ."""
        if not self._has_own_pass:
            return ANY_WEIGHTS
        return trainer.strategy.broadcast(checksum(weights_in(pl_module)))

    def _forget_fits(self) -> None:
        self._fits = FitCache()
        self._evaluating = False  # whether an evaluation loop has had its first batch
