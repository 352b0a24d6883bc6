"""Bring segmentation masks and their weights down to the resolution of their feature maps."""

import torch
from torch import Tensor

from .._common.indexing import chunks, divide, shares_of
from .._fit.moments import Targets
from .labels import IGNORED_LABEL


def as_masks(masks: Tensor, shape: torch.Size, classes: int) -> Tensor:
    """Indices [N, height, width] or probabilities [N, height, width, K], for maps of shape [N, H, W, p]."""
    count, height, width, _ = shape
    given = list(masks.shape)
    channels = given[1] if masks.ndim == 4 else 0
    if masks.ndim == 2 and count == 1:
        masks = masks[None]
    elif channels == 1:
        masks = masks[:, 0]
    elif channels == classes:
        masks = masks.permute(0, 2, 3, 1)
    if (masks.ndim != 3 and channels != classes) or len(masks) != count:
        raise ValueError(
            f"Expected masks of shape [{count}, height, width] with one class index per pixel, or "
            f"[{count}, {classes}, height, width] with probabilities; got {given}. For one label per "
            "image, pool the maps and use SpikedQDAHead."
        )
    if masks.shape[1] < height or masks.shape[2] < width:
        raise ValueError(
            f"The masks of size {list(masks.shape[1:3])} are coarser than the maps, {[height, width]}. "
            "Pass masks at the maps' resolution or a finer one, such as the images'."
        )
    return masks


def pooled_masks(pixels: Targets, size: torch.Size) -> Targets:
    """The targets of positions `size` [H, W], from those of pixels [N, height, width].

    A position takes the label with the most weight among its pixels, and a tie goes to the pixel at its
    center. Its probabilities and its weight are the means over its labeled pixels.
    """
    height, width = size
    positions = height * width
    classes = pixels.classes
    count, rows, columns = pixels.labels.shape
    device = pixels.labels.device
    down, middle_row = _cells(rows, height, device)
    across, middle_column = _cells(columns, width, device)
    cells = (down[:, None] * width + across).flatten()
    votes = (2 + (middle_row[:, None] & middle_column).float()).flatten()
    pixels = pixels.mapped(lambda values: values.flatten(1, 2))
    is_labeled = pixels.labels >= 0

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(count, positions, *values.shape[2:]).index_add_(1, cells, values)

    labels = pixels.labels.new_empty(count, positions)
    options = classes + 1  # A spare class takes the skipped pixels, and those that the caller will refuse.
    tally_size = positions * options
    for chunk in chunks(count, max(len(cells), tally_size)):
        own = pixels.labels[chunk]
        own = own.masked_fill((own < 0) | (own > classes), classes)
        counted = votes.expand_as(own) if pixels.weights is None else votes * pixels.weights[chunk]
        tally = counted.new_zeros(len(own), tally_size).scatter_add_(1, cells * options + own, counted)
        most, best = tally.unflatten(1, (positions, options))[..., :classes].max(2)
        labels[chunk] = best.masked_fill(most == 0, IGNORED_LABEL)
    weights = probabilities = None
    shares = is_labeled if pixels.weights is None else is_labeled * pixels.weights
    if pixels.probabilities is not None:
        probabilities = shares_of(summed(pixels.probabilities * shares[..., None]))
        labels = torch.where(labels < 0, labels, probabilities.argmax(2))
    if pixels.weights is not None:
        weights = divide(summed(shares), summed(is_labeled.to(shares.dtype)))
    return Targets(labels, classes, weights, probabilities).mapped(lambda values: values.unflatten(1, size))


def _cells(pixels: int, cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, the cell of each pixel's center, and whether it is that cell's middle pixel."""
    places = torch.arange(pixels, device=device)
    cell = (2 * places + 1) * cells // (2 * pixels)
    return cell, places == (2 * cell + 1) * pixels // (2 * cells)
