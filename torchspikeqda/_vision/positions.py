"""Choose the resolution of a fit on masks, and the positions of the maps that it learns from.

Masks are class indices [H, W], which are negative where a pixel has no label.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._metrics.arithmetic import defined_mean
from .._metrics.counts import counts_of
from .._metrics.masks import pixel_confusion
from .._pictures.resizing import Size, resized_indices

STRIDE = 4
_SIDES = (192, 256, 320, 384, 448)
_MOST_ENLARGEMENT = 2
_KEPT_IOU = 0.85
_POSITIONS = (8000, 24_000)  # the least and the most. More do not raise the IoU.
_POSITIONS_PER_PICTURE = 250
_POSITIONS_PER_CLASS = 1000


def size_for(masks: Sequence[np.ndarray], classes: int, size_of: Callable[[int], Size]) -> Size:
    """The smallest image size at which the masks lose little when they are reduced to the maps' grid.

    A larger size finds thinner classes, but gives each position less context. `size_of` turns the side of
    a square into a height and a width of the same area.
    """
    own_side = np.median([math.sqrt(mask.size) for mask in masks])
    sides = [side for side in _SIDES if side <= max(_MOST_ENLARGEMENT * own_side, _SIDES[0])]
    for side in sides:
        height, width = size_of(side)
        if _mean_iou_on_grid(masks, classes, (height // STRIDE, width // STRIDE)) >= _KEPT_IOU:
            break
    return size_of(side)


def sampling_rates(areas: np.ndarray, positions: int) -> np.ndarray:
    """The share [K] of each class's positions to keep, from each picture's shares of the classes [N, K].

    A class gets positions in proportion to the square root of its area, so that a rare one has enough.
    """
    pictures, classes = areas.shape
    total = np.clip(max(_POSITIONS_PER_PICTURE * pictures, _POSITIONS_PER_CLASS * classes), *_POSITIONS)
    counts = positions * areas.sum(0)
    wanted = total * np.sqrt(counts) / np.sqrt(counts).sum()
    return (wanted / counts.clip(min=1e-9)).clip(max=1)


def sampled_positions(
    mask: np.ndarray, grid: Size, rates: np.ndarray, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """Some flat indices into the grid [n], and their classes [n].

    A position can be drawn for a class if the class covers at least half as much of it as of any position
    in this mask. So a wide class must cover half of the position, and a thin one still gets some.
    """
    shares = _shares_on_grid(mask, grid, len(rates))
    is_candidate = (shares > 0) & (shares >= shares.max(0) / 2)
    positions, labels = (is_candidate & (random.random_sample(shares.shape) < rates)).nonzero()
    return positions, labels


def _shares_on_grid(mask: np.ndarray, grid: Size, classes: int) -> np.ndarray:
    """[h * w, K]: how much of each position each class covers."""
    height, width = grid
    cells = resized_indices(np.arange(height * width, dtype=np.int32).reshape(grid), mask.shape)
    is_labeled = mask >= 0
    pairs = cells[is_labeled].astype(np.int64) * classes + mask[is_labeled]
    counts = np.bincount(pairs, minlength=height * width * classes).reshape(-1, classes)
    return counts / np.bincount(cells.ravel(), minlength=height * width).clip(min=1)[:, None]


def _mean_iou_on_grid(masks: Sequence[np.ndarray], classes: int, grid: Size) -> float:
    """The mean IoU between the masks and their copies that were reduced to the grid and enlarged again."""
    confusion = np.zeros((classes, classes), np.int64)
    for mask in masks:
        coarse = resized_indices(resized_indices(mask, grid), mask.shape)
        confusion += pixel_confusion(np.where(coarse < 0, coarse, mask), coarse.clip(min=0), classes)
    return defined_mean(counts_of(confusion).iou) if confusion.any() else 1
