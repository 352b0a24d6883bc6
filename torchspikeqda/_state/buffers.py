"""Read and write a head's buffers, which keep their shapes and addresses, as PyTorch's tools expect."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._common.precision import is_being_captured
from .format import (
    NEW_IN_FORMAT_3,
    Sizes,
    State,
    Status,
    blank_state,
    check_state,
    is_initialized,
    padded,
    shapes,
    status_of,
)
from .migration import VERSION_1_NAMES, in_present_format

_WRITING = threading.RLock()
_Result = TypeVar("_Result")


class Buffers:
    """What the host knows about one head's buffers.

    Tools fill buffers without telling the module, so whether it is fitted follows from the checksum in the
    `stamp` buffer. Reading that synchronizes, so the answer is kept for as long as it is yes and torch has
    counted no write to the checksum. Each method takes the module, because replicas share this object.
    """

    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes
        self.status = Status.UNFITTED
        self.fitted = False
        self.has_novelty = False
        self._version = 0.0
        self._read_from = (0, 0)
        self._writes = 0

    def state(self, head: Any) -> State:
        return {name: getattr(head, name) for name in shapes(self.sizes)}

    def current_status(self, head: Any, *kept: Status) -> Status:
        """No synchronization if the status was FITTED or one of `kept`, and nothing has written since."""
        address, writes = _identity(head.stamp)
        # Another tensor in the checksum's place is a replica's or a functional call's.
        if self.status not in (Status.FITTED, *kept) or (
            address == self._read_from[0] and writes != self._read_from[1]
        ):
            self.read(head)
        return self.status

    def read(self, head: Any, tracing: bool = False) -> Status:
        if (torch.compiler.is_compiling() and not tracing) or head.stamp.is_meta:
            return self.status
        scalars = [head.format_version, head.normalized, getattr(head, "novelty_margin", head.normalized)]
        try:
            with _WRITING:
                numbers = torch.cat([head.stamp, torch.stack(scalars)]).tolist()
                *checksum, self._version, normalized, margin = numbers
        except RuntimeError:  # Under vmap over several heads' buffers there is no one answer.
            return self.status
        self._version *= is_initialized(self._version, normalized, checksum)
        self.status = status_of(checksum) if self._version > 1 else Status.UNFITTED
        self.fitted = self.status is Status.FITTED
        self.has_novelty = margin > 0
        self._read_from = _identity(head.stamp)
        head.normalize = normalized > 0.5 if self.fitted else head.normalize
        return self.status

    def repair(self, head: Any) -> None:
        """Read anew, and fill in whatever a loader that goes by names has left uninitialized."""
        state = self.state(head)
        if is_being_captured() or any(
            value.is_meta for name, value in state.items() if name not in NEW_IN_FORMAT_3
        ):
            return
        self.read(head)
        if not self._version > 1:
            self.reset(head)
        elif self._version < 2.5:
            self.install(head, in_present_format(state))

    def reset(self, head: Any) -> None:
        self.install(head, blank_state(self.sizes, head.normalize, head.stamp.dtype, head.stamp.device))

    def install(
        self, head: Any, state: State, device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        """Write every buffer in one step, so that an interruption leaves a whole head."""
        old = self.state(head)
        device = device or head.stamp.device
        dtype = at_least_float32(dtype or head.stamp.dtype)
        with torch.inference_mode(False), torch.no_grad():
            state = padded(state, self.sizes)
            # Casting comes first, because a device may lack float64.
            new = {name: state[name].to(dtype).to(device) for name in old}
            with _WRITING:
                self._writes += 1
                try:
                    if all(_can_take(old[name], new[name]) for name in old):
                        torch._foreach_copy_(list(old.values()), list(new.values()))
                    else:
                        head._buffers.update(
                            {name: v.clone(memory_format=torch.contiguous_format) for name, v in new.items()}
                        )
                    self.read(head)
                finally:
                    self._writes += 1

    def consistently(self, compute: Callable[[], _Result]) -> _Result:
        """Compute from one whole fit. If another thread wrote meanwhile, compute again while none can."""
        if is_being_captured():
            return compute()
        if (before := self._writes) % 2 == 0:
            result = compute()
            if self._writes == before:
                return result
        with _WRITING:
            return compute()

    def load(
        self, head: Any, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *lists: Any
    ) -> None:
        """Take the head's entries all or none, in any format and rank, and leave torch nothing to change."""
        names = {*shapes(Sizes(0, 0)), *VERSION_1_NAMES}
        errors = lists[-1]
        state = {name: state_dict[prefix + name] for name in names if prefix + name in state_dict}
        assign = metadata.get("assign_to_params_buffers")
        if not state or (assign and len(state) == 1):  # Some loaders assign one tensor at a time.
            return
        try:
            state = in_present_format(state)
            check_state(state, self.sizes)
        except ValueError as error:
            errors.append(str(error))
        else:
            self.install(head, state, *((state["bulk"].device, state["bulk"].dtype) if assign else ()))
            if not state["normalized"].is_meta:
                head.normalize = bool(state["normalized"] > 0.5)
        state_dict.pop(prefix + "layout", None)
        state_dict.update({prefix + name: value for name, value in self.state(head).items()})


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.float64 else torch.float32


def _can_take(buffer: Tensor, values: Tensor) -> bool:
    alike = (buffer.shape, buffer.dtype, buffer.device) == (values.shape, values.dtype, values.device)
    return alike and not buffer.is_inference()


def _identity(tensor: Tensor) -> tuple[int, int]:
    return id(tensor), 0 if tensor.is_inference() else tensor._version
