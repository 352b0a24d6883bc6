"""Read and write a head's buffers. Each head has one `Buffers` object, which has three jobs.

1. It knows the status: whether the buffers are unfitted, hold a fit, or are an average of different fits, as
   weight averaging leaves them. Other tools can write to buffers without telling the module, so the status is
   read from the buffers themselves, above all from the checksum in the buffer `stamp`. Its entries are +1 and
   -1 for a fit, zeros without one, and partly in between for an average. Reading them needs a host
   synchronization, so the status FITTED is cached until torch's version counter shows a write to `stamp`.
2. It installs a new state, which is a dict with a value for every buffer. The buffers keep their shapes and
   addresses where they can, as PyTorch's tools expect. Other threads may compute logits meanwhile, and
   `consistently` makes sure that they never use a mixture of two fits.
3. It loads the head's entries of a state dict, from any saved format.

Saved heads have a format version, which at present is 3. Format 3 added the buffers that `NEW_IN_FORMAT_3`
names, so a file of format 2 lacks them. A head's `Sizes` decide its buffers' shapes. They include its
*capacity*, the number of terms of a fit that the buffers have room for. A smaller fit is padded with zeros.

`is_being_captured()` tells whether a compiler or an exporter is recording the operations into a graph.
"""

import json
import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._common.precision import is_being_captured
from .._common.version import FORMAT_VERSION, is_older_format
from .._inputs.labels import order_by_name
from . import anomaly_format
from .checks import check_state, require_dense_tensors
from .checksum import holds_a_fit
from .format import NEW_IN_FORMAT_3, Sizes, State, Status, blank_state, shapes
from .migration import SAVED_NAMES, in_present_format, upgrade_in_place
from .rearranging import padded, reordered
from .weights_files import METADATA

