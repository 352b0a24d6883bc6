"""Keep a callback's head fitted on whatever weights are validated, tested, saved or left at the end."""

from contextlib import nullcontext
from typing import Any

from .._head import read_status, restore, snapshot
from .._state import State, Status
from .escorts import escort
from .schedule import ScheduledRefit
from .weights import averager_in, fingerprint, holding, weights_in

_KEPT_FITS = 2  # for the weights in training, and for their average


class MatchedRefit(ScheduledRefit):
    """Other callbacks swap weights in and out, and average the head's buffers with them.

    So each fit is kept under a fingerprint of its weights. Just before the weights are used, the fit that
    belongs to them is put back, or made by a clean pass. Without a clean pass the latest fit is put back.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._fits: dict[int, tuple[State, dict[str, float]]] = {}
        self._evaluating = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        escort(trainer, self)

    def begin_fit(self, trainer: Any, pl_module: Any) -> None:
        self._fits, self._evaluating = {}, False
        self._due = self._stale = False
        if read_status(self.head) is Status.AVERAGED:
            self.head.reset_parameters()
        elif self.head.is_fitted and not self._has_clean_pass:
            self._remember(trainer, pl_module)

    def begin_evaluation(self, trainer: Any, pl_module: Any) -> None:
        """Outside training, the head is taken to belong to the weights that it comes with."""
        self._fits, self._evaluating = {}, False
        if hasattr(self, "head") and read_status(self.head) is Status.FITTED:
            self._remember(trainer, pl_module)

    def before_evaluation_batch(self, trainer: Any, pl_module: Any) -> None:
        if not self._evaluating:
            self._evaluating = True
            self.match_weights(trainer, pl_module, with_metrics=True)

    def after_evaluation(self, trainer: Any, pl_module: Any) -> None:
        self._evaluating = False
        self.match_weights(trainer, pl_module)

    def finish_training(self, trainer: Any, pl_module: Any) -> None:
        self._due = self._due or self._stale
        self._refresh(trainer, pl_module, whole_epoch=True)
        self.match_weights(trainer, pl_module, with_metrics=True)

    def match_weights(self, trainer: Any, pl_module: Any, with_metrics: bool = False) -> None:
        """The logged numbers follow only `with_metrics`: they describe the weights that were validated."""
        training = trainer.state.fn == "fit"
        if trainer.sanity_checking or not (training or self._fits):
            return
        if not self._has_clean_pass:
            if self._fits and (self._is_disturbed(trainer) or not self.head.is_fitted):
                restore(self.head, self._fits[0][0])
            return
        if training and not (self._is_due(trainer) or self._is_disturbed(trainer)):
            return
        key, metrics = self._key(trainer, pl_module), self._metrics
        if key in self._fits:
            self._fits[key] = state, self._metrics = self._fits.pop(key)
            restore(self.head, state)
        elif self._refit(trainer, pl_module, whole_epoch=True):
            self._remember(trainer, pl_module)
        self._metrics = self._metrics if with_metrics else metrics

    def match_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self, "head") or trainer.interrupted:  # After an error, other ranks may be gone.
            return
        saved = weights_in(pl_module, checkpoint["state_dict"])
        differ = fingerprint(saved) != fingerprint(weights_in(pl_module))
        if trainer.state.fn != "fit" or trainer.state.finished:
            if not differ and averager_in(trainer) is not None:
                self._write(pl_module, checkpoint)
            return
        self.match_weights(trainer, pl_module)
        differ = trainer.strategy.broadcast(differ) and self._has_clean_pass
        with holding(pl_module, saved) if differ else nullcontext():
            if differ:
                self._match_any(trainer, pl_module)
            self._write(pl_module, checkpoint)
        if differ:
            self._match_any(trainer, pl_module)

    def _match_any(self, trainer: Any, pl_module: Any) -> None:
        """`match_weights` whatever the schedule says."""
        due, self._due = self._due, True
        try:
            self.match_weights(trainer, pl_module)
        finally:
            self._due = due

    def _is_disturbed(self, trainer: Any) -> bool:
        """Whether another callback may have written to the head or swapped the weights."""
        averaged = read_status(self.head) is Status.AVERAGED
        return averaged or (averager_in(trainer) is not None and trainer.global_step > 0)

    def _key(self, trainer: Any, pl_module: Any) -> int:
        """Rank 0's, whose weights are the ones saved. The others' can differ in their running statistics."""
        return trainer.strategy.broadcast(fingerprint(weights_in(pl_module))) if self._has_clean_pass else 0

    def _remember(self, trainer: Any, pl_module: Any) -> None:
        key = self._key(trainer, pl_module)
        self._fits.pop(key, None)
        self._fits = dict([*self._fits.items(), (key, (snapshot(self.head), self._metrics))][-_KEPT_FITS:])

    @property
    def _has_clean_pass(self) -> bool:
        return True

    def _write(self, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Put a copy of the head as it is now into a checkpoint."""
        raise NotImplementedError
