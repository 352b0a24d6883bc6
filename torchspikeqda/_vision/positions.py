"""Choose the image size of a fit on masks, and the positions of the feature maps that it learns from.

A feature map has one position for each square of `STRIDE` pixels a side, and each position is one sample for
the head. There are far too many to keep. So `mask_fitting.py` calls `size_for` before it builds the backbone,
and then draws a share of each picture's positions with `sampling_rates` and `sampled_positions`.

A mask holds class indices [H, W], which are negative where a pixel has no label. The grid is the maps' size
(h, w). Axes: N pictures, K classes.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._metrics.arithmetic import defined_mean
from .._metrics.counts import counts_of
from .._metrics.masks import pixel_confusion
from .._pictures.resizing import Size, resized_indices

STRIDE = 4
_CANDIDATE_SIDES = (192, 256, 320, 384, 448)
_MAX_ENLARGEMENT = 2  # Beyond the first candidate, a typical picture is enlarged by at most this factor.
_MIN_IOU_ON_GRID = 0.85  # A size is large enough once the masks keep this mean IoU on its grid.
# The number of positions to draw grows with the pictures and with the classes, between these bounds.
_POSITIONS_PER_PICTURE = 250
_POSITIONS_PER_CLASS = 1000
_MIN_POSITIONS = 8000
_MAX_POSITIONS = 24_000  # More do not raise the IoU.
_MIN_COUNT = 1e-9  # avoids a division by zero for a class that no mask shows


def size_for(masks: Sequence[np.ndarray], classes: int, size_of: Callable[[int], Size]) -> Size:
    """Return the smallest image size at which the masks lose little when they are reduced to the grid.

    A larger size finds thinner classes, but gives each position less context. If no size is large enough,
    the largest is taken. `size_of` turns the side of a square into a height and a width of the same area.
    """
    typical_side = np.median([math.sqrt(mask.size) for mask in masks])
    max_side = max(_MAX_ENLARGEMENT * typical_side, _CANDIDATE_SIDES[0])
    sizes = [size_of(side) for side in _CANDIDATE_SIDES if side <= max_side]
    for height, width in sizes:
        grid = (height // STRIDE, width // STRIDE)
        if _mean_iou_on_grid(masks, classes, grid) >= _MIN_IOU_ON_GRID:
            return height, width
    return sizes[-1]


def _mean_iou_on_grid(masks: Sequence[np.ndarray], classes: int, grid: Size) -> float:
    """Return the mean IoU between the masks and copies that were reduced to the grid and enlarged again."""
    confusion = np.zeros((classes, classes), np.int64)
    for mask in masks:
        coarse = resized_indices(resized_indices(mask, grid), mask.shape)
        truth = np.where(coarse < 0, coarse, mask)  # A pixel counts only if both versions give it a label.
        confusion += pixel_confusion(truth, coarse.clip(min=0), classes)
    if not confusion.any():  # No pixel counts, so there is no loss to measure.
        return 1
    return defined_mean(counts_of(confusion).iou)  # over the classes that occur


def sampling_rates(areas: np.ndarray, positions_per_map: int) -> np.ndarray:
    """Return the share [K] of each class's positions to keep.

    `areas` [N, K] holds the share of each picture that each class covers. A class gets positions in
    proportion to the square root of its total area, so that a rare one has enough.
    """
    pictures, classes = areas.shape
    total = max(_POSITIONS_PER_PICTURE * pictures, _POSITIONS_PER_CLASS * classes)
    total = min(max(total, _MIN_POSITIONS), _MAX_POSITIONS)
    available = positions_per_map * areas.sum(0)
    wanted = total * np.sqrt(available) / np.sqrt(available).sum()
    return (wanted / available.clip(min=_MIN_COUNT)).clip(max=1)


def sampled_positions(
    mask: np.ndarray, grid: Size, rates: np.ndarray, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """Draw positions of one picture at these rates [K]. Return their flat indices [n] and their classes [n].

    A class's coverage of a position is its share of the pixels there. A position is a candidate for a class
    if that coverage is at least half of the class's highest in this picture. So a wide class must cover half
    of a position, and a thin one still has candidates. A position may be drawn for more than one class.
    """
    coverage = _coverage_on_grid(mask, grid, classes=len(rates))
    is_candidate = (coverage > 0) & (coverage >= coverage.max(0) / 2)
    is_drawn = random.random_sample(coverage.shape) < rates
    positions, labels = (is_candidate & is_drawn).nonzero()
    return positions, labels


def _coverage_on_grid(mask: np.ndarray, grid: Size, classes: int) -> np.ndarray:
    """Return the share of each position's pixels that each class has, [h * w, K]."""
    position_count = math.prod(grid)
    position_of_pixel = resized_indices(np.arange(position_count, dtype=np.int32).reshape(grid), mask.shape)
    is_labeled = mask >= 0
    # One number for each pair of a position and a class lets a single bincount count them all.
    pairs = position_of_pixel[is_labeled].astype(np.int64) * classes + mask[is_labeled]
    counts = np.bincount(pairs, minlength=position_count * classes).reshape(-1, classes)
    pixels_per_position = np.bincount(position_of_pixel.ravel(), minlength=position_count)
    return counts / pixels_per_position.clip(min=1)[:, None]