_WRITE_LOCK = threading.RLock()  # for all heads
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
    """The buffers of a classifier head."""

    _saved_names: Collection[str] = SAVED_NAMES  # the entries that `load` looks for

    def __init__(self, tensors: dict[str, Any], sizes: Sizes, normalize: bool, head_name: str) -> None:
        self.sizes = sizes
        # Whether embeddings are scaled to length one. A loaded fit replaces this with its own setting.
        self.normalize = normalize
        self._tensors = tensors  # the module's own dict of buffers, not a copy
        self._head_name = head_name
        self._writes = 0  # goes up before and after each `install`, so it is odd during one

        # What `read` last found.
        self.status = Status.UNFITTED
        self.fitted = False
        # Whether the fit can score how unfamiliar a sample is. It is meaningful only for single-label heads.
        self.has_novelty = False
        self._version = 0.0  # of the format, or 0 for uninitialized memory
        self._read_from = (0, 0)  # the checksum's `_id_and_write_count`

    @property
    def state(self) -> State:
        """The buffers themselves, without any that a subclass of the head has added."""
        return {name: self._tensors[name] for name in shapes(self.sizes)}

    @property
    def checksum(self) -> Tensor:
        return self._tensors["stamp"]

    # The status.

    def require_fitted(self) -> None:
        # A compiler or an exporter must not read the buffers, so it gets the cached status.
        status = self.status if is_being_captured() else self.current_status()
        if status is not Status.FITTED:
            raise RuntimeError(f"This {self._head_name} {_PROBLEMS[status]}")

    def current_status(self, trust_unfitted: bool = False) -> Status:
        """The status, read from the buffers only if the cached one cannot be trusted.

        A cached FITTED is trusted unless the checksum has been written since. With `trust_unfitted`, so is a
        cached UNFITTED.
        """
        tensor_id, write_count = _id_and_write_count(self.checksum)
        last_id, last_write_count = self._read_from
        # A different tensor in the checksum's place comes from `torch.func.functional_call`, and is no write.
        was_written = tensor_id == last_id and write_count != last_write_count
        is_trusted = self.status is Status.FITTED or (trust_unfitted and self.status is Status.UNFITTED)
        if was_written or not is_trusted:
            self.read()
        return self.status

    def read(self, tracing: bool = False) -> Status:
        """Read the status from the buffers, in one host synchronization, and cache it.

        A compiled graph cannot read values into Python. So while `torch.compile` traces, this normally reads
        nothing and returns the cached status. It does the same on the meta device, which has no values.

        With `tracing=True`, the caller says that it is a part of the tracing itself: the compiler runs it
        once as plain Python, and does not put it into the graph. Reading is then safe, and is not skipped.
        """
        if (torch.compiler.is_compiling() and not tracing) or self.checksum.is_meta:
            return self.status
        tensors = self._tensors
        checksum = self.checksum
        # The buffer `novelty_margin` is positive if the fit has a novelty score, and 0 otherwise. Multi-label
        # and anomaly heads lack it, so an arbitrary scalar fills its place below. Their `has_novelty` is then
        # arbitrary too, but nothing reads it.
        margin_tensor = tensors.get("novelty_margin", checksum[0])
        try:
            with _WRITE_LOCK:
                scalars = [
                    tensors["format_version"],
                    tensors["normalized"],
                    checksum.abs().max(),
                    margin_tensor,
                    holds_a_fit(checksum),
                ]
                version, normalized, checksum_size, margin, is_single_fit = torch.stack(scalars).tolist()
        except RuntimeError:  # Under vmap over several heads' buffers there is no one answer.
            return self.status

        is_initialized = _are_plausible(version, normalized, checksum_size)
        self._version = version if is_initialized else 0
        if not is_initialized or checksum_size == 0:
            self.status = Status.UNFITTED
        elif is_single_fit:
            self.status = Status.FITTED
        else:
            self.status = Status.AVERAGED
        self.fitted = self.status is Status.FITTED
        self.has_novelty = margin > 0
        self._read_from = _id_and_write_count(checksum)
        if self.fitted:
            self.normalize = normalized > 0.5
        return self.status

    # Writing, and reading while another thread may write.

    def install(
        self, state: State, device: torch.device | None = None, dtype: torch.dtype | None = None
    ) -> None:
        """Write every buffer in one step, so that an interruption leaves a whole head.

        By default the buffers keep their device and dtype.
        """
        old = self.state
        device = device or self.checksum.device
        dtype = at_least_float32(dtype or self.checksum.dtype)
        with torch.inference_mode(False), torch.no_grad():
            state = self._padded(state)
            # Casting comes first, because a device may lack float64.
            new = {name: state[name].to(dtype).to(device) for name in old}
            with _WRITE_LOCK:
                self._writes += 1
                try:
                    self._overwrite(old, new)
                    if device.type != "meta":
                        self.normalize = bool(new["normalized"] > 0.5)
                    self.read()
                finally:
                    self._writes += 1

    def _overwrite(self, old: State, new: State) -> None:
        """Copy into the buffers in place if all of them allow it, and otherwise replace them all."""
        if all(_can_copy_into(old[name], new[name]) for name in old):
            torch._foreach_copy_(list(old.values()), list(new.values()))
        else:
            copies = {name: value.clone(memory_format=torch.contiguous_format) for name, value in new.items()}
            self._tensors.update(copies)

    def consistently(self, compute: Callable[[], _Result]) -> _Result:
        """Run `compute` on one consistent fit. If another thread wrote meanwhile, rerun it under the lock."""
        if is_being_captured():
            return compute()
        writes_before = self._writes
        is_being_written = writes_before % 2 == 1
        if not is_being_written:
            result = compute()
            if self._writes == writes_before:
                return result
        with _WRITE_LOCK:
            return compute()

    def snapshot(self) -> State:
        """A copy of the buffers, all from the same fit even if another thread is writing."""
        return self.consistently(lambda: {name: value.clone() for name, value in self.state.items()})

    def blank(self, dtype: torch.dtype, device: torch.device | str | int | None) -> State:
        """The state of an unfitted head."""
        return blank_state(self.sizes, self.normalize, dtype, device)

    def reset(self) -> None:
        self.install(self.blank(self.checksum.dtype, self.checksum.device))

    def set_normalize(self, normalize: bool) -> None:
        self.normalize = normalize
        self._tensors["normalized"].fill_(normalize)

    # Loading.

    def load(
        self,
        state_dict: dict[str, Any],
        *,
        prefix: str,
        metadata: dict[str, Any],
        class_names: Sequence[str] | None,
        errors: list[str],
    ) -> None:
        """Install all of the head's entries of a state dict or none, whatever their format and capacity.

        This runs just before torch's own loading, which supplies the `prefix` of the head's keys, its part of
        the `metadata`, and the list of `errors` to append to. The saved classes are put in the order of the
        head's `class_names`, if both have names.
        """
        saved = {name: state_dict[prefix + name] for name in self._saved_names if prefix + name in state_dict}
        assign = metadata.get("assign_to_params_buffers")  # as in `load_state_dict(assign=True)`
        # Some loaders assign one tensor per call. That is no whole state to check, so it is left to torch.
        if not saved or (assign and len(saved) == 1):
            return
        try:
            require_dense_tensors(saved)
            state = self._checked(saved)
            saved_class_names = json.loads(metadata.get(METADATA, "{}")).get("class_names")
            if class_names and saved_class_names:
                state = reordered(state, order_by_name(saved_class_names, class_names, "The saved classes"))
        except ValueError as error:
            errors.append(str(error))
        else:
            # With `assign`, the head takes the saved tensors' device and dtype. Any of them would show those,
            # and "bulk" is a name that every kind of head has.
            like = state["bulk"] if assign else self.checksum
            self.install(state, like.device, like.dtype)

        # Put the head's own buffers into the state dict, so that torch's loading changes nothing more.
        state_dict.pop(prefix + "layout", None)  # Only format 1 has this entry.
        state_dict.update({prefix + name: value for name, value in self.state.items()})

    def repair(self) -> None:
        """Finish a load that did not go through `load`. The head calls this from `eval()`.

        Some loaders, such as transformers' `from_pretrained`, set each buffer directly by its name, and then
        call `eval()`. A buffer that their file lacks is left as uninitialized memory or on the meta device.
        If the file had no head at all, the head is reset to unfitted here. If it had one of format 2, the
        buffers that are new in format 3 get their default values.
        """
        state = self.state
        # If a buffer is still on the meta device, the head has not been loaded yet, and it is too early to
        # repair it. The buffers in `NEW_IN_FORMAT_3` are left out of that test, because they remain on the
        # meta device even after a complete file of format 2 has been loaded.
        if is_being_captured() or any(state[name].is_meta for name in state.keys() - NEW_IN_FORMAT_3):
            return
        self.read()
        if not self._version:  # The checkpoint had no head at all.
            self.reset()
        elif is_older_format(self._version, than=3):
            self.install(in_present_format(state))

    def upgrade(self) -> None:
        """Bring the buffers of an unpickled head to the present format."""
        upgrade_in_place(self._tensors, self.sizes)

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


def _id_and_write_count(tensor: Tensor) -> tuple[int, int]:
    """The tensor's id and torch's count of its in-place writes. Inference tensors have no count, so get 0."""
    write_count = 0 if tensor.is_inference() else tensor._version
    return id(tensor), write_count


def _are_plausible(version: float, normalized: float, checksum_size: float) -> bool:
    """False for the uninitialized memory that some loaders leave where a checkpoint lacks the head.

    In a real head, the version is from 2 to the present one, and the flag `normalized` and the checksum's
    largest magnitude are from 0 to 1. Weight averaging may add rounding errors, so the bounds allow for 0.1.
    """
    return 1.9 < version < FORMAT_VERSION + 0.1 and 0 <= normalized < 1.1 and checksum_size < 1.1


def _can_copy_into(buffer: Tensor, values: Tensor) -> bool:
    alike = (buffer.shape, buffer.dtype, buffer.device) == (values.shape, values.dtype, values.device)
    return alike and not buffer.is_inference()
