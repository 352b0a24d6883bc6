"""How a callback fits its head. This is the first base class of `RefitHead` and `SpikedQDAProbe`.

A subclass makes a refit out of these steps:

1. `_collect` makes an *eval-mode pass*: it runs the backbone over a loader, and gathers the embeddings and
   their labels in a `ClassStatistics`, which keeps at most `memory_budget` bytes of samples. `RefitHead`
   can instead gather them from the training steps.
2. `_fit` fits the head on those statistics.
3. `_cache_fit` keeps a copy of the fit under the checksum of the backbone's weights. It is restored if
   another callback, such as weight averaging, swaps those weights out and in again.

`schedule.py` adds when to refit, and `callback.py` when to restore a fit.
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
from .inspecting import is_classifier
from .packages import Callback, LightningModule, Trainer
from .reading import BatchReadingMixin, reader_of
from .weights import checksum, weights_in

_QUIET_SECONDS = 2  # A fit that is done sooner shows no progress.
# Without an eval-mode pass, a callback cannot refit for other weights. It caches one fit, under this key.
ANY_WEIGHTS = 0


class FittingCallback(BatchReadingMixin, Callback):
    """Holds a callback's settings, its latest fits and their metrics. A subclass sets `self.head`."""

    # The default is on the class, so that a callback that an earlier release pickled has it too.
    _has_checked_loader = False  # whether this run has checked the loader for augmentation

    def __init__(
        self, backbone: str, every_n_epochs: int, unpack_batch: Unpack | None, memory_budget: int
    ) -> None:
        if isinstance(every_n_epochs, bool) or not isinstance(every_n_epochs, int) or every_n_epochs < 1:
            raise ValueError(f"every_n_epochs must be a positive integer, got {every_n_epochs!r}.")
        self._backbone = backbone  # its attribute path in the LightningModule
        self._every_n_epochs = every_n_epochs
        self._unpack_batch = unpack_batch
        self._memory_budget = memory_budget

        self._metrics: dict[str, float] = {}  # of the latest fit, by their logged names
        self._warnings = WarningLog()  # gives each warning once, however many refits meet it
        self._forget_fits()

    def state_dict(self) -> dict[str, Any]:
        # The metrics are saved because a run that resumes at an epoch's end has no batch left to refit on,
        # but must still log the monitored figures.
        return {"format_version": FORMAT_VERSION, "metrics": self._metrics}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        require_known_format(state_dict["format_version"], f"The state of this {type(self).__name__} has")
        self._metrics = state_dict["metrics"]

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached fits and the log of warnings out of a pickle. They belong to one run."""
        return vars(self) | {"_fits": None, "_warnings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._warnings = WarningLog()
        self._forget_fits()

    # What a subclass provides.

    @property
    def _has_eval_pass(self) -> bool:
        """Whether the samples come from an eval-mode pass, and so can be embedded anew at any time."""
        return True

    @property
    def _metric_prefix(self) -> str:
        """The prefix of the logged names, such as "head" in "head_mean_rank"."""
        raise NotImplementedError

    def _refit(self, trainer: Trainer, pl_module: LightningModule, epoch_is_over: bool) -> bool:
        """Refit the head, and return whether that was possible.

        If not `epoch_is_over`, more training steps will follow, so a failure for lack of samples can wait.
        """
        raise NotImplementedError

    # Collecting and fitting.

    def _new_statistics(self) -> ClassStatistics:
        return self.head.new_statistics(memory_budget=self._memory_budget)

    def _collect(self, trainer: Trainer, source: Any) -> ClassStatistics:
        """Make an eval-mode pass over labeled samples. A run's first pass also checks for augmentation."""
        statistics = self._new_statistics()
        samples = samples_of(statistics)  # the store inside the statistics
        check = None if self._has_checked_loader else AugmentationCheck()
        loader = self._eval_pass(trainer).run(source, samples.add, check=check)
        # A sampler may draw a sample several times. The fit warns if it finds too few of those repeats.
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
        """Return the object that finds the inputs and the labels in a batch.

        If the callback has no `unpack_batch` and the module is a `SpikedQDAClassifier`, the module's is tried
        on each batch, and used where it applies. The labels keep the form (`task`) of the callback's head.
        """
        reader = reader_of(self)
        module: Any = trainer.lightning_module
        if not reader.unpack and is_classifier(module):
            return reader_of(module)._replace(task=reader.task, is_borrowed=True)
        return reader

    def _fit(self, trainer: Trainer, statistics: ClassStatistics, consume: bool) -> None:
        """Fit the head. With `consume`, the fit may overwrite the statistics, which saves a copy.

        A long fit shows its stages if the Trainer shows a progress bar.
        """
        has_progress_bar = getattr(trainer.progress_bar_callback, "is_enabled", False)
        shows_progress = trainer.is_global_zero and has_progress_bar
        distributed = trainer.world_size > 1
        with showing_stages(shows_progress, _QUIET_SECONDS), self._warnings.once_each():
            if consume:
                fit_and_consume(self.head, statistics, distributed=distributed)
            else:
                self.head.fit_statistics(statistics, distributed=distributed)

    # Caching the fits.

    @property
    def _buffers(self) -> Buffers:
        """The head's tensors, of which a snapshot can be taken and installed again."""
        return buffers_of(self.head)

    def _cache_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Keep a copy of the head's state, as the fit of the module's current weights."""
        key = self._cache_key(trainer, pl_module)
        self._fits.put(key, CachedFit(state=self._buffers.snapshot(), metrics=self._metrics))

    def _cache_key(self, trainer: Trainer, pl_module: LightningModule) -> int:
        """Return the checksum of rank 0's weights, so that all ranks use the same key.

        The ranks' BatchNorm statistics may differ, and it is rank 0's that a checkpoint saves.
        """
        if not self._has_eval_pass:
            return ANY_WEIGHTS
        return trainer.strategy.broadcast(checksum(weights_in(pl_module)))

    def _forget_fits(self) -> None:
        self._fits = FitCache()
        self._evaluating = False  # whether an evaluation loop has had its first batch
