"""Choose the few example pictures that are shown under the chart of a model for masks or anomalies.

An evaluation sees its pictures one at a time, and cannot keep them all. It offers each to an `Examples`, with
a *reason* to show it, such as "lowest IoU", and a priority. Only the best few for each reason are kept.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from .._pictures.resizing import Size, resized_picture, with_longer_side

_MAX_EXAMPLES = 6
_PREVIEW_SIDE = 256  # the longer side, in pixels


class Example(NamedTuple):
    path: Path | None
    reason: str  # why it is shown
    caption: str
    panels: dict[str, np.ndarray]  # pictures [H, W, 3], by their titles


class _Candidate(NamedTuple):
    priority: float
    place: int  # the picture's index in the evaluation
    example: Example


class Examples:
    def __init__(self) -> None:
        self._candidates: dict[str, list[_Candidate]] = {}  # for each reason, the highest priority first

    def offer(self, place: int, reason: str, priority: float, draw: Callable[[str], Example]) -> None:
        """Offer the picture with the index `place`. If it is among the best so far, call `draw(reason)`."""
        candidates = self._candidates.setdefault(reason, [])
        if len(candidates) < _MAX_EXAMPLES or priority > candidates[-1].priority:
            candidates.append(_Candidate(priority=priority, place=place, example=draw(reason)))
            candidates.sort(key=lambda candidate: -candidate.priority)
            del candidates[_MAX_EXAMPLES:]

    def chosen(self) -> list[Example]:
        """Choose the best example for each reason, then the second best and so on, and no picture twice."""
        by_place: dict[int, Example] = {}
        for rank in range(_MAX_EXAMPLES):
            for candidates in self._candidates.values():
                if rank < len(candidates) and len(by_place) < _MAX_EXAMPLES:
                    candidate = candidates[rank]
                    by_place.setdefault(candidate.place, candidate.example)
        return sorted(by_place.values(), key=lambda example: example.reason)


def preview_of(pixels: np.ndarray, size: Size) -> np.ndarray:
    """Resize a model's input [H, W, 3] to a small picture with the proportions of the original `size`."""
    preview_size = with_longer_side(size, _PREVIEW_SIDE)
    return np.asarray(resized_picture(Image.fromarray(pixels), preview_size, center_crop=False))
