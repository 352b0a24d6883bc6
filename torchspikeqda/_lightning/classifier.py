"""The body of `SpikedQDAClassifier`: a LightningModule that holds a frozen backbone and a head.

Nothing is trained by gradients. A training step embeds its batch and hands the embeddings to `head.record`.
A `RefitHead` callback collects them, and fits the head before validation. Once the head is fitted, the
training, validation and test steps also log its loss and accuracy.

Lightning comes as two packages, `lightning` and `pytorch_lightning`. `FrozenClassifier` belongs to neither,
and `for_package` joins it to the LightningModule of one of them.

A *reader* splits a loader's batch into `Parts`: its inputs, labels, groups and sample weights. A `Batch` is
the same with embeddings as inputs, once they have been checked. The head's *task* is the object that checks
them, and that defines the metrics.
"""

import inspect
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

_MIN_WEIGHT = 1e-20  # avoids 0 / 0 for a batch of weight zero


class FrozenClassifier(BatchReadingMixin, _Base):
    _failure: Exception | None = None  # from an evaluation batch, kept until all ranks can raise it
    # A `Pairing` follows one pass over a loader. It pairs the embeddings with their labels, and drops the
    # samples that a DistributedSampler adds as padding.
    _pairing: Pairing | None = None  # of the validation or test loader that is under way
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
        """Compute the logits. The backbone's inputs may also come by name, as a tokenizer gives them."""
        embeddings = self.backbone(**named) if inputs is None else call(self.backbone, inputs)
        return self.head(embeddings)

    def train(self, mode: bool = True) -> Any:
        """Keep the backbone in eval mode, or its BatchNorm statistics would move."""
        super().train(mode)
        self.backbone.eval()
        return self

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._placeholder], lr=0)

    def configure_callbacks(self) -> list[Any]:
        """Add a `RefitHead`, unless the Trainer was given one."""
        return [] if self._refit_callbacks() else [RefitHead()]

    # Training.

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Record the batch's embeddings for the next refit, and return a loss of zero."""
        is_first_step = batch_idx == 0 and self.current_epoch == 0
        if is_first_step and not (self._refit_callbacks() or self.head.is_fitted):
            warn(
                "Nothing will fit the head, because the Trainer has no RefitHead. If you override "
                "configure_callbacks, return [*super().configure_callbacks(), your_callback]."
            )
        if batch_idx == 0 or not self._training_pairing:
            self._training_pairing = Pairing(task_of(self.head), self.trainer.train_dataloader)
        with failing_together(self._is_distributed, self.device):
            parts = self._read_training_batch(batch)
            parts, checked = self._embed(batch, parts, self._training_pairing)
        self.head.record(parts.inputs, parts.labels, parts.groups, sample_weight=parts.sample_weight)
        self._log(checked, "train")
        return self._placeholder * 0

    def _read_training_batch(self, batch: Any) -> Parts:
        """Find the inputs and the labels. A callback's own `unpack_batch` may add groups and weights."""
        parts = reader_of(self).read(batch)
        for callback in self._refit_callbacks():
            reader = reader_of(callback)
            if not reader.unpack:
                continue
            # The callback's function may be meant for another loader. A borrowed one is skipped if it fails.
            extras = reader._replace(is_borrowed=True).read(batch)
            if extras.groups is not None:
                parts = parts._replace(groups=extras.groups)
            if extras.sample_weight is not None:
                parts = parts._replace(sample_weight=extras.sample_weight)
        return parts

    def on_train_epoch_end(self) -> None:
        """Warn once if the backbone gave more embeddings than could be matched with the labels."""
        doubt = self._training_pairing.views.doubt if self._training_pairing else None
        if doubt and not self._has_warned_of_views:
            warn(f"{doubt}. {RECORD}")  # `RECORD` is the advice to call `head.record`.
            self._has_warned_of_views = True
        self._training_pairing = None

    # Validating, testing and predicting.

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "val", self.trainer.val_dataloaders, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "test", self.trainer.test_dataloaders, batch_idx, dataloader_idx)

    def _evaluate(self, batch: Any, stage: str, loaders: Any, batch_idx: int, dataloader_idx: int) -> None:
        """Log one batch's metrics. Ranks may have unequal numbers of batches, so errors wait for the end."""
        if self.trainer.state.fn == "test":
            buffers_of(self.head).require_fitted()
        is_first_batch = batch_idx == 0 and dataloader_idx == 0
        if self.trainer.state.fn == "validate" and is_first_batch and not self.head.is_fitted:
            warn("The head is not fitted, so Trainer.validate logs no figures. Call Trainer.fit first.")

        if batch_idx == 0 or not self._pairing:  # Each loader's sampler has its own padding to cut off.
            loaders_by_index = dict(enumerate(loaders_in(loaders)))
            self._pairing = Pairing(task_of(self.head), loaders_by_index.get(dataloader_idx))
        checked = None
        try:
            _, checked = self._embed(batch, reader_of(self).read(batch), self._pairing)
        except Exception as error:
            if not self._is_distributed:
                raise
            self._failure = self._failure or error
        self._log(checked, stage)

    def on_validation_epoch_end(self) -> None:
        self._end_evaluation()

    def on_test_epoch_end(self) -> None:
        self._end_evaluation()

    def _end_evaluation(self) -> None:
        """Raise on all ranks the error that any of them has kept."""
        failure = self._failure
        self._failure = None
        self._pairing = None
        if self._is_distributed:
            raise_together(failure, self.device)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Compute the logits. The batch needs no labels."""
        return self(reader_of(self).inputs(batch, may_hold_labels=True))

    # What the steps share.

    @torch.no_grad()
    def _embed(self, batch: Any, parts: Parts, pairing: Pairing) -> tuple[Parts, Batch]:
        """Run the backbone. Return the parts with embeddings as inputs, and the same as a checked `Batch`."""
        output = call(self.backbone, parts.inputs)
        with reader_of(self).explaining(batch):  # adds to an error how the batch was read
            parts = pairing.paired([output], parts)
            return parts, pairing.check(parts)

    @torch.no_grad()
    def _log(self, batch: Batch | None, stage: str) -> None:
        """Log a batch's metrics. A rank without samples logs with weight 0, since the others wait for it."""
        if not self.head.is_fitted:
            return
        has_samples = batch is not None and batch.total > 0
        if not has_samples and not self._is_distributed:
            return
        names = task_of(self.head).metric_names
        # Each metric is a ratio of two sums over the samples. Its denominator is its weight in the epoch.
        totals, weights = batch_totals(self.head, batch).unbind(1)
        weights = weights.clamp(min=_MIN_WEIGHT)
        for name, total, weight in zip(names, totals, weights, strict=True):
            self.log(
                f"{stage}_{name}",
                total / weight,
                prog_bar=True,
                on_step=False,
                on_epoch=True,
                # Lightning would add up a Python number in the default dtype, which "bf16-true" and "16-true"
                # set to half precision. A tensor keeps its own dtype.
                batch_size=weight,
                sync_dist=True,
            )

    @property
    def _is_distributed(self) -> bool:
        return self.trainer.world_size > 1

    def _refit_callbacks(self) -> list[RefitHead]:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return [callback for callback in callbacks if isinstance(callback, RefitHead)]

    # Checkpoints.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Save the head's constructor arguments, from which `load_from_checkpoint` builds it."""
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
            weights_only = named.get("weights_only") is not False
            named["head"] = _load_head(checkpoint_path, weights_only)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **named)


