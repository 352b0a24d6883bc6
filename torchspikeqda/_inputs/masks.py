"""Bring segmentation masks and their weights down to the resolution of their feature maps."""

import torch
from torch import Tensor

from .._common.indexing import chunks, count_by_class, divide, shares_of
from .._common.messages import listed
from .._fit.moments import Targets
from .labels import IGNORED_LABEL


def as_masks(masks: Tensor, shape: torch.Size, classes: int, ignore_index: int) -> Tensor:
    """Indices [N, height, width] or probabilities [N, height, width, K], for maps of shape [N, H, W, p]."""
    count, height, width, _ = shape
    given = list(masks.shape)
    _refuse_pictures(masks, classes, ignore_index)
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


def cause_of_wrong_values(masks: Tensor, classes: int, ignore_index: int) -> str | None:
    """A likely reason, and its remedy, why masks [N, height, width] hold values that are no classes."""
    values, counts = masks.cpu().double().unique(return_counts=True)
    is_counted = values != ignore_index
    values = values[is_counted]
    counts = counts[is_counted]
    if not values.isfinite().all() or values[0] < 0:
        return None
    is_whole = bool((values % 1 == 0).all())
    in_bytes = values * 255
    if is_whole and values[values > 0].tolist() == [255]:
        return (
            "The masks are black and white, with the values 0 and 255. Pass masks > 0. If 255 marks pixels "
            "without a label, set ignore_index=255."
        )
    if not is_whole and values[-1] <= 1 and (in_bytes - in_bytes.round()).abs().max() < 1e-3:
        return (
            "The masks look divided by 255, as ToTensor does. Load them with PILToTensor or np.asarray, or "
            "pass (255 * masks).round()."
        )
    # Interpolation, like JPEG, gives many rare values between those of the classes.
    commonest = counts.sort(descending=True).values[: classes + 1]
    if len(values) > 2 * classes + 2 and commonest.sum() > 0.5 * counts.sum():
        return (
            f"The masks hold {len(values)} different values, so they look resized with smooth interpolation "
            "or saved as JPEG. Resize masks with the nearest neighbor, and save them as PNG."
        )
    if not is_whole and (values[counts.argmax()] % 1 == 0):
        return "The masks look resized with smooth interpolation. Resize them with the nearest neighbor."
    if is_whole and len(values) <= classes and values[-1] == 255 and values[-2] >= classes:
        return (
            f"The masks hold the gray levels {listed(values.long().tolist())}. Number them from 0, as with "
            f"torch.bucketize(masks, torch.tensor({values.long().tolist()}))."
        )
    return None


def _refuse_pictures(masks: Tensor, classes: int, ignore_index: int) -> None:
    """Raise for masks that were loaded as RGB or RGBA pictures, with the channels first or last."""
    if masks.ndim != 4 or masks.shape[1] == 1:
        return
    if masks.shape[1] not in (3, 4):
        if masks.shape[3] not in (3, 4) or masks.shape[1] == classes:
            return
        masks = masks.movedim(3, 1)
    elif masks.shape[1] == classes and _are_probabilities(masks, ignore_index):
        return
    if _are_probabilities(masks, ignore_index) and masks.shape[1] == classes:
        raise ValueError("The masks have their classes on the last axis. Pass masks.movedim(-1, 1).")
    if masks.shape[1] == classes and masks.max() == 1 and (masks.sum(1) <= 1).all():
        raise ValueError(
            "The masks look one-hot, but some pixels are 0 in every channel. Set all the channels of a pixel "
            f"without a label to {ignore_index}. If those pixels are background, give it a channel of its "
            "own."
        )
    if (masks[:, :3] == masks[:, :1]).all():
        raise ValueError(
            "The masks have three equal channels, as a gray picture has once it is converted to RGB. Pass "
            "one channel, or load the masks without convert('RGB')."
        )
    raise ValueError(
        "The masks are in colors (RGB), but the head needs one class index per pixel, or probabilities that "
        "sum to 1. Load a PNG with a palette without convert('RGB'), which gives the indices. Otherwise, "
        "replace each color with its class's index."
    )


def _are_probabilities(masks: Tensor, ignore_index: int) -> bool:
    """Whether masks [N, K, height, width] are meant as probabilities, though some may be faulty."""
    if masks.is_floating_point() and (masks.min() < 0 or not masks.isfinite().all()):  # logits, or NaN
        return True
    is_skipped = (masks == ignore_index).all(1)
    sums_to_one = (masks.float().sum(1) - 1).abs() < 0.1
    return bool((sums_to_one | is_skipped).float().mean() > 0.9)


def downsampled_masks(pixels: Targets, size: torch.Size) -> Targets:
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


def class_areas(pixels: Tensor, positions: Tensor, classes: int) -> Tensor:
    """How many positions [K] each class's pixels would fill, from the labels of both.

    A map whose positions are all skipped is not counted.
    """
    is_used = (positions >= 0).flatten(1).any(1)
    counts = count_by_class(
        pixels.clamp(min=0).flatten(), classes, ((pixels >= 0) & is_used[:, None, None]).flatten()
    )
    return counts.float() * (positions.shape[1:].numel() / pixels.shape[1:].numel())


def _cells(pixels: int, cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Along one axis, the cell of each pixel's center, and whether it is that cell's middle pixel."""
    places = torch.arange(pixels, device=device)
    cell = (2 * places + 1) * cells // (2 * pixels)
    return cell, places == (2 * cell + 1) * pixels // (2 * cells)
