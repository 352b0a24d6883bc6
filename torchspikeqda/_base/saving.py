"""Write a head to its own file, and load one from any file that holds it.

`files.read` finds and checks a saved head. The result has its `kind`, which is the name of its class, its
tensors as `state`, the `sizes` that decide their shapes, and the constructor's `arguments`. `load` constructs
an unfitted head from those, and then installs the tensors in its buffers.

The base class `HeadModule` provides `_state`, which manages the buffers, and `_solver`, which has the options
of the fit and the head's own `sizes`. Its `_fitted_state()` copies the buffers, and raises if they hold no
fit.
"""

import json
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import torch

from .._inputs.task import MaskTask
from .._state import files
from .._state.weights_files import METADATA
from .module import HeadModule

_Self = TypeVar("_Self", bound="SavingMixin")
# The logit of class k includes sum_j c_kj (u_kj . x - b_kj)^2, over some vectors u_kj that are called the
# class's directions. The constructor's `rank` decides how many a head has room for. With `rank=None`, that is
# at most this many per class.
_MAX_DEFAULT_DIRECTIONS = 32


class SavingMixin(HeadModule):
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, the class names and the constructor's arguments to one safetensors file, atomically.

        Args:
            path: The file's name, by convention ending in ".safetensors".

        Raises:
            RuntimeError: If the head is not fitted.
            OSError: If the file cannot be written. An earlier file of that name is then unchanged.
        """
        files.write(path, self._fitted_state(), {METADATA: json.dumps(self._arguments())})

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
        # A subclass can also open its parent's files, as `SpikedQDAHead2d` does those of `SpikedQDAHead`.
        if saved.kind not in [kind.__name__ for kind in cls.__mro__]:
            raise ValueError(f"This is a {saved.kind}. Open it with {saved.kind}.load.")
        try:
            head = cls._unfitted_like(saved)
        except TypeError as error:
            raise ValueError(f"The file's metadata does not describe a {cls.__name__}: {error}") from error
        return head._install_saved(saved, device)

    @classmethod
    def _unfitted_like(cls: type[_Self], saved: files.SavedHead) -> _Self:
        """An unfitted head on the meta device, with the saved head's arguments."""
        sizes = saved.sizes
        dtype = saved.state["bulk"].dtype  # Every kind of head has this buffer.
        # Only the head for segmentation masks, `SpikedQDAHead2d`, takes the argument `ignore_index`.
        if cls._task_type is not MaskTask:
            saved.arguments.pop("ignore_index", None)
        return cls(sizes.features, sizes.classes, **saved.arguments, device="meta", dtype=dtype)

    def _install_saved(self: _Self, saved: files.SavedHead, device: Any) -> _Self:
        """Install a saved fit in this new head, as the last step of `load`."""
        # Installing pads the tensors with zeros to this head's sizes, which follow from the `rank` in the
        # file's metadata. With a false rank, that could take far more memory than the file does. So refuse a
        # head with room for more directions than both the saved tensors and any default head have.
        if self._solver.sizes.directions > max(saved.sizes.directions, _MAX_DEFAULT_DIRECTIONS):
            raise ValueError(
                "The file's metadata gives another rank than its tensors have. Save the head again."
            )
        self._state.install(saved.state, torch.device("cpu" if device is None else device))
        self._device_given = device is not None  # If not, a refit may move the head to its samples' device.
        return self.eval()
