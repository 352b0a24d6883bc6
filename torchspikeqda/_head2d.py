"""The head for every position of a feature map."""

from numbers import Integral
from typing import Any

from ._data.rows import Layout
from ._head import SpikedQDAHead


class SpikedQDAHead2d(SpikedQDAHead):
    """A `SpikedQDAHead` in the place of `nn.Conv2d(in_features, num_classes, 1)`.

    Maps [N, in_features, H, W] give logits [N, num_classes, H, W], and classes and novelty [N, H, W]. Its
    labels are masks [N, height, width], at the maps' resolution or any finer one. A position takes the
    commonest label of its pixels. The positions of a map form one group, unless `groups` [N] says more.

    Args:
        in_features: The number of channels p.
        num_classes: The number of classes K.
        ignore_index: The label of pixels to skip.
        options: The other arguments of `SpikedQDAHead`.
    """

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

    def _layout(self) -> Layout:
        return Layout(*super()._layout()[:3], self.ignore_index)
