"""The callback that measures a backbone with a head of its own."""

from functools import partial
from typing import Any

import torch

from .._data.batches import Unpack
from .._data.rows import Checked
from .._data.statistics import DEFAULT_BUDGET, add_checked
from .._head import SpikedQDAHead
from .agreement import MatchedRefit
from .clean_pass import LoaderSource, backbone_at
from .schedule import headline
from .scoring import batch_totals


class SpikedQDAProbe(MatchedRefit):
    """Refits its own head on the backbone's current embeddings, without affecting the training.

    It logs `<name>_val_accuracy` and `<name>_val_loss`, and the numbers that `RefitHead` logs.

    Args:
        head: The head to fit. It is saved with the callback's state, outside the module.
        dataloader: Labelled rows to fit on: a loader, or a function that returns one.
        val_dataloader: Labelled rows to measure on, likewise.
        backbone: The submodule or method that turns inputs into embeddings, as an attribute path.
        name: The prefix of the logged names, which tells several probes apart.
        every_n_epochs: Refit in every n-th epoch, in the last one, and whenever the head is unfitted.
        unpack_batch: A function from a batch to (inputs, labels) or (inputs, labels, groups).
        memory_budget: As in `SpikedQDAHead.new_statistics`, for each rank.
    """

    def __init__(
        self,
        head: SpikedQDAHead,
        dataloader: LoaderSource,
        val_dataloader: LoaderSource,
        *,
        backbone: str = "backbone",
        name: str = "probe",
        every_n_epochs: int = 1,
        unpack_batch: Unpack | None = None,
        memory_budget: int = DEFAULT_BUDGET,
    ) -> None:
        super().__init__(backbone, every_n_epochs, unpack_batch, memory_budget)
        if not isinstance(head, SpikedQDAHead):
            raise TypeError(f"Expected SpikedQDAHead(in_features, num_classes), got a {type(head).__name__}.")
        self.head, self._dataloader, self._val_dataloader = head, dataloader, val_dataloader
        self._name = name
        self._new_statistics()  # A wrong budget should fail now.

    @property
    def state_key(self) -> str:
        return f"SpikedQDAProbe({self._name})"

    def begin_fit(self, trainer: Any, pl_module: Any) -> None:
        backbone_at(pl_module, self._backbone)
        super().begin_fit(trainer, pl_module)

    def begin_evaluation(self, trainer: Any, pl_module: Any) -> None:
        self._fits, self._evaluating = {}, False
        if trainer.state.fn == "validate":  # The weights may be other than those last measured.
            self._refit(trainer, pl_module, whole_epoch=True)
            self._remember(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "head": {name: value.clone() for name, value in self.head.state_dict().items()}
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.head.load_state_dict(state_dict["head"])

    def _write(self, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("callbacks", {})[self.state_key] = self.state_dict()

    def _refit(self, trainer: Any, pl_module: Any, whole_epoch: bool) -> bool:
        head = self.head.to(pl_module.device)
        statistics = self._new_statistics()
        self._run_pass(trainer, self._dataloader, partial(add_checked, statistics))
        self._fit(trainer, statistics)
        loss, accuracy = self._measure(trainer)
        measured = {f"{self._name}_val_loss": loss, f"{self._name}_val_accuracy": accuracy}
        self._metrics = headline(head, self._name) | measured
        return True

    def _measure(self, trainer: Any) -> list[float]:
        totals = self.head.bulk.new_zeros(3)

        def add(batch: Checked) -> None:
            totals.add_(torch.cat([batch_totals(self.head, batch), totals.new_full((1,), batch.total)]))

        self._run_pass(trainer, self._val_dataloader, add)
        totals = trainer.strategy.reduce(totals, reduce_op="sum")
        if totals[2] == 0:
            raise ValueError("The probe's val_dataloader gave no labelled rows. Pass a loader that has some.")
        return (totals[:2] / totals[2]).tolist()
