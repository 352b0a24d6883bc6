"""The warnings and errors with which `RefitHead` reports a training set-up that would spoil its fits.

They are grouped by where the callback's samples come from. Either it records the embeddings that the training
steps give to the head, or it makes an eval-mode pass of the backbone over its own `dataloader=`.

A `Recording` holds one epoch's recorded samples. `is_classifier` says whether the module is the package's own
`SpikedQDAClassifier`, and `is_learning` whether it has weights that are not frozen.
"""

from functools import partial

from .._common.messages import TooFewClassesError, WarningLog, warn
from .._passes.augmentation import AUGMENTED, AugmentationCheck
from .._passes.batches import BatchReader
from .._passes.listening import Heard
from .._passes.modes import training_batch_norms
from .eval_pass import transfer
from .finding import backbone_at
from .inspecting import averager_in, is_classifier, is_learning
from .packages import LightningModule, Trainer
from .recording import Recording

# For a callback that records the training steps.


def warn_if_weights_are_averaged(trainer: Trainer, pl_module: LightningModule) -> None:
    averager = averager_in(trainer)
    if averager and is_learning(pl_module):
        warn(
            f"{type(averager).__name__} validates and saves averaged weights, but RefitHead records what "
            "the weights in training give, so the head will not belong to them. Give RefitHead a "
            "dataloader=, for an eval-mode pass on the averaged weights."
        )


def warn_of_unfitted_search(error: Exception) -> None:
    warn(
        "The learning-rate search will see an unfitted head, whose loss is flat. Fit it first with "
        "fit_loader, or give RefitHead a dataloader= and a backbone=. A pass of its own failed: "
        f"{error}"
    )


def warn_of_resuming_in_mid_epoch(missed_batches: int) -> None:
    warn(
        "Training resumes in mid-epoch, and a checkpoint holds no recorded samples. So this epoch's "
        f"refit lacks its first {missed_batches} batches. Train one more epoch, or give RefitHead a "
        "dataloader=."
    )


def warn_if_augmented(
    trainer: Trainer, recording: Recording, check: AugmentationCheck, reader: BatchReader
) -> None:
    """Warn if the loaders that the recorded samples come from (`labeled_loaders`) augment them.

    A user who passes groups to `head.record` marks the views of each sample, and so augments on purpose.
    """
    if recording.has_groups:
        return
    # The module's transfer hooks may augment too. They expect the joint batch of all the training loaders, so
    # they can be checked only if there is a single loader.
    is_only_loader = recording.labeled_loaders[0] is trainer.train_dataloader
    to_device = partial(transfer, trainer) if is_only_loader else None
    if any(check.is_augmented(loader, reader, to_device) for loader in recording.labeled_loaders):
        warn(
            f"{AUGMENTED} Pass RefitHead(dataloader=...) to the Trainer, with a loader of the training "
            "samples under the transforms of your validation."
        )


def report_too_few_classes(
    error: TooFewClassesError, recording: Recording, warnings: WarningLog, *, stays_unfitted: bool
) -> None:
    """Handle a recording of fewer than two classes, which is an error if the head stays unfitted."""
    if not recording.head_was_called:
        raise RuntimeError(
            "RefitHead recorded nothing, because training_step never called the head. Call the head "
            "or head.record there, or give RefitHead a dataloader= for a pass of its own."
        ) from None
    if stays_unfitted:
        raise TooFewClassesError(
            f"{error} If overfit_batches, limit_train_batches, fast_dev_run or max_steps cuts the epoch "
            "short, raise it, mix the classes in the data set, or give RefitHead a dataloader=."
        ) from None
    with warnings.once_each():
        warn(f"The head was not refitted on this epoch's samples so far. {error}")


def warn_of_mismatched_labels(doubt: str) -> None:
    warn(
        f"The samples that RefitHead recorded may not match the batches' labels: {doubt}. Call "
        "head.record(embeddings, labels) in training_step to say what to fit on, or give "
        "RefitHead a dataloader= for a pass of its own."
    )


# For a callback with an eval-mode pass.


def warn_if_step_differs_from_pass(pl_module: LightningModule, backbone: str, step: Heard) -> None:
    """Warn where a training step is at odds with the fit, which is made on an eval-mode pass.

    `backbone` is an attribute path. `step` holds the step's calls of the head and of `head.record`.
    """
    # `SpikedQDAClassifier` always calls `head.record`, so its user has no call to remove.
    if step.records and not is_classifier(pl_module):
        warn(
            "RefitHead fits on its dataloader=, and ignores the labels, sample_weight and groups that "
            "training_step gives to head.record. Leave out dataloader=, or have its batches or its "
            "unpack_batch= give them, and remove that call."
        )
    trains_through_head = any(call.needs_grad for call in step.calls)
    if trains_through_head and training_batch_norms(backbone_at(pl_module, backbone)):
        warn(
            "RefitHead fits the head on embeddings in eval mode, but training_step runs BatchNorm in "
            "training mode. The head then gets other embeddings than it was fitted on, which can make "
            "the loss huge. Call .eval() on the backbone or its BatchNorm layers, which still lets their "
            "weights learn. Or leave out dataloader=, so that the head is fitted on the training steps."
        )


# For both.


def warn_of_optimistic_figures(example: str) -> None:
    warn(
        "The backbone's weights have changed since training began, so the held-out figures, such as "
        f"{example}, may be far too good. Their folds keep samples "
        "from the head, but not from a backbone that learns from them. Judge, stop and checkpoint by "
        "validation data."
    )
