"""Bring segmentation masks and their weights down to the resolution of their feature maps.

A mask has a label for each pixel, but the head is fitted on the positions of a map, of which there are fewer.
Each position covers a rectangle of pixels, which is called its cell. `MaskTask` takes these steps:

1. `as_masks` checks the masks' shape, and puts their axes in one order.
2. `downsampled_masks` gives each position the label that wins a vote among the pixels of its cell.
3. `class_areas` measures the classes in the masks, so that the fit can warn of one that lost most votes.

`Targets` hold class indices as `labels`, where a negative one means "skip", and may also hold `weights` and
soft labels as `probabilities`. Their `mapped` applies one function to each of these tensors.

Axes: N maps of H by W positions with p features, masks of height by width pixels, and K classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.indexing import chunks, count_by_class, divide, shares_of
from .._common.labels import IGNORED_LABEL
from .._fit.moments import Targets
from .mask_mistakes import refuse_pictures

# Each pixel casts this many votes, times any weight that it has. The pixel at a cell's center casts one more,
# so it counts 1.5 times.
_VOTES_PER_PIXEL = 2


class _Cells(NamedTuple):
    """How the pixels of a flattened mask are divided among the positions of a flattened map."""

    total: int  # the number of cells, H W
    of_pixel: Tensor  # the cell that each pixel lies in, [height width]
    is_central: Tensor  # whether a pixel is the one at its cell's center, [height width]


def as_masks(masks: Tensor, shape: torch.Size, classes: int, ignore_index: int) -> Tensor:
    """Check the masks for maps of `shape` [N, H, W, p].

    Returns class indices [N, height, width], or probabilities [N, height, width, K].
    """
    count, map_height, map_width, _ = shape
    refuse_pictures(masks, classes, ignore_index)  # It raises for masks that were loaded as RGB or RGBA.
    masks = _with_standard_axes(masks, count, classes)
    if masks.shape[1] < map_height or masks.shape[2] < map_width:
        raise ValueError(
            f"The masks of size {list(masks.shape[1:3])} are coarser than the maps, "
            f"{[map_height, map_width]}. Pass masks at the maps' resolution or a finer one, such as the "
            "images'."
        )
    return masks


def downsampled_masks(pixels: Targets, size: torch.Size) -> Targets:
    """The targets [N, H, W] of maps of `size` (H, W), from the targets [N, height, width] of the pixels.

    A position takes the label with the most weight among its pixels, where the pixel at its center counts 1.5
    times. With equal weights, that only breaks a tie. With unequal ones, the center can also beat a slightly
    heavier rival.

    A position's weight is the mean over its labeled pixels, and its probabilities are their weighted mean.
    With probabilities, its label is the most probable class.
    """
    cells = _cells_of(pixels.labels, size)
    pixels = pixels.mapped(lambda values: values.flatten(1, 2))
    labels = _majority_labels(pixels, cells)

    is_labeled = pixels.labels >= 0
    pixel_weights = is_labeled if pixels.weights is None else is_labeled * pixels.weights

    probabilities = None
    if pixels.probabilities is not None:
        probabilities = shares_of(_sum_by_cell(pixels.probabilities * pixel_weights[..., None], cells))
        # With soft labels, the vote only decides which positions are skipped.
        labels = torch.where(labels < 0, labels, probabilities.argmax(2))

    weights = None
    if pixels.weights is not None:
        total_weights = _sum_by_cell(pixel_weights, cells)
        labeled_pixels = _sum_by_cell(is_labeled.to(pixel_weights.dtype), cells)
        weights = divide(total_weights, labeled_pixels)

    positions = Targets(labels=labels, classes=pixels.classes, weights=weights, probabilities=probabilities)
    return positions.mapped(lambda values: values.unflatten(1, size))


def class_areas(pixels: Tensor, positions: Tensor, classes: int) -> Tensor:
    """How many positions [K] each class's pixels would fill.

    `pixels` [N, height, width] and `positions` [N, H, W] are the labels before and after downsampling. A map
    whose positions are all skipped is not counted.
    """
    is_map_used = (positions >= 0).flatten(1).any(1)
    is_counted = (pixels >= 0) & is_map_used[:, None, None]
    pixel_counts = count_by_class(pixels.clamp(min=0).flatten(), classes, mask=is_counted.flatten())
    positions_per_pixel = positions.shape[1:].numel() / pixels.shape[1:].numel()
    return pixel_counts.float() * positions_per_pixel


def _with_standard_axes(masks: Tensor, count: int, classes: int) -> Tensor:
    """The masks of `count` maps as [N, height, width] or [N, height, width, K], from any accepted shape."""
    if masks.ndim == 2 and count == 1:  # one mask without a batch axis
        return masks[None]
    if masks.ndim == 3 and len(masks) == count:
        return masks
    if masks.ndim == 4 and len(masks) == count:
        channels = masks.shape[1]
        if channels == 1:
            return masks[:, 0]
        if channels == classes:
            return masks.permute(0, 2, 3, 1)
    raise ValueError(
        f"Expected masks of shape [{count}, height, width] with one class index per pixel, or "
        f"[{count}, {classes}, height, width] with probabilities; got {list(masks.shape)}. For one label per "
        "image, pool the maps and use SpikedQDAHead."
    )


def _cells_of(labels: Tensor, size: torch.Size) -> _Cells:
    """Divide masks with these labels [N, height, width] into a grid of `size` (H, W)."""
    _, mask_height, mask_width = labels.shape
    map_height, map_width = size
    cell_rows, is_central_row = _cells_along_axis(mask_height, map_height, labels.device)
    cell_columns, is_central_column = _cells_along_axis(mask_width, map_width, labels.device)
    cell_of_pixel = cell_rows[:, None] * map_width + cell_columns
    is_central = is_central_row[:, None] & is_central_column
    return _Cells(
        total=map_height * map_width, of_pixel=cell_of_pixel.flatten(), is_central=is_central.flatten()
    )


def _cells_along_axis(pixels: int, cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, the cell [pixels] that each pixel's center lies in, and whether it is the central one.

    The center of pixel i lies at (i + 1/2) / pixels of the axis, and likewise for a cell. Both parts of that
    fraction are doubled, to stay with integers.
    """
    pixel = torch.arange(pixels, device=device)
    cell = (2 * pixel + 1) * cells // (2 * pixels)
    central_pixel = (2 * cell + 1) * pixels // (2 * cells)
    return cell, pixel == central_pixel


