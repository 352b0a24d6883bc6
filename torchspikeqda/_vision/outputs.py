"""The last step of a picture model: from features to the outputs that its task reads."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn


class HeadOutputs(nn.Module):
    """A subclass's `forward` takes features to tensors [N, ...], by the task's `output_names`."""

    def __init__(self, head: Any) -> None:
        super().__init__()
        self.head = head

    def for_export(self, x: Tensor, size: Sequence[int]) -> dict[str, Tensor]:
        """The outputs of an ONNX file, which may add maps at the images' own size."""
        return self(x)
