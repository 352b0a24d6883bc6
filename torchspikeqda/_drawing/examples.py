"""Keep a few pictures with their results, to show how a model did."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from .._pictures.resizing import Size, resized_picture, with_longer_side

_SHOWN = 6
_PREVIEW_SIDE = 256


class Example(NamedTuple):
    path: Path | None
    reason: str  # why it is shown
    caption: str
    panels: dict[str, np.ndarray]  # pictures [H, W, 3], by their titles


class _Kept(NamedTuple):
    merit: float
    place: int
    example: Example


class Examples:
    """For each reason, the examples with the highest merit."""

    def __init__(self) -> None:
        self._kept: dict[str, list[_Kept]] = {}

    def offer(self, place: int, reason: str, merit: float, draw: Callable[[str], Example]) -> None:
        """Offer the picture at this place. `draw` is given the reason, if the picture is kept."""
        kept = self._kept.setdefault(reason, [])
        if len(kept) < _SHOWN or merit > kept[-1].merit:
            kept.append(_Kept(merit, place, draw(reason)))
            kept.sort(key=lambda one: -one.merit)
            del kept[_SHOWN:]

    def chosen(self) -> list[Example]:
        """The examples to show: the best for each reason, then the second best, and no picture twice."""
        by_place: dict[int, Example] = {}
        for rank in range(_SHOWN):
            for kept in self._kept.values():
                if rank < len(kept) and len(by_place) < _SHOWN:
                    by_place.setdefault(kept[rank].place, kept[rank].example)
        return sorted(by_place.values(), key=lambda example: example.reason)


def preview_of(pixels: np.ndarray, size: Size) -> np.ndarray:
    """A model's pixels [H, W, 3] as a small picture with the shape of the picture's own size."""
    preview_size = with_longer_side(size, _PREVIEW_SIDE)
    return np.asarray(resized_picture(Image.fromarray(pixels), preview_size, center_crop=False))
