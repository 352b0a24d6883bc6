"""The last step of a picture model: from features to named outputs, such as "probabilities".

Each file in `tasks/` has a subclass. Predicting in torch and exporting to ONNX both run it, so they agree.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn


class HeadOutputs(nn.Module):
    """Wraps a fitted head. A subclass's `forward` returns a dict with the task's `output_names` as keys."""

    def __init__(self, head: Any) -> None:
        super().__init__()
        self.head = head

    def for_export(self, x: Tensor, size: Sequence[int]) -> dict[str, Tensor]:
        """Compute an ONNX file's outputs from features x. A subclass may add maps at the images' `size`."""
        return self(x)
