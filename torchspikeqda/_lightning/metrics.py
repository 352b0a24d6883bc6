"""The metrics that the callbacks and the classifier log: those of a fit, and those of labeled batches."""

import torch
from torch import Tensor

from .._anomaly import SpikedAnomalyHead
from .._base.head import Head
from .._base.module import task_of
from .._inputs.batch import Batch


def report_metrics(head: Head, prefix: str) -> dict[str, float]:
    """Pick the metrics to log from a fitted head's report, and put `prefix` before their names.

    The held-out ones come from the fit's own cross-validation. A class's rank is its number of *spikes*, the
    covariance eigenvalues that stand out of the noise. `mean_rank` averages it over the classes that have
    samples (`rows`). An anomaly head has a single metric, the median score of its held-out samples.
    """
    if isinstance(head, SpikedAnomalyHead):
        return {f"{prefix}_held_out_score": head.report().typical_score}
    report = head.report()
    values = {"held_out_accuracy": report.held_out_accuracy, "held_out_log_loss": report.held_out_log_loss}
    if not task_of(head).is_multilabel:
        ranks = [class_report.rank for class_report in report.classes if class_report.rows > 0]
        values["mean_rank"] = sum(ranks) / len(ranks)
    return {f"{prefix}_{name}": value for name, value in values.items() if value is not None}


def batch_totals(head: Head, batch: Batch | None) -> Tensor:
    """Measure the head on a batch of embeddings, in a form that adds up over batches and ranks.

    Each of the M metrics, such as the loss and the accuracy, is a ratio of two weighted sums over the
    samples. The result [M, 2] holds the numerators and the denominators. Without a batch, it holds zeros.
    """
    task = task_of(head)  # names and computes the metrics for this kind of head
    totals = head.bulk.new_zeros(len(task.metric_names), 2)  # Any buffer gives the head's device and dtype.
    if batch is None:
        return totals
    for chunk in batch.chunks():
        # A head for masks needs feature maps, and every kind of head accepts maps [samples, features, 1, 1].
        as_maps = chunk.x[..., None, None]
        logits = head(as_maps).flatten(1)
        fractions = task.metrics(logits, chunk.targets)  # for each metric, its numerators and denominators
        per_sample = torch.stack([torch.stack(fraction) for fraction in fractions])  # [M, 2, samples]
        totals += (per_sample * chunk.targets.sample_weights(logits)).sum(2)
    return totals


def require_classifier(head: Head, caller: str) -> None:
    """Raise for a head that has no accuracy or loss to log. The message names the `caller`."""
    if isinstance(head, SpikedAnomalyHead):
        raise TypeError(
            f"{caller} measures a classifier, which a SpikedAnomalyHead is not. Put the head in your own "
            "LightningModule, and train with RefitHead."
        )
