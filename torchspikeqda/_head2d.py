"""The head for every position of a feature map."""

from numbers import Integral
from typing import Any

from ._head import SpikedQDAHead
from ._inputs.task import MaskTask, Task


class SpikedQDAHead2d(SpikedQDAHead):
    """A `SpikedQDAHead` in the place of `nn.Conv2d(in_features, num_classes, 1)`.

    Maps [N, in_features, H, W] give logits [N, num_classes, H, W], and classes and novelty [N, H, W]. Its
    labels are masks [N, height, width] or probabilities [N, num_classes, height, width], at the maps'
    resolution or any finer one. A position takes the commonest label of its pixels. `sample_weight` is one
    per image or one per pixel. Cross-validation holds out the positions of a map together, and also all the
    maps that have the same id in `groups` [N].

    Args:
        in_features: The number of channels p.
        num_classes: The number of classes K.
        ignore_index: The label of pixels to skip.
        options: The other arguments of `SpikedQDAHead`.

    Raises:
        TypeError, ValueError: If an argument is out of range.

    Example:
        >>> import torch
        >>> maps, masks = torch.randn(6, 8, 4, 4), torch.randint(2, (6, 32, 32))
        >>> SpikedQDAHead2d(8, 2).fit(maps, masks)(maps).shape
        torch.Size([6, 2, 4, 4])
    """

    _task_type = MaskTask  # It reads maps and masks in the place of embeddings and labels.
    ignore_index: int

    def __init__(
        self, in_features: int, num_classes: int, *, ignore_index: int = -100, **options: Any
    ) -> None:
        if isinstance(ignore_index, bool) or not isinstance(ignore_index, Integral):
            raise TypeError(f"ignore_index must be an integer such as 255, got {ignore_index!r}.")
        super().__init__(in_features, num_classes, **options)
        self.ignore_index = int(ignore_index)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ignore_index={self.ignore_index}"

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments as they are saved, with the name of the class that is to load them."""
        return super()._arguments() | {"kind": "SpikedQDAHead2d", "ignore_index": self.ignore_index}

    def _task(self) -> Task:
        task = super()._task()
        task.ignore_index = self.ignore_index
        return task
