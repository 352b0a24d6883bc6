"""Loss and accuracy of one batch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._data.rows import Checked
from .._head import SpikedQDAHead


def batch_totals(head: SpikedQDAHead, batch: Checked) -> Tensor:
    """The summed loss and the number of right answers, [2]."""
    rows, labels = batch.flat()
    logits = head(rows[..., None, None]).flatten(1)  # Both heads take rows as maps of one position.
    correct = (logits.argmax(1) == labels).sum().to(logits.dtype)
    return torch.stack([F.cross_entropy(logits, labels, reduction="sum"), correct])