def _majority_labels(pixels: Targets, cells: _Cells) -> Tensor:
    """The winning label [N, H W] of each cell, from the pixels' targets [N, height width].

    A cell without any labeled pixel gets IGNORED_LABEL. The masks are handled a few at a time, to bound the
    memory.
    """
    count = len(pixels.labels)
    votes = _VOTES_PER_PIXEL + cells.is_central.float()
    labels = pixels.labels.new_empty(count, cells.total)
    numbers_per_mask = max(len(cells.of_pixel), cells.total * (pixels.classes + 1))
    for chunk in chunks(count, numbers_per_mask):
        chunk_labels = pixels.labels[chunk]
        if pixels.weights is None:
            chunk_votes = votes.expand_as(chunk_labels)
        else:
            chunk_votes = votes * pixels.weights[chunk]
        most_votes, winners = _votes_by_class(chunk_labels, chunk_votes, cells, pixels.classes).max(2)
        labels[chunk] = winners.masked_fill(most_votes == 0, IGNORED_LABEL)
    return labels


def _votes_by_class(labels: Tensor, votes: Tensor, cells: _Cells, classes: int) -> Tensor:
    """Each class's votes in each cell [n, H W, K], from the pixels' labels and votes [n, height width]."""
    # A spare class takes the skipped pixels, and those with a wrong label, which the caller will refuse.
    spare_class = classes
    bins_per_cell = classes + 1
    labels = labels.masked_fill((labels < 0) | (labels > classes), spare_class)
    bin_of_pixel = cells.of_pixel * bins_per_cell + labels
    totals = votes.new_zeros(len(labels), cells.total * bins_per_cell)
    totals.scatter_add_(1, bin_of_pixel, votes)
    return totals.unflatten(1, (cells.total, bins_per_cell))[..., :spare_class]


def _sum_by_cell(values: Tensor, cells: _Cells) -> Tensor:
    """Sum the pixels' values [N, height width, ...] to [N, H W, ...]."""
    sums = values.new_zeros(len(values), cells.total, *values.shape[2:])
    return sums.index_add_(1, cells.of_pixel, values)
