"""Loss and accuracy of one batch."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._data.inputs import labelled_rows
from .._head import SpikedQDAHead


def batch_totals(head: SpikedQDAHead, embeddings: Any, labels: Any) -> tuple[Tensor, int]:
    """The summed loss and the number of right answers, [2], and the number of labelled rows."""
    rows, labels, used = labelled_rows(
        embeddings, labels, head.in_features, head.num_classes, head.bulk.dtype
    )
    logits, labels = head(rows)[used], labels[used]
    correct = (logits.argmax(1) == labels).sum().to(logits.dtype)
    return torch.stack([F.cross_entropy(logits, labels, reduction="sum"), correct]), len(used)
