"""What the single-label and the multi-label head share: fitting, recording, predicting and saving."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn

from ._common.messages import warn
from ._common.precision import exact_arithmetic, is_being_captured
from ._common.progress import showing_stages
from ._data import ranks
from ._data.statistics import DEFAULT_BUDGET, ClassStatistics
from ._fit.fit import Fit, Options, TooFewClassesError
from ._fit.quadratic import Coefficients
from ._fit.training_set import Collected
from ._inference import logits_of, traced_call
from ._inputs.arrays import as_real_tensor, from_columns
from ._inputs.batch import Layout, require_finite
from ._inputs.weights import in_range
from ._passes import listening
from ._passes.batches import Unpack
from ._passes.collect import collect
from ._passes.models import to_device
from ._report import Report, report_from
from ._settings import checked_names
from ._state import files
from ._state.buffers import Buffers, at_least_float32
from ._state.format import Sizes, State, Status, blank_state, check_state, holds_a_fit, padded, state_of
from ._state.migration import in_present_format, present_attributes

_Self = TypeVar("_Self", bound="Head")
_QUIET_SECONDS = 5  # A fit on unlabeled samples shows its stages once it has taken this long.
_PROBLEMS = {
    Status.UNFITTED: (
        "is not fitted. Call head.fit(embeddings, labels) or head.fit_loader(loader, model), train with the "
        "RefitHead callback, or load a fitted state."
    ),
    Status.AVERAGED: (
        "is not fitted: its buffers are an average of different fits. Refit it on the averaged weights with "
        "head.fit_loader(loader, model), or train with RefitHead(dataloader=...)."
    ),
}


class Head(nn.Module):
    """A quadratic function of the embedding, held in buffers. A subclass says how it is fitted."""

    _multilabel = False
    _key: str
    _listened: bool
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
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point type such as torch.float32, got {dtype!r}.")
        super().__init__()
        self.in_features = features
        self.num_classes = classes
        self.normalize = bool(normalize)
        self._options = options
        self._class_names = checked_names(names, classes)
        self._device_given = device is not None
        self._reset_attachments()
        with torch.inference_mode(False):
            for name, value in blank_state(
                self._host.sizes, self.normalize, at_least_float32(dtype), device
            ).items():
                self.register_buffer(name, value)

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
        # A head that waits for a callback is called at every step, and need not ask each time.
        waiting = [Status.UNFITTED] if listening.listener_of(self._key) else []
        return self._host.current_status(self, *waiting) is Status.FITTED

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
        x = x if isinstance(x, Tensor) else self._placed(x)

        def compute() -> Tensor:
            return logits_of(x, self._coefficients(), self._layout, self.normalize)

        if torch.compiler.is_dynamo_compiling():
            if not self._listened:
                return self._in_graph(compute)
            listening.hear_in_graph(self._key, x)
            return compute()
        self._require_usable()
        logits = self._host.consistently(compute)
        if self._listened:
            listening.hear_call(self._key, x, logits, torch.is_grad_enabled(), x.requires_grad)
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
        if self._listened:
            values = (embeddings, labels, groups, sample_weight)
            if torch.compiler.is_dynamo_compiling() and all(
                value is None or isinstance(value, Tensor) for value in values
            ):
                listening.hear_in_graph(self._key, *values)
            else:
                listening.hear_record(self._key, *values)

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
            self._require_self_training()
        statistics = self.new_statistics(memory_budget=memory_budget)
        together = collect(
            statistics, self, model, loader, unlabeled_loader, unpack_batch, progress, distributed
        )
        statistics._disposable = type(self).fit_statistics is Head.fit_statistics
        with showing_stages(progress and not (together and torch.distributed.get_rank())):
            self.fit_statistics(statistics, distributed=together)
        if together and ranks.stop_broadcasting(model, self):
            self._left_out_of_ddp = True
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
        layout = self._layout
        return ClassStatistics(*layout[:2], self.normalize, layout.dtype, memory_budget)._clear(layout)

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
        state = self._solve(statistics, distributed)
        self._warn_of_absent_classes(state)
        if self._left_out_of_ddp and not distributed:
            warn(
                "DDP no longer copies this head from rank 0, because all ranks fitted it together. Make this "
                "fit on every rank too, with the same samples or with distributed=True."
            )
        follows = self.bulk.is_meta or (not self._device_given and self.bulk.device.type == "cpu")
        self._host.install(self, state, statistics._store.device if follows else None)
        return self

    def report(self) -> Report:
        """Describe the fit.

        Returns:
            What the fit learned, and its cross-validated accuracy and log-loss.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        self._host.read(self)
        self._require_fitted()
        return self._host.consistently(
            lambda: report_from(in_present_format(self._host.state(self)), self.class_names)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, the class names and the constructor's arguments to one safetensors file, atomically.

        Args:
            path: The file's name, by convention ending in ".safetensors".

        Raises:
            RuntimeError: If the head is not fitted.
            OSError: If the file cannot be written. An earlier file of that name is then unchanged.
        """
        self._host.read(self)
        self._require_fitted()
        files.write(path, in_present_format(self._snapshot()), self._arguments())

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
                timm folder, that holds a head. A bare state dict keeps no class names, and no `priors` for a
                refit.
            prefix: The head's name in a model that has several, such as "model.fc".
            device: Where to put the head. The CPU if None.

        Returns:
            The head, in eval mode.

        Raises:
            FileNotFoundError: If there is no such path.
            ValueError: If the file is damaged, or holds no head, several, or one of another kind.
        """
        state, arguments = files.read(path, prefix)
        sizes = check_state(state)
        arguments = arguments or files.guessed_arguments(state, sizes)
        kind = arguments.pop("kind", None)
        wanted = "SpikedQDAMultilabelHead" if sizes.multilabel else kind or "SpikedQDAHead"
        if cls._multilabel != sizes.multilabel or (
            kind == "SpikedQDAHead2d" and kind not in [c.__name__ for c in cls.__mro__]
        ):
            raise ValueError(f"This is a {wanted}. Open it with {wanted}.load.")
        declared = arguments.pop("in_features", sizes.features), arguments.pop("out_features", sizes.classes)
        if declared != sizes[:2]:
            raise ValueError(
                "The file's metadata gives another size than its tensors have. Save the head again."
            )
        try:
            head = cls(*sizes[:2], **arguments, device="meta", dtype=state["bulk"].dtype)
        except TypeError as error:
            raise ValueError(f"The file's metadata does not describe a {cls.__name__}: {error}") from error
        if head._host.sizes.directions > max(sizes.directions, 32):
            raise ValueError(
                "The file's metadata gives another rank than its tensors have. Save the head again."
            )
        head._host.install(head, state, torch.device("cpu" if device is None else device))
        head.normalize = bool(state["normalized"] > 0.5)
        head._device_given = device is not None
        return head.eval()

    def reset_parameters(self) -> None:
        """Forget the fit. Tools that build a model on the meta device call this after `to_empty`."""
        self._host.reset(self)

    def train(self: _Self, mode: bool = True) -> _Self:
        """Set the mode, which does not change the head's output.

        Args:
            mode: False for eval mode.

        Returns:
            This head.
        """
        if not mode:
            self._host.repair(self)  # Loaders end with `eval()`, and a write through `.data` is not counted.
        return super().train(mode)

    # What a subclass provides.

    def _sizes_of_buffers(self) -> Sizes:
        raise NotImplementedError

    def _fit(
        self, collect: Callable[[], Collected], statistics: ClassStatistics, device: torch.device
    ) -> Fit:
        raise NotImplementedError

    def _require_self_training(self) -> None:
        """Raise unless this head can use unlabeled samples."""
        raise NotImplementedError

    def _warn_of_absent_classes(self, state: State) -> None:
        pass

    def _arguments(self) -> dict[str, Any]:
        """What `load` needs beside the tensors."""
        sizes = {"in_features": self.in_features, "out_features": self.num_classes}
        return sizes | {"class_names": self.class_names, "normalize": self.normalize}

    # For the rest of the package.

    @property
    def _layout(self) -> Layout:
        dtype = at_least_float32(self.bulk.dtype)
        return Layout(self.in_features, self.num_classes, dtype, None, self._multilabel, self._class_names)

    def _snapshot(self) -> State:
        """A copy of the fit, without anything that a subclass adds."""
        return self._host.consistently(
            lambda: {name: value.clone() for name, value in self._host.state(self).items()}
        )

    def _fit_arrays(
        self: _Self, embeddings: Any, labels: Any, groups: Any, weights: Any, unlabeled: Any
    ) -> _Self:
        statistics = self.new_statistics().update(embeddings, labels, groups, sample_weight=in_range(weights))
        if unlabeled is None:
            return self.fit_statistics(statistics)
        self._require_self_training()
        with showing_stages(True, _QUIET_SECONDS):
            return self.fit_statistics(statistics.update_unlabeled(unlabeled))

    def _solve(self, statistics: ClassStatistics, distributed: bool) -> State:
        """With `distributed`, every rank must call this, and gets the same state or the same error."""

        def fit_on(whole: ClassStatistics, device: torch.device, in_place: bool) -> State:
            with exact_arithmetic(whole._store.device), exact_arithmetic(device):
                fit = self._fit(
                    lambda: to_device(whole._store.collect(in_place), device, True), whole, device
                )
                return state_of(fit, self.normalize)

        def fit(whole: ClassStatistics) -> State:
            device = whole._store.device
            whole._warn_of_dominant_features()
            try:
                return fit_on(whole, device, whole._disposable and device.type == "cpu")
            except NotImplementedError:  # The device lacks an operator, as MPS lacked eigh.
                if device.type == "cpu":
                    raise
            return fit_on(whole, torch.device("cpu"), False)

        if distributed:
            ranks.require_group()
        devices = [statistics._store.device] if isinstance(statistics, ClassStatistics) else []
        devices.append(self.bulk.device)
        with ranks.failing_together(distributed, *devices):
            if not isinstance(statistics, ClassStatistics):
                raise TypeError(
                    f"Expected the result of new_statistics(), got a {type(statistics).__name__}."
                )
            statistics = statistics._for_head(self._layout, self.normalize)
        if distributed:
            return ranks.fit_across_ranks(
                statistics, fit, ranks.collective_device(*devices), (TooFewClassesError,)
            )
        return fit(statistics)

    def _coefficients(self) -> Coefficients:
        *others, multipliers = [getattr(self, name) for name in Coefficients._fields]
        return Coefficients(*others, torch.where(self.format_version > 2.5, multipliers, 1))  # type: ignore[call-arg]

    def _in_graph(self, compute: Callable[[], Tensor]) -> Tensor:
        """The fitted check runs when a graph is traced, as a failed assertion in it ruins a CUDA context."""
        if not self._host.fitted and not self.stamp.is_meta:
            listening.require_fitted_to_compile(self._key)
        # If a tool then writes something other than a fit into the buffers, no number comes out.
        return torch.where(holds_a_fit(self.stamp), compute(), torch.nan)

    def _require_usable(self) -> None:
        """An unfitted head may run on a thread that is about to fit it."""
        listener = listening.listener_of(self._key) if self._listened else None
        if (
            self.stamp.is_meta
            or (listener and listener.capturing)
            or (self._listened and listening.is_recomputing())
        ):
            return
        if listener and self._host.current_status(self, Status.UNFITTED) is Status.UNFITTED:
            return
        # DDP writes to the buffers at every step, and that must not synchronize.
        in_ddp_step = (
            self.training and torch.is_grad_enabled() and not is_being_captured() and ranks.world_size() > 1
        )
        if not (in_ddp_step and self._host.fitted):
            self._require_fitted()

    def _require_fitted(self, tracing: bool = False) -> None:
        if tracing:
            status = self._host.read(self, True)
        else:
            status = self._host.status if is_being_captured() else self._host.current_status(self)
        if status is not Status.FITTED:
            raise RuntimeError(f"This {type(self).__name__} {_PROBLEMS[status]}")

    def _placed(self, x: Any) -> Tensor:
        """The input on the head's device. Casting comes first, because a device may lack float64."""
        x = as_real_tensor(from_columns(x, self.in_features, collated=self._listened))
        return x if x.device == self.bulk.device else x.to(self._layout.dtype).to(self.bulk.device)

    def _checked(self, x: Any) -> Tensor:
        x = self._placed(x)
        if not is_being_captured():
            self._host.read(self)
            require_finite(torch.atleast_2d(self._layout.embeddings(x)), self._layout.dtype)
        return x

    # PyTorch's protocols.

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        """torch loads as usual, after a last hook has dealt with the head's own entries."""
        with self._register_load_state_dict_pre_hook(lambda *given: self._host.load(self, *given)):
            super()._load_from_state_dict(*arguments, **named)
        self._host.read(self)

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        """Follow `.to()` and the like, but not below float32: the score's terms cancel too much."""
        own = {id(buffer) for buffer in self._host.state(self).values()}
        was_meta = self.stamp.is_meta

        def convert(before: Tensor) -> Tensor:
            after = fn(before)
            too_coarse = id(before) in own and not (after.is_floating_point() and after.element_size() >= 4)
            return before.float().to(after.device) if too_coarse else after

        with torch.inference_mode(False):
            super()._apply(convert, recurse)
        if was_meta and not self.stamp.is_meta:  # Fresh memory may hold an old head's checksum.
            self.reset_parameters()
        self._host.read(self)
        return self

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(
            f"torch.jit.script does not support {type(self).__name__}. Use torch.export.export or "
            "torch.compile, or torch.jit.trace for a TorchScript file."
        )

    def __getstate__(self) -> dict[str, Any]:
        """Only tensors and built-in types, so that allowing the class is enough for `weights_only`."""
        state = super().__getstate__() | {"_options": tuple(self._options)}
        attachments = ("_host", "_key", "_listeners", "_listened")
        return {name: value for name, value in state.items() if name not in attachments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present_attributes(state)
        super().__setstate__(state | {"_options": Options(*state["_options"])})
        self._reset_attachments()
        buffers: Any = self._buffers
        if "layout" in buffers or "feature_multipliers" not in buffers:
            migrated = padded(in_present_format(buffers), self._host.sizes)
            self._buffers = migrated | {
                name: value for name, value in buffers.items() if name not in (*migrated, "layout")
            }
        self._host.read(self)

    def _reset_attachments(self) -> None:
        """Set what describes this object and not its copies: listeners, DDP, and what the host has read."""
        self._host = Buffers(self._sizes_of_buffers())
        self._left_out_of_ddp = False
        listening.register(self)
