"""A module of buffers that keep their shapes and addresses, as PyTorch's tools expect."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ._migration import VERSION_1_NAMES, in_present_format
from ._state import Sizes, State, Status, blank_state, padded, shapes, state_problem, status_of

_Self = TypeVar("_Self", bound="FixedBuffers")


class _Reading(NamedTuple):
    """What the host last read from the buffers, and from which writing of which stamp."""

    status: Status
    ranks_novelty: bool
    stamp: int
    writes: int


class FixedBuffers(nn.Module):
    """Holds a head's state.

    Tools fill buffers without telling the module, so whether it is fitted follows from the `stamp` buffer.
    Reading it makes the host wait, so the answer is kept for as long as it is yes and torch has counted no
    write to the stamp.
    """

    stamp: Tensor
    normalized: Tensor
    novelty_margin: Tensor
    normalize: bool

    def __init__(
        self, sizes: Sizes, normalize: bool, dtype: torch.dtype, device: torch.device | str | int | None
    ) -> None:
        super().__init__()
        self._sizes, self.normalize = tuple(sizes), normalize
        with torch.inference_mode(False):
            for name, value in blank_state(sizes, normalize, _at_least_float32(dtype), device).items():
                self.register_buffer(name, value)
        self._reading = _Reading(Status.UNFITTED, False, 0, 0)

    def reset_parameters(self) -> None:
        """Forget the fit. Tools that build a model on the meta device call this after `to_empty`."""
        self._install(blank_state(Sizes(*self._sizes), self.normalize, self.stamp.dtype, self.stamp.device))

    def train(self: _Self, mode: bool = True) -> _Self:
        if not mode:
            self._read()  # A write through `.data` is not counted.
        return super().train(mode)

    def _state(self) -> State:
        return {name: getattr(self, name) for name in shapes(Sizes(*self._sizes))}

    def _status(self, *kept: Status) -> Status:
        """This costs no wait if the status was FITTED or one of `kept`, and nothing has written since."""
        status, _, stamp, writes = self._reading
        # Another tensor in the stamp's place is a replica's or a functional call's.
        if status not in (Status.FITTED, *kept) or (
            stamp == id(self.stamp) and writes != _writes(self.stamp)
        ):
            self._read()
        return self._reading.status

    def _read(self) -> Status:
        if not torch.compiler.is_compiling() and not self.stamp.is_meta:
            try:
                *stamp, normalized, margin = torch.cat(
                    [self.stamp, self.normalized[None], self.novelty_margin[None]]
                ).tolist()
            except RuntimeError:  # Under vmap over several heads' buffers there is no one answer.
                return self._reading.status
            status = status_of(stamp)
            self._reading = _Reading(status, margin > 0, id(self.stamp), _writes(self.stamp))
            self.normalize = normalized > 0.5 if status is Status.FITTED else self.normalize
        return self._reading.status

    def _install(
        self, state: State, device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        """Write every buffer in one step, so that an interruption leaves a whole head."""
        old = self._state()
        device, dtype = device or self.stamp.device, _at_least_float32(dtype or self.stamp.dtype)
        with torch.inference_mode(False), torch.no_grad():
            state = padded(state, Sizes(*self._sizes))
            # Casting comes first, because a device may lack float64.
            new = {name: state[name].to(dtype).to(device) for name in old}
            if all(_can_take(old[name], new[name]) for name in old):
                torch._foreach_copy_(list(old.values()), list(new.values()))
            else:
                copies = {
                    name: value.clone(memory_format=torch.contiguous_format) for name, value in new.items()
                }
                self._buffers.update(copies)
        self._read()

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        """torch loads as usual, after a last hook has dealt with the head's own entries."""
        with self._register_load_state_dict_pre_hook(self._load_own_entries):
            super()._load_from_state_dict(*arguments, **named)
        self._read()

    def _load_own_entries(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *lists: Any
    ) -> None:
        """Take them all or none, in any format and at any rank, and leave torch nothing to change."""
        names, errors = {*self._state(), *VERSION_1_NAMES}, lists[-1]
        state = {name: state_dict[prefix + name] for name in names if prefix + name in state_dict}
        assign = metadata.get("assign_to_params_buffers")
        if not state or (assign and len(state) == 1):  # Some loaders assign one tensor at a time.
            return
        try:
            state = in_present_format(state)
            if problem := state_problem(state, *self._sizes[:2]):
                raise ValueError(problem)
        except ValueError as error:
            errors.append(str(error))
        else:
            self._install(state, *((state["bulk"].device, state["bulk"].dtype) if assign else ()))
            if not state["normalized"].is_meta:
                self.normalize = bool(state["normalized"] > 0.5)
        state_dict.pop(prefix + "layout", None)
        state_dict.update({prefix + name: value for name, value in self._state().items()})

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        """Follow `.to()` and its kin, but not below float32: the score's terms cancel too much."""
        own, was_meta = {id(buffer) for buffer in self._state().values()}, self.stamp.is_meta

        def convert(before: Tensor) -> Tensor:
            after = fn(before)
            too_coarse = id(before) in own and not (after.is_floating_point() and after.element_size() >= 4)
            return before.float().to(after.device) if too_coarse else after

        with torch.inference_mode(False):
            super()._apply(convert, recurse)
        if was_meta and not self.stamp.is_meta:  # Fresh memory may hold an old head's stamp.
            self.reset_parameters()
        self._read()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Only tensors and built-in types, so that allowing the class is enough for `weights_only`."""
        return {name: value for name, value in super().__getstate__().items() if name != "_reading"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._reading = _Reading(Status.UNFITTED, False, 0, 0)
        buffers: Any = self._buffers
        migrated = in_present_format(buffers)
        if buffers.pop("layout", None) is not None:
            others = {name: value for name, value in buffers.items() if name not in migrated}
            self._buffers = padded(migrated, Sizes(*self._sizes)) | others
        self._read()


def _at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.float64 else torch.float32


def _can_take(buffer: Tensor, values: Tensor) -> bool:
    alike = (buffer.shape, buffer.dtype, buffer.device) == (values.shape, values.dtype, values.device)
    return alike and not buffer.is_inference()


def _writes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
