"""A frozen backbone with a head, for either package's LightningModule to inherit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._data.batches import Unpack, inputs_and_labels, inputs_in
from .._head import SpikedQDAHead
from .refit import RefitHead
from .scoring import batch_totals

if TYPE_CHECKING:
    from .packages import LightningModule as _Base
else:
    _Base = object


class FrozenClassifier(_Base):
    def __init__(
        self, backbone: nn.Module, head: SpikedQDAHead, *, unpack_batch: Unpack | None = None
    ) -> None:
        super().__init__()
        if not isinstance(backbone, nn.Module) or not isinstance(head, SpikedQDAHead):
            raise TypeError(
                "Expected an nn.Module and a SpikedQDAHead, in that order; got a "
                f"{type(backbone).__name__} and a {type(head).__name__}."
            )
        if any(child is head for child in backbone.modules()):
            raise ValueError("The backbone already holds the head. Put nn.Identity() in the head's place.")
        self.backbone = backbone.requires_grad_(False).eval()
        self.head = head
        self._unpack_batch = unpack_batch
        # DDP refuses a module with nothing to train, and Lightning saves no checkpoint without a step.
        self._placeholder = nn.Parameter(torch.zeros(()))

    def forward(self, inputs: Any) -> Tensor:
        return self.head(self.backbone(inputs))

    def train(self, mode: bool = True) -> Any:
        """Keep the backbone in eval mode, or its BatchNorm statistics would move."""
        super().train(mode)
        self.backbone.eval()
        return self

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        self._step(batch, "train")
        return self._placeholder * 0

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step(batch, "val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The logits. The batch needs no labels."""
        if not isinstance(batch, tuple | list | Mapping) and self._unpack_batch is None:
            return self(batch)
        return self(inputs_in(batch) if self._unpack_batch is None else self._unpack_batch(batch)[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._placeholder], lr=0)

    def configure_callbacks(self) -> list[Any]:
        """A `RefitHead`, unless the Trainer was given one."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        given = any(isinstance(callback, RefitHead) for callback in callbacks)
        return [] if given else [RefitHead(unpack_batch=self._unpack_batch)]

    @torch.no_grad()
    def _step(self, batch: Any, stage: str) -> None:
        inputs, labels = inputs_and_labels(batch, self._unpack_batch)
        totals, rows = batch_totals(self.head, self.backbone(inputs), labels)
        if self.head.is_fitted and rows:
            means = {f"{stage}_loss": totals[0] / rows, f"{stage}_accuracy": totals[1] / rows}
            self.log_dict(means, prog_bar=True, on_step=False, on_epoch=True, batch_size=rows, sync_dist=True)
