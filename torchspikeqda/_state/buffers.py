"""Read and write a head's buffers, which keep their shapes and addresses, as PyTorch's tools expect."""

import json
import threading
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._common.precision import is_being_captured
from .._inputs.labels import order_by_name
from . import anomaly_format
from .format import (
    NEW_IN_FORMAT_3,
    Sizes,
    State,
    Status,
    blank_state,
    check_state,
    holds_a_fit,
    is_initialized,
    padded,
    reordered,
    require_tensors,
    shapes,
)
from .migration import SAVED_NAMES, in_present_format, upgrade_in_place
from .weights_files import METADATA

_WRITING = threading.RLock()
_Result = TypeVar("_Result")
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


class Buffers:
    """Owns one head's buffers, and caches their status on the host.

    Other tools can write to buffers without telling the module. So whether the head is fitted is read from
    the checksum in the `stamp` buffer. Reading it needs a host synchronization, so a positive answer is
    cached until torch's version counter shows a write to the checksum.
    """

    _saved_names: Collection[str] = SAVED_NAMES

    def __init__(self, tensors: dict[str, Any], sizes: Sizes, normalize: bool, head_name: str) -> None:
        self.sizes = sizes
        self.normalize = normalize  # A loaded fit replaces this with its own setting.
        self.status = Status.UNFITTED
        self.fitted = False
        self.has_novelty = False
        self._tensors = tensors  # the module's own dict
        self._head_name = head_name
        self._version = 0.0
        self._read_from = (0, 0)  # the checksum's identity and its count of writes
        self._writes = 0  # odd while one is under way

    @property
    def state(self) -> State:
        return {name: self._tensors[name] for name in shapes(self.sizes)}

    @property
    def checksum(self) -> Tensor:
        return self._tensors["stamp"]

    def blank(self, dtype: torch.dtype, device: torch.device | str | int | None) -> State:
        """The buffers of an unfitted head."""
        return blank_state(self.sizes, self.normalize, dtype, device)

    def upgrade(self) -> None:
        """Bring the buffers of an unpickled head to the present format."""
        upgrade_in_place(self._tensors, self.sizes)

    def snapshot(self) -> State:
        """A copy of the buffers, all from the same fit even if another thread is writing."""
        return self.consistently(lambda: {name: value.clone() for name, value in self.state.items()})

    def current_status(self, *kept: Status) -> Status:
        """The status. It is cached if it was FITTED or one of `kept`, and nothing has been written since."""
        address, writes = _identity(self.checksum)
        read_address, read_writes = self._read_from
        # A different tensor in the checksum's place comes from `torch.func.functional_call`, and is no write.
        was_written = address == read_address and writes != read_writes
        if was_written or self.status not in (Status.FITTED, *kept):
            self.read()
        return self.status

    def read(self, tracing: bool = False) -> Status:
        """Read the status anew, however the buffers were written."""
        if (torch.compiler.is_compiling() and not tracing) or self.checksum.is_meta:
            return self.status
        tensors = self._tensors
        signs = self.checksum
        margin = tensors.get("novelty_margin", signs[0])
        try:
            with _WRITING:
                scalars = [tensors["format_version"], tensors["normalized"], signs.abs().max(), margin]
                version, normalized, largest, margin, is_whole = torch.stack(
                    [*scalars, holds_a_fit(signs)]
                ).tolist()
        except RuntimeError:  # Under vmap over several heads' buffers there is no one answer.
            return self.status
        self._version = version if is_initialized(version, normalized, largest) else 0
        self.status = Status.UNFITTED
        if self._version and largest:
            self.status = Status.FITTED if is_whole else Status.AVERAGED
        self.fitted = self.status is Status.FITTED
        self.has_novelty = margin > 0
        self._read_from = _identity(signs)
        if self.fitted:
            self.normalize = normalized > 0.5
        return self.status

    def require_fitted(self) -> None:
        status = self.status if is_being_captured() else self.current_status()
        if status is not Status.FITTED:
            raise RuntimeError(f"This {self._head_name} {_PROBLEMS[status]}")

    def repair(self) -> None:
        """Read the status anew, and initialize any buffers that loading by name has skipped."""
        state = self.state
        if is_being_captured() or any(state[name].is_meta for name in state.keys() - NEW_IN_FORMAT_3):
            return
        self.read()
        if not self._version:
            self.reset()
        elif self._version < 2.5:
            self.install(in_present_format(state))

    def set_normalize(self, normalize: bool) -> None:
        self.normalize = normalize
        self._tensors["normalized"].fill_(normalize)

    def reset(self) -> None:
        self.install(self.blank(self.checksum.dtype, self.checksum.device))

    def install(
        self, state: State, device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        """Write every buffer in one step, so that an interruption leaves a whole head."""
        old = self.state
        device = device or self.checksum.device
        dtype = at_least_float32(dtype or self.checksum.dtype)
        with torch.inference_mode(False), torch.no_grad():
            state = self._padded(state)
            # Casting comes first, because a device may lack float64.
            new = {name: state[name].to(dtype).to(device) for name in old}
            with _WRITING:
                self._writes += 1
                try:
                    if all(map(_can_take, old.values(), new.values())):
                        torch._foreach_copy_(list(old.values()), list(new.values()))
                    else:
                        copy = partial(Tensor.clone, memory_format=torch.contiguous_format)
                        self._tensors.update({name: copy(value) for name, value in new.items()})
                    if device.type != "meta":
                        self.normalize = bool(new["normalized"] > 0.5)
                    self.read()
                finally:
                    self._writes += 1

    def consistently(self, compute: Callable[[], _Result]) -> _Result:
        """Run `compute` on one consistent fit. If another thread wrote meanwhile, rerun it under the lock."""
        if is_being_captured():
            return compute()
        before = self._writes
        if before % 2 == 0:
            result = compute()
            if self._writes == before:
                return result
        with _WRITING:
            return compute()

    def load(
        self,
        names: Sequence[str] | None,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        *lists: Any,
    ) -> None:
        """Load all of the head's entries or none, from any format and rank.

        The state dict then gets the head's own buffers, so that torch's loading changes nothing more. Saved
        classes are matched with the head's `names`, if both have names. The other arguments are those of a
        pre-hook of `load_state_dict`, whose last list collects the errors.
        """
        state = {name: state_dict[prefix + name] for name in self._saved_names if prefix + name in state_dict}
        assign = metadata.get("assign_to_params_buffers")
        if not state or (assign and len(state) == 1):  # Some loaders assign one tensor at a time.
            return
        try:
            require_tensors(state)
            state = self._checked(state)
            saved_names = json.loads(metadata.get(METADATA, "{}")).get("class_names")
            if names and saved_names:
                state = reordered(state, order_by_name(saved_names, names, "The saved classes"))
        except ValueError as error:
            lists[-1].append(str(error))
        else:
            like = state["bulk"] if assign else self.checksum
            self.install(state, like.device, like.dtype)

        state_dict.pop(prefix + "layout", None)
        state_dict.update({prefix + name: value for name, value in self.state.items()})

    def _padded(self, state: State) -> State:
        return padded(state, self.sizes)

    def _checked(self, state: State) -> State:
        """A saved state in the present format. Raises ValueError unless these buffers can take it."""
        state = in_present_format(state)
        check_state(state, self.sizes)
        return state


class AnomalyBuffers(Buffers):
    """The buffers of an anomaly head, whose shapes follow from the number of features alone."""

    _saved_names = anomaly_format.NAMES

    @property
    def state(self) -> State:
        return {name: self._tensors[name] for name in anomaly_format.NAMES}

    def blank(self, dtype: torch.dtype, device: torch.device | str | int | None) -> State:
        return anomaly_format.blank_state(self.sizes.features, self.normalize, dtype, device)

    def upgrade(self) -> None:
        """There is no earlier format."""

    def _padded(self, state: State) -> State:
        return state

    def _checked(self, state: State) -> State:
        anomaly_format.check_state(state, self.sizes.features)
        return state


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.float64 else torch.float32


def _can_take(buffer: Tensor, values: Tensor) -> bool:
    alike = (buffer.shape, buffer.dtype, buffer.device) == (values.shape, values.dtype, values.device)
    return alike and not buffer.is_inference()


def _identity(tensor: Tensor) -> tuple[int, int]:
    return id(tensor), 0 if tensor.is_inference() else tensor._version
