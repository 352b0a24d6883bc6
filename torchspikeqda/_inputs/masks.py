"""Bring segmentation masks and their weights down to the resolution of their feature maps."""

import torch
from torch import Tensor

from .._common.indexing import chunks, divide
from .labels import IGNORED_LABEL


def as_masks(masks: Tensor, shape: torch.Size, classes: int) -> Tensor:
    """Indices [N, height, width] or probabilities [N, height, width, K], for maps of shape [N, H, W, p]."""
    given = list(masks.shape)
    if masks.ndim == 2 and shape[0] == 1:
        masks = masks[None]
    elif masks.ndim == 4 and masks.shape[1] in (1, classes):
        masks = masks[:, 0] if masks.shape[1] == 1 else masks.permute(0, 2, 3, 1)
    if masks.ndim != (4 if given[1:2] == [classes] and len(given) == 4 else 3) or len(masks) != shape[0]:
        raise ValueError(
            f"Expected masks of shape [{shape[0]}, height, width] with one class index per pixel, or "
            f"[{shape[0]}, {classes}, height, width] with probabilities; got {given}. For one label per "
            "image, pool the maps and use SpikedQDAHead."
        )
    if masks.shape[1] < shape[1] or masks.shape[2] < shape[2]:
        raise ValueError(
            f"The masks of size {list(masks.shape[1:3])} are coarser than the maps, {list(shape[1:3])}. "
            "Pass masks at the maps' resolution or a finer one, such as the images'."
        )
    return masks


def pooled_masks(
    labels: Tensor, probabilities: Tensor | None, weights: Tensor | None, size: torch.Size, classes: int
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The three, for positions `size` [H, W], from those of pixels [N, height, width] with -100 to skip.

    A position takes the label with the most weight among its pixels, and a tie goes to the pixel at its
    center. Its probabilities and its weight are the means over its labeled pixels.
    """
    height, width = size
    device = labels.device
    down, middle_row = _cells(labels.shape[1], height, device)
    across, middle_column = _cells(labels.shape[2], width, device)
    cells = (down[:, None] * width + across).flatten()
    votes = (2 + (middle_row[:, None] & middle_column).float()).flatten()

    def summed(values: Tensor) -> Tensor:
        sums = values.new_zeros(len(values), height * width, *values.shape[3:])
        return sums.index_add_(1, cells, values.flatten(1, 2)).unflatten(1, (height, width))

    winners = [labels.new_zeros(0, height, width)]
    for chunk in chunks(len(labels), max(len(cells), height * width * (classes + 1))):
        # A spare class takes the skipped pixels, and those that the caller is about to refuse.
        own = labels[chunk].flatten(1)
        own = own.masked_fill((own < 0) | (own > classes), classes)
        counted = votes.expand_as(own) if weights is None else votes * weights[chunk].flatten(1)
        tally = counted.new_zeros(len(own), height * width * (classes + 1))
        tally.scatter_add_(1, cells * (classes + 1) + own, counted)
        most, best = tally.view(len(own), height, width, classes + 1)[..., :classes].max(3)
        winners.append(best.masked_fill(most == 0, IGNORED_LABEL))
    result = torch.cat(winners)
    if probabilities is not None:
        probabilities = summed(
            probabilities * ((labels >= 0) * (1 if weights is None else weights))[..., None]
        )
        probabilities = divide(probabilities, probabilities.sum(3, keepdim=True))
        result = torch.where(result < 0, result, probabilities.argmax(3))
    if weights is not None:
        weights = divide(summed(weights * (labels >= 0)), summed((labels >= 0).to(weights.dtype)))
    return result, probabilities, weights


def _cells(pixels: int, cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, the cell of each pixel's center, and whether it is that cell's middle pixel."""
    places = torch.arange(pixels, device=device)
    cell = (2 * places + 1) * cells // (2 * pixels)
    return cell, places == (2 * cell + 1) * pixels // (2 * cells)
