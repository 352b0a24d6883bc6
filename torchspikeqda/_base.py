"""What the heads share: fitting, recording, predicting and saving."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from ._common.internals import internals
from ._common.messages import WarningLog, described, listed, warn
from ._common.precision import is_being_captured
from ._common.progress import showing_stages
from ._common.ranks import failing_together, rank, require_group, stop_broadcasting
from ._data.samples import DEFAULT_BUDGET
from ._data.statistics import ClassStatistics
from ._fit.fit import Options
from ._fit.quadratic import Coefficients
from ._inference import logits_of, traced_call
from ._inputs.arrays import as_real_tensor, from_columns
from ._inputs.batch import require_finite
from ._inputs.task import MaskTask, Task
from ._inputs.weights import scaled, weight_scale
from ._passes.augmentation import AUGMENTED, AugmentationCheck
from ._passes.batches import BatchReader, Parts, Unpack
from ._passes.collect import collect
from ._passes.listening import Call, Listener, hear_in_graph, require_fitted_to_compile
from ._passes.modes import warn_of_training_mode
from ._report import Report, report_from
from ._settings import checked_names
from ._solver import Solver
from ._state import files
from ._state.buffers import Buffers, at_least_float32
from ._state.format import (
    State,
    Status,
    absent_classes,
    holds_a_fit,
)
from ._state.migration import in_present_format, present_attributes
from ._state.weights_files import METADATA

_Self = TypeVar("_Self", bound="Head")
_QUIET_SECONDS = 5  # A fit on unlabeled samples shows its stages once it has taken this long.


class Internals(NamedTuple):
    """What the rest of the package gets of a head, through `internals`."""

    task: Task
    buffers: Buffers
    listener: Listener
    solver: Solver
    arguments: dict[str, Any]  # what `load` needs beside the tensors
    fit_and_consume: Callable[[ClassStatistics, bool], object]


class Head(nn.Module):
    """A quadratic function of the embedding, held in buffers. A subclass says how it is fitted."""

    _solver_type = Solver
    _task_type = Task
    _buffers_type = Buffers
    bulk: Tensor
    stamp: Tensor
    format_version: Tensor

    def __init__(
        self,
        features: int,
        classes: int,
        options: Options,
        names: Any,
        normalize: bool,
        device: Any,
        dtype: Any,
    ) -> None:
        dtype = dtype or torch.get_default_dtype()
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point type such as torch.float32, got {dtype!r}.")
        super().__init__()
        self.in_features = features
        self.num_classes = classes

        self._class_names = checked_names(names, classes)
        self._device_given = device is not None
        self._attach(options, bool(normalize))
        with torch.inference_mode(False):
            blank = self._state.blank(at_least_float32(dtype), device)
        for name, value in blank.items():
            self.register_buffer(name, value)

    @property
    def normalize(self) -> bool:
        """Whether each embedding is scaled to length one. Setting it affects `forward` and later fits."""
        return self._state.normalize

    @normalize.setter
    def normalize(self, normalize: bool) -> None:
        self._state.set_normalize(bool(normalize))

    @property
    def out_features(self) -> int:
        """The number of logits, as in `nn.Linear`."""
        return self.num_classes

    @property
    def class_names(self) -> tuple[str, ...] | None:
        """The name of each class, or None. It can be set, for a head that was loaded without names."""
        return self._class_names

    @class_names.setter
    def class_names(self, names: Iterable[str] | None) -> None:
        self._class_names = checked_names(names, self.num_classes)

    @property
    def is_fitted(self) -> bool:
        """Whether the buffers hold a fit. False also for an average of different fits."""
        # While a callback records, an unfitted head is asked at every step. Trust the cached status then, to
        # avoid a host synchronization.
        waiting = [Status.UNFITTED] if self._listener.capture else []
        return self._state.current_status(*waiting) is Status.FITTED

    def forward(self, x: Tensor) -> Tensor:
        """Compute the logits. Gradients flow to `x`, and nothing synchronizes with the host.

        Args:
            x: Embeddings [..., in_features] or [N, in_features, 1, 1].

        Returns:
            Logits [..., out_features].

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `x` has the wrong shape.
        """
        if isinstance(x, torch.fx.Proxy):
            return traced_call(self, x)
        if not isinstance(x, Tensor):
            x = self._placed(x)
        listener = self._listener

        def compute() -> Tensor:
            return self._output(x)

        if is_dynamo_compiling():
            if not listener.is_open:
                return self._in_graph(compute)
            hear_in_graph(listener.key, self.training, x)
            return compute()
        listener.require_usable(self.training)
        logits = self._state.consistently(compute)
        if listener.is_open:
            listener.hear_call(Call(x, logits, with_grad=torch.is_grad_enabled(), needs_grad=x.requires_grad))
        return logits

    def record(self, embeddings: Any, labels: Any, groups: Any = None, *, sample_weight: Any = None) -> None:
        """Say what to fit on, in a training step that `RefitHead` records or a model that `fit_loader` runs.

        Once it is called, nothing is guessed from the head's inputs in that step. It may be called several
        times. Outside such a step it does nothing. Bad input raises when the step ends, on all ranks.

        Args:
            embeddings: [N, in_features].
            labels: As in `fit`, so mixed-up probabilities too.
            groups: As in `fit`. Give the views of one sample the same id, unique in the epoch.
            sample_weight: As in `fit`.
        """
        if not self._listener.is_open:
            return
        values = (embeddings, labels, groups, sample_weight)
        are_tensors = all(value is None or isinstance(value, Tensor) for value in values)
        if is_dynamo_compiling() and are_tensors:
            hear_in_graph(self._listener.key, self.training, *values)
        else:
            self._listener.hear_record(Parts(*values))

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
        check = AugmentationCheck()
        together = collect(
            internals(statistics),
            self,
            model,
            loader=loader,
            unlabeled_loader=unlabeled_loader,
            unpack=unpack_batch,
            progress=progress,
            distributed=distributed,
            check=check,
        )
        with showing_stages(progress and not (together and rank())):
            self._fit_and_consume(statistics, together)
        if together and stop_broadcasting(model, self):
            self._left_out_of_ddp = True
        with self._warnings.once_each():
            warn_of_training_mode(model)
            if check.is_augmented(loader, BatchReader(self._task(), unpack_batch)):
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
        internals(statistics).reset(task)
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
        return report_from(self._whole_fit(), self.class_names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, the class names and the constructor's arguments to one safetensors file, atomically.

        Args:
            path: The file's name, by convention ending in ".safetensors".

        Raises:
            RuntimeError: If the head is not fitted.
            OSError: If the file cannot be written. An earlier file of that name is then unchanged.
        """
        files.write(path, self._whole_fit(), {METADATA: json.dumps(self._arguments())})

    @classmethod
    def load(
        cls: type[_Self],
        path: str | os.PathLike[str] | Mapping[str, Any],
        prefix: str | None = None,
        *,
        device: Any = None,
    ) -> _Self:
        """Load a head, of any release, without running any pickled code.

        Args:
            path: A file from `save`; or a state dict, its file, a Lightning checkpoint, or a transformers or
                timm folder, that holds a head. Files of tensors alone keep no class names, and no `priors`
                or `blocks` for a refit.
            prefix: The head's name in a model that has several, such as "model.fc".
            device: Where to put the head. The CPU if None.

        Returns:
            The head, in eval mode.

        Raises:
            FileNotFoundError: If there is no such path.
            ValueError: If the file is damaged, or holds no head, several, or one of another kind.
        """
        saved = files.read(path, prefix)
        # A subclass, such as the head for maps, can also open its parent's files.
        if saved.kind not in [kind.__name__ for kind in cls.__mro__]:
            raise ValueError(f"This is a {saved.kind}. Open it with {saved.kind}.load.")
        try:
            head = cls._built_for(saved)
        except TypeError as error:
            raise ValueError(f"The file's metadata does not describe a {cls.__name__}: {error}") from error
        return head._take(saved, device)

    def reset_parameters(self) -> None:
        """Forget the fit. Tools that build a model on the meta device call this after `to_empty`."""
        self._state.reset()

    def train(self: _Self, mode: bool = True) -> _Self:
        """Set the mode, which does not change the head's output.

        Args:
            mode: False for eval mode.

        Returns:
            This head.
        """
        if not mode:
            # A write through `.data` leaves no trace, but loading code usually ends with `eval()`.
            self._state.repair()
        return super().train(mode)

    @property
    def _internals(self) -> Internals:
        return Internals(
            task=self._task(),
            buffers=self._state,
            listener=self._listener,
            solver=self._solver,
            arguments=self._arguments(),
            fit_and_consume=self._fit_and_consume,
        )

    def _task(self) -> Task:
        dtype = at_least_float32(self.bulk.dtype)
        return self._task_type(self.in_features, self.num_classes, dtype, self._class_names)

    def _whole_fit(self) -> State:
        """A copy of the buffers in the current format. Raises unless they hold a fit."""
        self._state.read()
        self._state.require_fitted()
        return in_present_format(self._state.snapshot())

    def _attach(self, options: Options, normalize: bool) -> None:
        """Make the objects that own this head's state, and which a copy of it must not share."""
        self._solver = self._solver_type(self.in_features, self.num_classes, options)
        self._state = self._buffers_type(self._buffers, self._solver.sizes, normalize, type(self).__name__)
        self._listener = Listener(self._state)
        self._warnings = WarningLog()
        self._left_out_of_ddp = False

    @classmethod
    def _built_for(cls: type[_Self], saved: files.SavedHead) -> _Self:
        """An unfitted head on the meta device, with the saved head's arguments."""
        sizes = saved.sizes
        dtype = saved.state["bulk"].dtype
        if cls._task_type is not MaskTask:
            saved.arguments.pop("ignore_index", None)
        return cls(sizes.features, sizes.classes, **saved.arguments, device="meta", dtype=dtype)

    def _take(self: _Self, saved: files.SavedHead, device: Any) -> _Self:
        """Install a saved fit in this new head, as the last step of `load`."""
        if self._solver.sizes.directions > max(saved.sizes.directions, 32):
            raise ValueError(
                "The file's metadata gives another rank than its tensors have. Save the head again."
            )
        self._state.install(saved.state, torch.device("cpu" if device is None else device))

        self._device_given = device is not None
        return self.eval()

    def _fit(self, statistics: ClassStatistics, distributed: bool, consume: bool) -> None:
        if distributed:
            require_group()
        own_device = self.bulk.device
        is_statistics = isinstance(statistics, ClassStatistics)
        device = internals(statistics).labeled.device if is_statistics else own_device
        with failing_together(distributed, device, own_device):
            if not is_statistics:
                raise TypeError(f"Expected the result of new_statistics(), got {described(statistics)}.")
            samples = internals(statistics).for_task(self._task(), self.normalize)
        outvoted = samples.outvoted_classes()  # Solving may consume the samples.
        state = self._solver.solve(samples, own_device, distributed=distributed, consume=consume)
        names = self.class_names or range(self.num_classes)
        if outvoted:
            warn(
                f"The classes {listed(names[label] for label in outvoted)} lose over three quarters of their "
                f"pixels, and will mostly be missed.{samples.task.absence_hint}"
            )
        if absent := absent_classes(state):
            warn(
                f"{len(absent)} of {self.num_classes} classes have no samples and will never be predicted: "
                f"{listed(names[label] for label in absent)}. Add samples of them, or lower num_classes."
                f"{samples.task.absence_hint}"
            )
        if self._left_out_of_ddp and not distributed:
            warn(
                "DDP no longer copies this head from rank 0, because all ranks fitted it together. Make this "
                "fit on every rank too, with the same samples or with distributed=True."
            )
        follows = self.bulk.is_meta or (self.bulk.is_cpu and not self._device_given)
        self._state.install(state, device if follows else None)

    def _fit_and_consume(self, statistics: ClassStatistics, distributed: bool) -> None:
        """Fit on statistics that may be overwritten, unless a subclass overrides `fit_statistics`."""
        if self._overrides_fit_statistics:
            self.fit_statistics(statistics, distributed=distributed)
        else:
            self._fit(statistics, distributed, consume=True)

    @property
    def _overrides_fit_statistics(self) -> bool:
        return getattr(self.fit_statistics, "__func__", None) is not Head.fit_statistics

    def _arguments(self) -> dict[str, Any]:
        arguments = {
            "in_features": self.in_features,
            "out_features": self.num_classes,
            "class_names": self.class_names,
            "normalize": self.normalize,
        }
        options = self._solver.options._asdict().items()
        return arguments | {name: value for name, value in options if value != Options._field_defaults[name]}

    def _fit_arrays(
        self: _Self, embeddings: Any, labels: Any, groups: Any, weights: Any, unlabeled: Any
    ) -> _Self:
        weights = scaled(weights, weight_scale(weights))
        statistics = self.new_statistics().update(embeddings, labels, groups, sample_weight=weights)
        if unlabeled is not None:
            self._solver.require_self_training()
            statistics.update_unlabeled(unlabeled)
        with nullcontext() if unlabeled is None else showing_stages(True, _QUIET_SECONDS):
            if self._overrides_fit_statistics:
                return self.fit_statistics(statistics)
            self._fit(statistics, distributed=False, consume=True)
        return self

    def _output(self, x: Tensor) -> Tensor:
        """What `forward` returns, without its checks."""
        return logits_of(x, self._coefficients(), self._task(), self.normalize)

    def _coefficients(self) -> Coefficients:
        parts = {name: getattr(self, name) for name in Coefficients._fields}
        # A loader that fills buffers by name leaves the multipliers uninitialized for a file of format 2.
        parts["feature_multipliers"] = torch.where(self.format_version > 2.5, parts["feature_multipliers"], 1)
        return Coefficients(**parts)

    def _in_graph(self, compute: Callable[[], Tensor]) -> Tensor:
        """Compute under torch.compile.

        The check for a fit runs once, during tracing, because a failed assertion inside a graph would crash
        the CUDA context.
        """
        if not self._state.fitted and not self.stamp.is_meta:
            require_fitted_to_compile(self._listener.key)
        # If the buffers are later overwritten with something other than a fit, the result is NaN.
        return torch.where(holds_a_fit(self.stamp), compute(), torch.nan)

    def _placed(self, x: Any) -> Tensor:
        """The input on the head's device. Casting comes first, because a device may lack float64."""
        x = as_real_tensor(from_columns(x, self.in_features, collated=self._listener.is_open))
        return x if x.device == self.bulk.device else x.to(self._task().dtype).to(self.bulk.device)

    def _checked(self, x: Any) -> Tensor:
        x = self._placed(x)
        if not is_being_captured():
            self._state.read()
            task = self._task()
            require_finite(torch.atleast_2d(task.embeddings(x)), task.dtype)
        return x

    # PyTorch's protocols.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The arguments go into the state dict's metadata, which `torch.save` keeps beside the tensors."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1], {})
        arguments = self._arguments()
        arguments.pop("kind", None)  # Either single-label class may open a state dict of the other.
        metadata[METADATA] = json.dumps(arguments)

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        """Let a temporary hook check and migrate the head's entries, and then load as torch does."""
        with self._register_load_state_dict_pre_hook(
            lambda *given: self._state.load(self.class_names, *given)
        ):
            super()._load_from_state_dict(*arguments, **named)
        self._state.read()

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        """Follow `.to()` and the like, but keep at least float32, since the logits' terms nearly cancel."""
        own = {id(buffer) for buffer in self._state.state.values()}
        was_meta = self.stamp.is_meta

        def convert(before: Tensor) -> Tensor:
            after = fn(before)
            too_coarse = id(before) in own and not (after.is_floating_point() and after.element_size() >= 4)
            return before.float().to(after.device) if too_coarse else after

        with torch.inference_mode(False):
            super()._apply(convert, recurse)
        # Uninitialized memory could hold an old head's checksum, and pass for a fit.
        if was_meta and not self.stamp.is_meta:
            self.reset_parameters()
        self._state.read()
        return self

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(
            f"torch.jit.script does not support {type(self).__name__}. Use torch.export.export or "
            "torch.compile, or torch.jit.trace for a TorchScript file."
        )

    def __getstate__(self) -> dict[str, Any]:
        """Only tensors and built-in types, so that allowing the class is enough for `weights_only`."""
        state = super().__getstate__()
        del state["_solver"], state["_state"], state["_listener"], state["_warnings"]
        return state | {"_options": tuple(self._solver.options), "normalize": self.normalize}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present_attributes(state)
        options = Options(*state.pop("_options"))
        normalize = state.pop("normalize")
        super().__setstate__(state)
        self._attach(options, normalize)
        self._state.upgrade()
        self._state.read()