def _load_head(source: Any, weights_only: bool) -> Head:
    """Build the head that a checkpoint holds. `source` is a path, a URL or an open file."""
    if hasattr(source, "read"):
        start = source.tell()
        checkpoint = torch.load(source, "cpu", weights_only=weights_only)
        source.seek(start)  # Lightning reads the file next.
    else:
        with fsspec.open(str(source)) as file:
            checkpoint = torch.load(file, "cpu", weights_only=weights_only)
    return load_any(checkpoint, "head")


def for_package(package: str) -> type:
    """Make the base class of the classifier for "lightning.pytorch" or for "pytorch_lightning".

    A Trainer rejects a module of the other package with an obscure error, before any of the module's code
    runs. So this class inherits from both packages' modules, and raises a clear error when it is attached to
    the wrong Trainer.
    """
    own_base: Any = MODULE_CLASSES[package]
    other_bases = [base for base in MODULE_CLASSES.values() if base is not own_base]
    other_package = "lightning" if package == "pytorch_lightning" else "pytorch_lightning"

    def set_trainer(self: Any, trainer: Trainer) -> None:
        is_foreign = any(cls.__module__.startswith(f"{other_package}.") for cls in type(trainer).__mro__)
        if is_foreign and trainer.lightning_module is self:
            raise TypeError(
                f"This SpikedQDAClassifier belongs to {package}, but the Trainer to {other_package}. Import "
                f"it with: from torchspikeqda.{other_package} import SpikedQDAClassifier"
            )
        own_base.trainer.fset(self, trainer)

    # Lightning's own property `trainer`, with the check added to its setter.
    checked_property = own_base.trainer.setter(set_trainer)
    return type("Classifier", (FrozenClassifier, own_base, *other_bases), {"trainer": checked_property})
