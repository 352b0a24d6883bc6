"""The root class of the heads: their state, and how it follows PyTorch's protocols.

A head has no parameters. Its fit lives in buffers, which `_state/format.py` lists, and these objects manage
it:

- `_state`, a `Buffers`, writes new fits into the buffers, and caches whether they hold one. Its `read()`
  renews that answer, so it is called, without using the result, after anything else may have changed them.
  Its `state` is the dict of the buffers.
- `_solver`, a `Solver`, has the options of the fit, and computes one from samples.
- `_listener`, a `Listener`, captures the head's inputs while a callback or `fit_loader` runs a model.
- `_task()` makes a `Task`, which checks batches of the head's kind of labels.

The functions at the end hand these parts to the rest of the package. They are not methods, so that they stay
out of the public heads' interface.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn

from .._common.messages import WarningLog
from .._fit.fit import Options
from .._inputs.task import Task
from .._passes.listening import Listener
from .._settings import checked_names
from .._solver import Solver
from .._state.buffers import Buffers, at_least_float32
from .._state.format import State, Status
from .._state.migration import in_present_format, present_attributes
from .._state.weights_files import METADATA

_Self = TypeVar("_Self", bound="HeadModule")


class HeadModule(nn.Module):
    """The sizes, the options and the buffers of a head."""

    # A subclass replaces these for its own kind of labels.
    _solver_type = Solver
    _task_type = Task
    _buffers_type = Buffers

    bulk: Tensor  # a part of the fit. Every kind of head has it, so it gives the buffers' device and dtype.
    stamp: Tensor  # the checksum of the fit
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
        self._device_given = device is not None  # If not, a fit may move the head to its samples' device.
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
        if self._listener.capture:
            # This thread is capturing inputs for a fit, and a training loop may ask at every step. Reading
            # the status from the buffers needs a host synchronization. `current_status` skips that if the
            # cached status is FITTED, and the argument makes it skip that for UNFITTED too.
            return self._state.current_status(trust_unfitted=True) is Status.FITTED
        return self._state.current_status() is Status.FITTED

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
            # Some loaders bypass `load_state_dict` and write to the buffers unnoticed, but they usually end
            # with `eval()`. So read the buffers again here, and initialize any that their file lacked.
            self._state.repair()
        return super().train(mode)

    def _attach(self, options: Options, normalize: bool) -> None:
        """Make the objects that own this head's state, and which a copy of it must not share."""
        self._solver = self._solver_type(self.in_features, self.num_classes, options)
        self._state = self._buffers_type(self._buffers, self._solver.sizes, normalize, type(self).__name__)
        self._listener = Listener(self._state)
        self._warnings = WarningLog()
        self._left_out_of_ddp = False  # whether DDP was told to stop broadcasting this head's buffers

    def _task(self) -> Task:
        dtype = at_least_float32(self.bulk.dtype)
        return self._task_type(self.in_features, self.num_classes, dtype, self._class_names)

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as they are saved. Options at their defaults are left out."""
        arguments: dict[str, Any] = {
            "in_features": self.in_features,
            "out_features": self.num_classes,
            "class_names": self.class_names,
            "normalize": self.normalize,
        }
        for name, value in self._solver.options._asdict().items():
            if value != Options._field_defaults[name]:
                arguments[name] = value
        return arguments

    def _fitted_state(self) -> State:
        """A copy of the buffers in the current format. Raises unless they hold a fit."""
        self._state.read()
        self._state.require_fitted()
        return in_present_format(self._state.snapshot())

    # PyTorch's protocols.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The arguments go into the state dict's metadata, which `torch.save` keeps beside the tensors."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        module_path = prefix[:-1]  # without the final dot
        metadata = getattr(destination, "_metadata", {}).get(module_path, {})
        arguments = self._arguments()
        # A subclass's `_arguments` may add its class's name as "kind". That is left out here, so that a state
        # dict of a `SpikedQDAHead` or a `SpikedQDAHead2d` can be loaded as either.
        arguments.pop("kind", None)
        metadata[METADATA] = json.dumps(arguments)

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        """Let a temporary hook check and migrate the head's entries, and then load as torch does.

        As the last hook to be registered, it sees the entries after any of the user's hooks have run.
        """

        def load_own_entries(
            state_dict: dict[str, Any],
            prefix: str,
            metadata: dict[str, Any],
            strict: bool,
            missing_keys: list[str],
            unexpected_keys: list[str],
            errors: list[str],
        ) -> None:
            self._state.load(
                state_dict, prefix=prefix, metadata=metadata, class_names=self.class_names, errors=errors
            )

        with self._register_load_state_dict_pre_hook(load_own_entries):
            super()._load_from_state_dict(*arguments, **named)
        self._state.read()

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        """Follow `.to()` and the like, but keep the buffers in at least float32.

        A logit is a sum of terms that nearly cancel, so half precision is too coarse for them.
        """
        own_buffers = {id(buffer) for buffer in self._state.state.values()}
        was_meta = self.stamp.is_meta

        def convert(before: Tensor) -> Tensor:
            after = fn(before)
            is_precise_enough = after.is_floating_point() and after.element_size() >= 4
            if id(before) in own_buffers and not is_precise_enough:
                return before.float().to(after.device)
            return after

        with torch.inference_mode(False):
            super()._apply(convert, recurse)
        # `to_empty` leaves uninitialized memory, which could hold an old head's checksum and pass for a fit.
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
        """Pickle only tensors and built-in types, so that allowing the class is enough for `weights_only`."""
        state = super().__getstate__()
        del state["_solver"], state["_state"], state["_listener"], state["_warnings"]
        return state | {"_options": tuple(self._solver.options), "normalize": self.normalize}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present_attributes(state)  # This converts the attributes of an earlier release's pickle.
        options = Options(*state.pop("_options"))
        normalize = state.pop("normalize")
        super().__setstate__(state)
        self._attach(options, normalize)
        self._state.upgrade()  # This does the same for its buffers.
        self._state.read()


def task_of(head: HeadModule) -> Task:
    """The object that checks the head's batches, encodes their targets and computes their metrics."""
    return head._task()


def buffers_of(head: HeadModule) -> Buffers:
    return head._state


def listener_of(head: HeadModule) -> Listener:
    return head._listener


def solver_of(head: HeadModule) -> Solver:
    return head._solver


def arguments_of(head: HeadModule) -> dict[str, Any]:
    """The constructor's arguments, which `load` needs beside the tensors."""
    return head._arguments()
