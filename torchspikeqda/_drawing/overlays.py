"""Draw a heat map or a mask of classes over a picture. Pictures are uint8 [H, W, 3], in RGB."""

from collections.abc import Sequence

import numpy as np

_RED = (230, 30, 0)
_YELLOW = (255, 235, 60)
_GRAY = (128, 128, 128)
_HEAT_OPACITY = 0.75  # at the hottest point
_CLASS_OPACITY = 0.45


def with_heat(picture: np.ndarray, heat: np.ndarray, coldest: float, hottest: float) -> np.ndarray:
    """Tint the picture from clear through red to yellow, as the heat [H, W] runs from coldest to hottest."""
    heat_range = max(hottest - coldest, 1e-30)  # avoids dividing by zero
    strength = ((heat - coldest) / heat_range).clip(0, 1)[..., None]
    yellow_share = strength**2
    color = np.multiply(_RED, 1 - yellow_share) + np.multiply(_YELLOW, yellow_share)
    return _blended(_paler(picture), color, opacity=_HEAT_OPACITY * strength)


def with_classes(picture: np.ndarray, indices: np.ndarray, colors: Sequence[Sequence[int]]) -> np.ndarray:
    """Tint each pixel with the color of its class [H, W], and draw a solid line along the classes' borders.

    Class 0 is usually the background, and is not tinted. A negative index is a pixel without a label, which
    is tinted gray.
    """
    palette = np.array([*colors, _GRAY], np.float32)
    color = palette[indices.clip(min=-1)]  # The index -1 picks the gray.
    opacity = np.where(indices == 0, 0, _CLASS_OPACITY)
    opacity[_is_on_border(indices) & (indices > 0)] = 1
    return _blended(_paler(picture), color, opacity[..., None])


def _is_on_border(indices: np.ndarray) -> np.ndarray:
    """Mark the pixels [H, W] that have a neighbor of another class."""
    padded = np.pad(indices, 1, mode="edge")
    above = padded[:-2, 1:-1]
    below = padded[2:, 1:-1]
    left = padded[1:-1, :-2]
    right = padded[1:-1, 2:]
    return (above != indices) | (below != indices) | (left != indices) | (right != indices)


def _paler(picture: np.ndarray) -> np.ndarray:
    """Move each pixel halfway to its gray value, so that a tint stands out."""
    return (picture + picture.mean(2, keepdims=True)) / 2


def _blended(below: np.ndarray, above: np.ndarray, opacity: np.ndarray) -> np.ndarray:
    return (below + opacity * (above - below)).round().astype(np.uint8)
