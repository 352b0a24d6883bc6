"""The numbers that the callbacks and the classifier log."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._base import Head
from .._fit.multilabel import target_divisor
from .._inputs.batch import Batch


def metric_names(head: Head) -> list[str]:
    return ["loss", "accuracy", *["f1"] * head._multilabel]


def batch_totals(head: Head, batch: Batch | None) -> Tensor:
    """For each of the `metric_names`, a numerator and a denominator that add up over batches: [M, 2]."""
    totals = head.bulk.new_zeros(len(metric_names(head)), 2)
    for x, targets, _ in batch.chunks() if batch else ():
        logits = head(x[..., None, None]).flatten(1)  # Every head takes samples as maps of one position.
        ones = torch.ones_like(logits[:, 0])
        if head._multilabel:
            truth = targets.dense(logits)[:, :-1] * target_divisor(head.out_features)
            loss = F.binary_cross_entropy_with_logits(logits, truth, reduction="none").mean(1)
            found = (logits > 0).to(logits.dtype)
            wanted = (truth > 0.5).to(logits.dtype)
            terms = [
                loss,
                ones,
                1 - (found - wanted).abs().mean(1),
                ones,
                2 * (found * wanted).sum(1),
                (found + wanted).sum(1),
            ]
        else:
            terms = [
                -targets.log_likelihood(logits.log_softmax(1)),
                ones,
                ones * (logits.argmax(1) == targets.labels),
                ones,
            ]
        totals += targets.weighted(torch.stack(terms, 1)).sum(0).view(-1, 2)
    return totals


def headline(head: Head, prefix: str) -> dict[str, float]:
    """The numbers of the head's report that are worth a curve."""
    report = head.report()
    ranks = [entry.rank for entry in report.classes if entry.rows]
    values = {
        "held_out_accuracy": report.held_out_accuracy,
        "held_out_log_loss": report.held_out_log_loss,
        "mean_rank": None if head._multilabel else sum(ranks) / len(ranks),
    }
    return {f"{prefix}_{name}": value for name, value in values.items() if value is not None}
