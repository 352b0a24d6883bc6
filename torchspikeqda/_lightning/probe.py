"""The callback that measures a backbone during training, as an online linear probe does.

The base classes decide when to refit, and log `self._metrics`. They also cache each fit under the backbone's
weights, for callbacks that swap those. This file says what a refit is. It makes two *eval-mode passes*, each
a run of the backbone over a loader: one to fit the callback's own head, and one to measure it on the
validation loader.
"""

import copy
from typing import Any

from .._base.head import Head
from .._base.module import arguments_of, task_of
from .._common.indexing import divide
from .._data.samples import DEFAULT_BUDGET
from .._inputs.batch import Batch
from .._passes.batches import Unpack
from .._state.files import with_arguments
from .callback import RefittingCallback
from .eval_pass import LoaderSource
from .finding import backbone_at
from .metrics import batch_totals, report_metrics, require_classifier
from .packages import LightningModule, Trainer


class SpikedQDAProbe(RefittingCallback):
    """Refits its own head on the backbone's current embeddings, without affecting the training.

    It logs `<name>_val_accuracy` and `<name>_val_loss`, and the numbers that `RefitHead` logs. For a
    multi-label head it logs `<name>_val_f1` too.

    Args:
        head: The head to fit. It is saved with the callback's state, outside the module.
        dataloader: Labeled samples to fit on: a loader, or a function that returns one.
        val_dataloader: Labeled samples to measure on, likewise.
        backbone: The submodule or method that turns inputs into embeddings, as an attribute path.
        name: The prefix of the logged names, which tells several probes apart.
        every_n_epochs: Refit in every n-th epoch, in the last one, and whenever the head is unfitted.
        unpack_batch: As in `SpikedQDAHead.fit_loader`.
        memory_budget: As in `SpikedQDAHead.new_statistics`, for each rank.

    Raises:
        TypeError, ValueError: If an argument is out of range.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedQDAHead
        >>> batches = [(torch.randn(32, 8), torch.arange(32) % 2)]
        >>> probe = SpikedQDAProbe(SpikedQDAHead(8, 2), batches, batches, backbone="encoder")
        >>> probe.state_key  # Pass it as Trainer(callbacks=[probe]).
        'SpikedQDAProbe(probe)'
    """

    def __init__(
        self,
        head: Head,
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
        if not isinstance(head, Head):
            raise TypeError(f"Expected SpikedQDAHead(in_features, num_classes), got a {type(head).__name__}.")
        require_classifier(head, type(self).__name__)
        self.head = head
        self._dataloader = dataloader
        self._val_dataloader = val_dataloader
        self._name = name
        self._new_statistics()  # The result is unused, but a wrong `memory_budget` raises here.

    @property
    def state_key(self) -> str:
        return f"SpikedQDAProbe({self._name})"

    def begin_fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        backbone_at(pl_module, self._backbone)  # A wrong path should fail now, not after an epoch.
        super().begin_fit(trainer, pl_module)

    def begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._forget_fits()
        if trainer.state.fn == "validate":  # The weights may be other than those last measured.
            self._refit(trainer, pl_module, epoch_is_over=True)
            self._cache_fit(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        state["head"] = copy.deepcopy(self.head.state_dict())
        # The head's constructor arguments are saved too, so that it can be built from a checkpoint alone.
        with_arguments(state, "head", arguments_of(self.head))
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.head.load_state_dict(state_dict["head"])

    @property
    def _metric_prefix(self) -> str:
        return self._name

    def _write_to_checkpoint(self, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("callbacks", {})[self.state_key] = self.state_dict()

    def _refit(self, trainer: Trainer, pl_module: LightningModule, epoch_is_over: bool) -> bool:
        head = self.head.to(pl_module.device)
        statistics = self._collect(trainer, self._dataloader)  # the embeddings and their labels
        self._fit(trainer, statistics, consume=True)  # The fit may overwrite them, which saves a copy.
        del statistics  # Its memory is free for the second pass.
        self._metrics = report_metrics(head, self._name) | self._validation_metrics(trainer)
        return True

    def _validation_metrics(self, trainer: Trainer) -> dict[str, float]:
        """Measure the fitted head on all ranks' validation samples."""
        totals = batch_totals(self.head, batch=None)  # zeros [metrics, 2], for numerators and denominators

        def add(batch: Batch) -> None:
            totals.add_(batch_totals(self.head, batch))

        self._eval_pass(trainer).run(self._val_dataloader, add)
        numerators, denominators = trainer.strategy.reduce(totals, reduce_op="sum").T
        total_weight = denominators[0]  # The first metric is the mean loss.
        if not total_weight:
            raise ValueError(
                "The probe's val_dataloader gave no labeled samples. Pass a loader that has some."
            )
        names = [f"{self._name}_val_{name}" for name in task_of(self.head).metric_names]
        values = divide(numerators, denominators).tolist()
        return dict(zip(names, values, strict=True))
