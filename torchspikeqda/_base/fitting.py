"""The methods that fit a head on arrays, on a loader or on statistics, and report on the fit.

Arrays and loaders are first collected into a `ClassStatistics`, so every fit ends in `_fit`. That checks the
statistics, has the head's solver compute a new state, and installs the state in the buffers.

A fit may *consume* statistics that nobody else holds. It then overwrites their samples, which saves a copy.

`samples_of` gives the inner object that holds the statistics' samples. The base class `HeadModule` provides:

- `_solver`, which computes a fit as a *state*, a dict with a tensor for each of the head's buffers.
- `_state`, which manages those buffers. The buffer `bulk` stands for the device of them all.
- `_listener`, which captures the head's inputs while a model runs.
- `_task()`, which describes the head's sizes and kind of labels.

`_solver.require_self_training()` raises if the head cannot learn from unlabeled samples.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, TypeVar

from .._common.messages import described, listed, warn
from .._common.progress import showing_stages
from .._common.ranks import failing_together, rank, require_group, stop_broadcasting
from .._data.samples import DEFAULT_BUDGET
from .._data.statistics import ClassStatistics, samples_of
from .._inputs.task import Task
from .._inputs.weights import scaled, weight_scale
from .._passes.augmentation import AUGMENTED, AugmentationCheck
from .._passes.batches import BatchReader, Unpack
from .._passes.collect import collect
from .._passes.modes import warn_of_training_mode
from .._report import Report, report_from
from .._state.format import absent_classes
from .module import HeadModule

_Self = TypeVar("_Self", bound="FittingMixin")
_QUIET_SECONDS = 5  # A fit on unlabeled samples shows its stages once it has taken this long.


class FittingMixin(HeadModule):
    def fit_loader(
        self: _Self,
        loader: Iterable[Any],
        model: Callable[..., Any] | None = None,
        *,
        unlabeled_loader: Iterable[Any] | None = None,
        unpack_batch: Unpack | None = None,
        memory_budget: int = DEFAULT_BUDGET,
        progress: bool = True,
        distributed: bool | None = None,
    ) -> _Self:
        """Fit on one eval-mode pass over a loader, leaving the model and the random state as they were.

        Args:
            loader: Yields (inputs, labels) tuples, dicts, or a tokenizer's output with labels.
            model: A backbone, a whole model that holds this head, or None if the inputs are embeddings.
            unlabeled_loader: Yields batches of unlabeled inputs. Any labels in them are not read.
            unpack_batch: A function from a batch to (inputs, labels), to (inputs, labels, groups), or to a
                dict with "inputs", "labels" and any of "groups" and "sample_weight".
            memory_budget: As in `new_statistics`.
            progress: Whether to show the progress of the pass and of the fit.
            distributed: Whether every rank makes this call with its own share of the samples, and gets the
                fit of them all. If None, whether the loader has a `DistributedSampler`.

        Returns:
            This head.

        Raises:
            TypeError, ValueError: If a batch cannot be read, or as in `fit`. The head is then unchanged.
        """
        if unlabeled_loader is not None:
            self._solver.require_self_training()
        statistics = self.new_statistics(memory_budget=memory_budget)
        # This watches the pass, to tell afterwards whether the loader augments its inputs at random.
        augmentation_check = AugmentationCheck()
        # Run the model over the loaders, and add the embeddings to the statistics. The result settles
        # `distributed`, which may have been None.
        is_distributed = collect(
            samples_of(statistics),
            model,
            head=self,
            head_device=self.bulk.device,
            listener=self._listener,
            loader=loader,
            unlabeled_loader=unlabeled_loader,
            unpack=unpack_batch,
            progress=progress,
            distributed=distributed,
            check=augmentation_check,
        )

        is_silent_rank = is_distributed and rank() > 0
        with showing_stages(progress and not is_silent_rank):
            fit_and_consume(self, statistics, distributed=is_distributed)
        # Every rank has the same fit, so a DDP wrapper need not send the head's buffers at every step.
        # `stop_broadcasting` returns whether the model is such a wrapper and holds this head.
        if is_distributed and stop_broadcasting(model, self):
            self._left_out_of_ddp = True

        with self._warnings.once_each():  # A head that is refitted gives each of these warnings only once.
            warn_of_training_mode(model)
            # The check may load batches again, and the reader finds the inputs in them.
            if augmentation_check.is_augmented(loader, BatchReader(self._task(), unpack_batch)):
                warn(f"{AUGMENTED} Give fit_loader a loader with the transforms that you use for validation.")
        return self

    def new_statistics(self, *, memory_budget: int = DEFAULT_BUDGET) -> ClassStatistics:
        """Make empty statistics for this head, to collect samples in several steps and in bounded memory.

        Args:
            memory_budget: The most bytes of samples to keep.

        Returns:
            Statistics to `update` and then pass to `fit_statistics`.

        Raises:
            ValueError: If the budget is no positive number.
        """
        task = self._task()
        statistics = ClassStatistics(task.features, task.classes, self.normalize, task.dtype, memory_budget)
        # The constructor assumes a plain single-label head without class names, so set this head's real task.
        samples_of(statistics).reset(task)
        return statistics

    def fit_statistics(self: _Self, statistics: ClassStatistics, *, distributed: bool = False) -> _Self:
        """Fit on collected statistics.

        Args:
            statistics: From `new_statistics`. They are not changed.
            distributed: Whether every rank makes this call, and gets the fit of all their samples.

        Returns:
            This head.

        Raises:
            TypeError, ValueError: If the statistics are for another head, or as in `fit`.
        """
        self._fit(statistics, distributed, consume=False)
        return self

    def report(self) -> Report:
        """Describe the fit.

        Returns:
            What the fit learned, and its cross-validated accuracy and log-loss.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        return report_from(self._fitted_state(), self.class_names)

    def _fit_arrays(
        self: _Self, embeddings: Any, labels: Any, groups: Any, weights: Any, unlabeled: Any
    ) -> _Self:
        """The body of every head's `fit`."""
        weights = scaled(weights, weight_scale(weights))  # This brings them within float32's range.
        statistics = self.new_statistics().update(embeddings, labels, groups, sample_weight=weights)
        if unlabeled is not None:
            self._solver.require_self_training()
            statistics.update_unlabeled(unlabeled)
        progress = nullcontext() if unlabeled is None else showing_stages(True, delay=_QUIET_SECONDS)
        with progress:
            if self._overrides_fit_statistics:
                return self.fit_statistics(statistics)
            self._fit(statistics, distributed=False, consume=True)
        return self

    @property
    def _overrides_fit_statistics(self) -> bool:
        """Whether a subclass or a patch has replaced `fit_statistics`. Every fit then goes through it."""
        return getattr(self.fit_statistics, "__func__", None) is not FittingMixin.fit_statistics

    def _fit(self, statistics: ClassStatistics, distributed: bool, consume: bool) -> None:
        """Check the statistics, solve, and install the result. With `consume`, they may be overwritten."""
        if distributed:
            require_group()
        own_device = self.bulk.device
        is_statistics = isinstance(statistics, ClassStatistics)
        samples_device = samples_of(statistics).labeled.device if is_statistics else own_device
        # An error in this block is raised on all ranks, so bad statistics on one leave no other waiting.
        with failing_together(distributed, samples_device, own_device):
            if not is_statistics:
                raise TypeError(f"Expected the result of new_statistics(), got {described(statistics)}.")
            # This puts the classes in the head's order, and raises if the samples are for another head.
            samples = samples_of(statistics).for_task(self._task(), self.normalize)

        # Do this before solving, which may consume the samples. `_warn_of_missed_classes` explains the term.
        outvoted = samples.outvoted_classes()
        state = self._solver.solve(samples, own_device, distributed=distributed, consume=consume)

        self._warn_of_missed_classes(samples.task, outvoted=outvoted, absent=absent_classes(state))
        if self._left_out_of_ddp and not distributed:
            warn(
                "DDP no longer copies this head from rank 0, because all ranks fitted it together. Make this "
                "fit on every rank too, with the same samples or with distributed=True."
            )

        # A head on the meta device moves to its samples' device. So does one that is on the CPU only because
        # the user named no device.
        moves_to_samples = self.bulk.is_meta or (self.bulk.is_cpu and not self._device_given)
        self._state.install(state, device=samples_device if moves_to_samples else None)

    def _warn_of_missed_classes(self, task: Task, outvoted: list[int], absent: list[int]) -> None:
        """Warn of `absent` classes, which have no samples, and of `outvoted` ones.

        Outvoted classes occur in segmentation masks: a position of a feature map takes the commonest label of
        its pixels, so a thin class loses most of its area. The task's `absence_hint` says so to the user.
        """
        names = self.class_names or range(self.num_classes)
        if outvoted:
            warn(
                f"The classes {listed(names[label] for label in outvoted)} lose over three quarters of their "
                f"pixels, and will mostly be missed.{task.absence_hint}"
            )
        if absent:
            warn(
                f"{len(absent)} of {self.num_classes} classes have no samples and will never be predicted: "
                f"{listed(names[label] for label in absent)}. Add samples of them, or lower num_classes."
                f"{task.absence_hint}"
            )


def fit_and_consume(head: FittingMixin, statistics: ClassStatistics, *, distributed: bool) -> None:
    """Fit on statistics that may be overwritten, unless a subclass overrides `fit_statistics`."""
    if head._overrides_fit_statistics:
        head.fit_statistics(statistics, distributed=distributed)
    else:
        head._fit(statistics, distributed, consume=True)
