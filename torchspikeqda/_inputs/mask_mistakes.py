"""Recognize the usual mistakes in loading segmentation masks, so that an error can name the remedy.

`refuse_pictures` finds masks that still have color channels. `cause_of_wrong_values` explains masks of the
right shape whose values are no class indices.

Axes: N masks of height by width pixels, C channels, K classes, and V distinct values.
"""

from torch import Tensor

from .._common.messages import listed

_WHITE = 255
_PICTURE_CHANNELS = (3, 4)  # RGB and RGBA
_BYTE_TOLERANCE = 1e-3  # how far from a whole number a byte may lie after it was divided and multiplied
# Masks are meant as probabilities if over this share of their pixels sum to 1, within this tolerance.
_LEAST_VALID_SHARE = 0.9
_SUM_TOLERANCE = 0.1


def refuse_pictures(masks: Tensor, classes: int, ignore_index: int) -> None:
    """Raise for masks that were loaded as RGB or RGBA pictures, with the channels first or last."""
    if masks.ndim != 4 or masks.shape[1] == 1:
        return
    has_class_axis = masks.shape[1] == classes
    if masks.shape[1] in _PICTURE_CHANNELS:
        # With three or four classes, only the values can tell probabilities from colors.
        if has_class_axis and _are_probabilities(masks, ignore_index):
            return
        raise ValueError(_problem_of_pictures(masks, classes, ignore_index))
    if masks.shape[3] in _PICTURE_CHANNELS and not has_class_axis:
        raise ValueError(_problem_of_pictures(masks.movedim(3, 1), classes, ignore_index))


def cause_of_wrong_values(masks: Tensor, classes: int, ignore_index: int) -> str | None:
    """A likely reason, and its remedy, why masks [N, height, width] hold values that are no classes."""
    values, counts = _distinct_values(masks, ignore_index)
    if not values.isfinite().all() or values[0] < 0:
        return None
    are_whole = bool((values % 1 == 0).all())

    if are_whole and values[values > 0].tolist() == [_WHITE]:
        return (
            "The masks are black and white, with the values 0 and 255. Pass masks > 0. If 255 marks pixels "
            "without a label, set ignore_index=255."
        )
    if not are_whole and _are_bytes_divided_by_255(values):
        return (
            "The masks look divided by 255, as ToTensor does. Load them with PILToTensor or np.asarray, or "
            "pass (255 * masks).round()."
        )
    if _has_many_rare_values(counts, classes):
        return (
            f"The masks hold {len(values)} different values, so they look resized with smooth interpolation "
            "or saved as JPEG. Resize masks with the nearest neighbor, and save them as PNG."
        )
    if not are_whole and _is_commonest_value_whole(values, counts):
        return "The masks look resized with smooth interpolation. Resize them with the nearest neighbor."
    if are_whole and _are_gray_levels(values, classes):
        levels = values.long().tolist()
        return (
            f"The masks hold the gray levels {listed(levels)}. Number them from 0, as with "
            f"torch.bucketize(masks, torch.tensor({levels}))."
        )
    return None


def _problem_of_pictures(masks: Tensor, classes: int, ignore_index: int) -> str:
    """The message for refused masks [N, C, height, width] of three or four channels."""
    has_channel_per_class = masks.shape[1] == classes
    # Probabilities get here only if they came with their channels last, which the caller has moved.
    if has_channel_per_class and _are_probabilities(masks, ignore_index):
        return "The masks have their classes on the last axis. Pass masks.movedim(-1, 1)."
    if has_channel_per_class and masks.max() == 1 and (masks.sum(1) <= 1).all():
        return (
            "The masks look one-hot, but some pixels are 0 in every channel. Set all the channels of a pixel "
            f"without a label to {ignore_index}. If those pixels are background, give it a channel of its "
            "own."
        )
    if (masks[:, :3] == masks[:, :1]).all():
        return (
            "The masks have three equal channels, as a gray picture has once it is converted to RGB. Pass "
            "one channel, or load the masks without convert('RGB')."
        )
    return (
        "The masks are in colors (RGB), but the head needs one class index per pixel, or probabilities that "
        "sum to 1. Load a PNG with a palette without convert('RGB'), which gives the indices. Otherwise, "
        "replace each color with its class's index."
    )


def _are_probabilities(masks: Tensor, ignore_index: int) -> bool:
    """Whether masks [N, K, height, width] are meant as probabilities, though some may be faulty."""
    if masks.is_floating_point() and (masks.min() < 0 or not masks.isfinite().all()):
        return True  # Logits and NaN are faulty probabilities. No picture holds them.
    is_skipped = (masks == ignore_index).all(1)
    sums_to_one = (masks.float().sum(1) - 1).abs() < _SUM_TOLERANCE
    valid_share = (sums_to_one | is_skipped).float().mean()
    return bool(valid_share > _LEAST_VALID_SHARE)


def _distinct_values(masks: Tensor, ignore_index: int) -> tuple[Tensor, Tensor]:
    """The masks' values [V] in ascending order, without `ignore_index`, and how many pixels [V] have each."""
    values, counts = masks.cpu().double().unique(return_counts=True)
    is_counted = values != ignore_index
    return values[is_counted], counts[is_counted]


def _are_bytes_divided_by_255(values: Tensor) -> bool:
    """Whether ascending values [V] are all multiples of 1 / 255, up to 1."""
    if values[-1] > 1:
        return False
    in_bytes = values * _WHITE
    return bool((in_bytes - in_bytes.round()).abs().max() < _BYTE_TOLERANCE)


def _has_many_rare_values(counts: Tensor, classes: int) -> bool:
    """Whether a few values cover most of the pixels, beside many others. `counts` [V] are their pixels.

    Interpolation, like JPEG, gives many rare values between those of the classes.
    """
    expected_values = classes + 1  # One more value may mark the pixels without a label.
    if len(counts) <= 2 * expected_values:
        return False
    commonest = counts.sort(descending=True).values[:expected_values]
    return bool(commonest.sum() > 0.5 * counts.sum())


def _is_commonest_value_whole(values: Tensor, counts: Tensor) -> bool:
    """Whether the one of values [V] with the largest of counts [V] is a whole number."""
    return bool(values[counts.argmax()] % 1 == 0)


def _are_gray_levels(values: Tensor, classes: int) -> bool:
    """Whether ascending whole values [V] are a gray for each class, such as 0, 128 and 255."""
    if len(values) > classes or values[-1] != _WHITE:
        return False
    # If all the values below 255 are valid class indices, 255 more likely marks the pixels without a label.
    return bool(values[-2] >= classes)
