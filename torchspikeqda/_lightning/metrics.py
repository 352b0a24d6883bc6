"""The numbers that the callbacks and the classifier log."""

import torch
from torch import Tensor

from .._anomaly import SpikedAnomalyHead
from .._base.head import Head
from .._base.module import task_of
from .._inputs.batch import Batch


def require_classifier(head: Head, user: str) -> None:
    """Raise for a head that has no accuracy or loss to log."""
    if isinstance(head, SpikedAnomalyHead):
        raise TypeError(
            f"{user} measures a classifier, which a SpikedAnomalyHead is not. Put the head in your own "
            "LightningModule, and train with RefitHead."
        )


def batch_totals(head: Head, batch: Batch | None) -> Tensor:
    """For each of the task's metrics, a numerator and a denominator that add up over batches: [M, 2]."""
    task = task_of(head)
    totals = head.bulk.new_zeros(len(task.metric_names), 2)
    for rows in batch.chunks() if batch else ():
        logits = head(rows.x[..., None, None]).flatten(1)  # Every head takes samples as maps of one position.
        terms = torch.stack([torch.stack(pair) for pair in task.metrics(logits, rows.targets)])
        totals += (terms * rows.targets.sample_weights(logits)).sum(2)
    return totals


def headline(head: Head, prefix: str) -> dict[str, float]:
    """The figures of the head's report that are logged."""
    if isinstance(head, SpikedAnomalyHead):
        return {f"{prefix}_held_out_score": head.report().typical_score}
    report = head.report()
    values = {"held_out_accuracy": report.held_out_accuracy, "held_out_log_loss": report.held_out_log_loss}
    if not task_of(head).is_multilabel:
        ranks = [entry.rank for entry in report.classes if entry.rows]
        values["mean_rank"] = sum(ranks) / len(ranks)
    return {f"{prefix}_{name}": value for name, value in values.items() if value is not None}
