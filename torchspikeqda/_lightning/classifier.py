"""A frozen backbone with a head, for either package's LightningModule to inherit."""

import inspect
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import fsspec
import torch
from torch import Tensor, nn

from .._base.head import Head
from .._base.module import arguments_of, buffers_of, task_of
from .._common.messages import warn
from .._common.ranks import failing_together, raise_together
from .._inputs.batch import Batch
from .._loading import load_any
from .._passes.batches import Parts, Unpack
from .._passes.loaders import loaders_in
from .._passes.models import call
from .._passes.pairing import Pairing
from .._passes.views import RECORD
from .._state import files
from .metrics import batch_totals, require_classifier
from .packages import MODULE_CLASSES, Trainer
from .reading import BatchReadingMixin, reader_of
from .refit import RefitHead

if TYPE_CHECKING:
    from .packages import LightningModule as _Base
else:
    _Base = object


class FrozenClassifier(BatchReadingMixin, _Base):
    _failure: Exception | None = None  # from an evaluation batch, kept until all ranks can raise it
    _pairing: Pairing | None = None  # of the evaluation loader that is under way
    _training_pairing: Pairing | None = None
    _has_warned_of_views = False

    def __init__(self, backbone: nn.Module, head: Head, *, unpack_batch: Unpack | None = None) -> None:
        super().__init__()
        if not isinstance(backbone, nn.Module) or not isinstance(head, Head):
            raise TypeError(
                "Expected an nn.Module and a SpikedQDAHead, in that order; got a "
                f"{type(backbone).__name__} and a {type(head).__name__}."
            )
        require_classifier(head, type(self).__name__)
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
        is_first_step = batch_idx == 0 and self.current_epoch == 0
        if is_first_step and not (self._refit_callbacks() or self.head.is_fitted):
            warn(
                "Nothing will fit the head, because the Trainer has no RefitHead. If you override "
                "configure_callbacks, return [*super().configure_callbacks(), your_callback]."
            )
        if batch_idx == 0 or not self._training_pairing:
            self._training_pairing = Pairing(task_of(self.head), self.trainer.train_dataloader)
        with failing_together(self._is_distributed, self.device):
            parts = reader_of(self).read(batch)
            for reader in map(reader_of, self._refit_callbacks()):
                if reader.unpack:  # A callback's own `unpack_batch` may give the groups and the weights.
                    parts = _with_extras(parts, reader._replace(is_borrowed=True).read(batch))
            parts, checked = self._embedded(batch, parts, self._training_pairing)
        self.head.record(parts.inputs, parts.labels, parts.groups, sample_weight=parts.sample_weight)
        self._log(checked, "train")
        return self._placeholder * 0

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "val", self.trainer.val_dataloaders, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "test", self.trainer.test_dataloaders, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._share_failure()

    def on_test_epoch_end(self) -> None:
        self._share_failure()

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The logits. The batch needs no labels."""
        return self(reader_of(self).inputs(batch, may_hold_labels=True))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._placeholder], lr=0)

    def configure_callbacks(self) -> list[Any]:
        """A `RefitHead`, unless the Trainer was given one."""
        return [] if self._refit_callbacks() else [RefitHead()]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        files.with_arguments(checkpoint, "head", arguments_of(self.head))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **named: Any) -> Any:
        """Lightning's method, which here builds the head from the checkpoint unless one is passed.

        Args:
            checkpoint_path: A path, a URL or an open file.
            arguments: As in Lightning.
            named: As in Lightning, with `backbone=`, whose weights are loaded from the checkpoint.

        Returns:
            The classifier.

        Raises:
            ValueError: If the checkpoint holds no head.
        """
        if "head" not in named and "head" in inspect.signature(cls.__init__).parameters:
            named["head"] = _head_in(checkpoint_path, named.get("weights_only") is not False)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **named)

    def _evaluate(self, batch: Any, stage: str, loaders: Any, batch_idx: int, dataloader_idx: int) -> None:
        """Log one batch's figures. Ranks may have unequal numbers of batches, so errors wait for the end."""
        if self.trainer.state.fn == "test":
            buffers_of(self.head).require_fitted()
        is_first_batch = batch_idx == 0 and dataloader_idx == 0
        if self.trainer.state.fn == "validate" and is_first_batch and not self.head.is_fitted:
            warn("The head is not fitted, so Trainer.validate logs no figures. Call Trainer.fit first.")
        if batch_idx == 0 or not self._pairing:  # Each loader's sampler has its own padding to cut off.
            loader = dict(enumerate(loaders_in(loaders))).get(dataloader_idx)
            self._pairing = Pairing(task_of(self.head), loader)
        checked = None
        try:
            _, checked = self._embedded(batch, reader_of(self).read(batch), self._pairing)
        except Exception as error:
            if not self._is_distributed:
                raise
            self._failure = self._failure or error
        self._log(checked, stage)

    @property
    def _is_distributed(self) -> bool:
        return self.trainer.world_size > 1

    def _refit_callbacks(self) -> list[RefitHead]:
        return [one for one in self.trainer.callbacks if isinstance(one, RefitHead)]  # type: ignore[attr-defined]

    @torch.no_grad()
    def _embedded(self, batch: Any, parts: Parts, pairing: Pairing) -> tuple[Parts, Batch]:
        """The parts with embeddings as their inputs, and the checked batch that they make."""
        output = call(self.backbone, parts.inputs)
        with reader_of(self).explaining(batch):
            parts = pairing.paired([output], parts)
            return parts, pairing.check(parts)

    def _share_failure(self) -> None:
        failure = self._failure
        self._failure = None
        self._pairing = None
        if self._is_distributed:
            raise_together(failure, self.device)

    def on_train_epoch_end(self) -> None:
        if self._training_pairing and (doubt := self._training_pairing.views.doubt):
            if not self._has_warned_of_views:
                warn(f"{doubt}. {RECORD}")
            self._has_warned_of_views = True
        self._training_pairing = None

    @torch.no_grad()
    def _log(self, batch: Batch | None, stage: str) -> None:
        """Log a batch's figures. A rank without samples logs with weight 0, since the others wait for it."""
        has_samples = batch and batch.total
        if not (self.head.is_fitted and (has_samples or self._is_distributed)):
            return
        names = task_of(self.head).metric_names
        totals, weights = batch_totals(self.head, batch).unbind(1)
        # Lightning adds up a Python number in the default dtype, which "bf16-true" and "16-true" set to half
        # precision. A tensor keeps its own dtype.
        weights = weights.clamp(min=1e-20)
        for name, total, weight in zip(names, totals, weights, strict=True):
            self.log(
                f"{stage}_{name}",
                total / weight,
                prog_bar=True,
                on_step=False,
                on_epoch=True,
                batch_size=weight,
                sync_dist=True,
            )


def _with_extras(parts: Parts, other: Parts) -> Parts:
    """The parts with any groups and weights that another reading of the batch has found."""
    if other.groups is not None:
        parts = parts._replace(groups=other.groups)
    if other.sample_weight is not None:
        parts = parts._replace(sample_weight=other.sample_weight)
    return parts


def _head_in(source: Any, weights_only: bool) -> Head:
    start = source.tell() if hasattr(source, "read") else None
    with fsspec.open(str(source)) if start is None else nullcontext(source) as file:
        checkpoint = torch.load(file, "cpu", weights_only=weights_only)
    if start is not None:
        source.seek(start)
    return load_any(checkpoint, "head")


def for_package(package: str) -> type:
    """The base class of one Lightning package's classifier.

    A Trainer rejects a module of the other package with an obscure error, before any of the module's code
    runs. So this class inherits from both packages' modules, and raises a clear error when it is attached to
    the wrong Trainer.
    """
    own = MODULE_CLASSES[package]

    def attach(self: Any, trainer: Trainer) -> None:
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
