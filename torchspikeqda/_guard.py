"""Decide whether a head may predict, without making the host wait for a fitted one."""

import torch

from ._buffers import FixedBuffers
from ._data.ranks import world_size
from ._data.tap import Tap
from ._math.precision import is_being_captured
from ._state import Status, is_usable

_PROBLEMS = {
    Status.UNFITTED: (
        "This SpikedQDAHead is not fitted. Call head.fit(embeddings, labels) or "
        "head.fit_loader(loader, model), train with the RefitHead callback, or load a fitted state."
    ),
    Status.AVERAGED: (
        "This SpikedQDAHead's buffers are an average of different fits, which is no fit. Refit it on the "
        "averaged weights with head.fit_loader(loader, model), or train with RefitHead(dataloader=...)."
    ),
}


class GuardedBuffers(FixedBuffers):
    _tap: Tap

    @property
    def is_fitted(self) -> bool:
        """False also for an average of different fits."""
        return self._current_status() is Status.FITTED

    def _current_status(self) -> Status:
        """A head that waits for a callback is called at every step, and need not ask each time."""
        return self._status(Status.UNFITTED) if self._tap.awaiting_fit else self._status()

    def _require_usable(self) -> None:
        """An unfitted head may run while its inputs are recorded, and while a callback is about to fit it."""
        if self._tap.calls is not None or self.stamp.is_meta:
            return
        # DDP writes to the buffers at every step, and that must not make the host wait.
        in_ddp_step = (
            self.training and torch.is_grad_enabled() and not is_being_captured() and world_size() > 1
        )
        if in_ddp_step and self._reading.status is Status.FITTED:
            return
        self._require_fitted(or_unfitted=self._tap.awaiting_fit)

    def _require_fitted(self, or_unfitted: bool = False) -> None:
        if torch.compiler.is_dynamo_compiling() and not self.stamp.is_meta:
            # The graph outlives this fit, so it asks the buffers, on their device.
            message = f"{_PROBLEMS[Status.UNFITTED]} An average of different fits also needs a refit."
            torch._assert_async(is_usable(self.stamp, or_unfitted), message)
            return
        status = self._reading.status if is_being_captured() else self._current_status()
        if not (status is Status.FITTED or (or_unfitted and status is Status.UNFITTED)):
            raise RuntimeError(_PROBLEMS[status])
