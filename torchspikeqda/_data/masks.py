"""Bring segmentation masks down to the resolution of their feature maps."""

import torch
from torch import Tensor

from .._math.indexing import row_blocks
from .inputs import IGNORED_LABEL


def as_masks(masks: Tensor, shape: torch.Size) -> Tensor:
    """Masks [N, height, width] for rows of shape [N, H, W, p], without reading their values."""
    given = list(masks.shape)
    if masks.ndim == 4 and masks.shape[1] == 1:
        masks = masks[:, 0]
    elif masks.ndim == 2 and shape[0] == 1:
        masks = masks[None]
    if masks.ndim != 3 or len(masks) != shape[0]:
        raise ValueError(
            f"Expected masks of shape [{shape[0]}, height, width] with one class index a pixel, got {given}. "
            "Use masks.argmax(1) for one-hot masks. For one label an image, pool the maps and use "
            "SpikedQDAHead."
        )
    if masks.shape[1] < shape[1] or masks.shape[2] < shape[2]:
        raise ValueError(
            f"The masks of size {list(masks.shape[1:])} are coarser than the maps, {list(shape[1:3])}. "
            "Pass masks at the maps' resolution or a finer one, such as the images'."
        )
    return masks


def cell_labels(masks: Tensor, rows: Tensor, classes: int, ignore_index: int) -> Tensor:
    """The commonest label among the pixels of each position of rows [N, H, W, p]: [N, H, W], on their device.

    A position with no labelled pixel gets -100, and a tie goes to the pixel at its centre.
    """
    (_, height, width, _), device = rows.shape, rows.device
    (down, middle_row), (across, middle_column) = (
        _cells(masks.shape[1], height, device),
        _cells(masks.shape[2], width, device),
    )
    first_slots = ((down[:, None] * width + across) * (classes + 1)).flatten()
    votes = (2 + (middle_row[:, None] & middle_column).float()).flatten()
    results = []
    for block in masks.split(row_blocks(max(len(votes), height * width * (classes + 1), 1))):
        block = block.long().to(device).flatten(1)
        # A spare class takes the ignored pixels, and those that the caller is about to refuse.
        block = block.masked_fill((block == ignore_index) | (block < 0) | (block > classes), classes)
        tally = votes.new_zeros(len(block), height * width * (classes + 1))
        tally.scatter_add_(1, first_slots + block, votes.expand_as(block))
        most, labels = tally.view(len(block), height, width, classes + 1)[..., :classes].max(3)
        results.append(labels.masked_fill(most == 0, IGNORED_LABEL))
    return torch.cat(results)


def _cells(pixels: int, cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, the cell of each pixel's centre, and whether it is that cell's middle pixel."""
    places = torch.arange(pixels, device=device)
    cell = (2 * places + 1) * cells // (2 * pixels)
    return cell, places == (2 * cell + 1) * pixels // (2 * cells)
