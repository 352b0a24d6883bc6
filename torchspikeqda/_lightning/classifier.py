"""A frozen backbone with a head, for either package's LightningModule to inherit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._data.batches import Unpack, explaining, inputs_in, parts_of
from .._data.models import call
from .._data.passes import BatchReader
from .._data.ranks import failing_together, raise_together
from .._data.rows import Checked
from .._head import SpikedQDAHead, layout_of, tap_of
from .packages import MODULE_CLASSES
from .refit import RefitHead
from .scoring import batch_totals

if TYPE_CHECKING:
    from .packages import LightningModule as _Base
else:
    _Base = object


class FrozenClassifier(_Base):
    _failure: Exception | None = None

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

    def forward(self, inputs: Any = None, **named: Any) -> Tensor:
        """Logits for the backbone's input, which a tokenizer's may also give by name."""
        return self.head(self.backbone(**named) if inputs is None else call(self.backbone, inputs))

    def train(self, mode: bool = True) -> Any:
        """Keep the backbone in eval mode, or its BatchNorm statistics would move."""
        super().train(mode)
        self.backbone.eval()
        return self

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        with failing_together(self.trainer.world_size > 1, self.device):
            checked = self._checked(batch, tap_of(self.head).record)
        self._log(checked, "train")
        return self._placeholder * 0

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "test")

    def on_validation_epoch_end(self) -> None:
        self._share_failure()

    def on_test_epoch_end(self) -> None:
        self._share_failure()

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The logits. The batch needs no labels."""
        return self(inputs_in(batch) if self._unpack_batch is None else self._unpack_batch(batch)[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._placeholder], lr=0)

    def configure_callbacks(self) -> list[Any]:
        """A `RefitHead`, unless the Trainer was given one."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        given = any(isinstance(callback, RefitHead) for callback in callbacks)
        return [] if given else [RefitHead(unpack_batch=self._unpack_batch)]

    @torch.no_grad()
    def _checked(self, batch: Any, record: Callable[..., Checked] | None = None) -> Checked:
        """The batch's rows, checked once: by the callback that records them, if there is one."""
        parts = parts_of(batch, self._unpack_batch)
        outputs = [call(self.backbone, parts.inputs)]
        with explaining(batch, self._unpack_batch):
            return (record or BatchReader(layout_of(self.head), None).read)(outputs, parts)

    def _evaluate(self, batch: Any, stage: str) -> None:
        """Ranks may have unequal numbers of these batches, so they hear of an error at the end."""
        try:
            self._log(self._checked(batch), stage)
        except Exception as error:
            if self.trainer.world_size == 1:
                raise
            self._failure = self._failure or error

    def _share_failure(self) -> None:
        failure, self._failure = self._failure, None
        if self.trainer.world_size > 1:
            raise_together(failure, self.device)

    @torch.no_grad()
    def _log(self, batch: Checked, stage: str) -> None:
        if (rows := batch.total) and self.head.is_fitted:
            loss, accuracy = batch_totals(self.head, batch) / rows
            means = {f"{stage}_loss": loss, f"{stage}_accuracy": accuracy}
            self.log_dict(means, prog_bar=True, on_step=False, on_epoch=True, batch_size=rows, sync_dist=True)


def for_package(package: str) -> type:
    """The base class of one package's classifier, which tells the other package's Trainer what to import.

    A Trainer rejects a module that is not of its own package before it calls any of its code. So this one
    is of both, and objects when it is attached.
    """
    own = MODULE_CLASSES[package]

    def attach(self: Any, trainer: Any) -> None:
        other = "lightning" if package == "pytorch_lightning" else "pytorch_lightning"
        is_foreign = any(kind.__module__.startswith(f"{other}.") for kind in type(trainer).__mro__)
        if is_foreign and trainer.lightning_module is self:
            raise TypeError(
                f"This SpikedQDAClassifier belongs to {package}, but the Trainer to {other}. Import it with: "
                f"from torchspikeqda.{other} import SpikedQDAClassifier"
            )
        own.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    others = (kind for kind in MODULE_CLASSES.values() if kind is not own)
    return type("Classifier", (FrozenClassifier, own, *others), {"trainer": own.trainer.setter(attach)})  # type: ignore[attr-defined]
