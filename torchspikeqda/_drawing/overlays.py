"""Draw heat or classes over a picture. Pictures are uint8 [H, W, 3]."""

from collections.abc import Sequence

import numpy as np

_WARM = (230, 30, 0)
_HOT = (255, 235, 60)
_HEAT_OPACITY = 0.75  # at the hottest point
_CLASS_OPACITY = 0.45
_UNLABELED = (128, 128, 128)


def with_heat(picture: np.ndarray, heat: np.ndarray, coldest: float, hottest: float) -> np.ndarray:
    """The picture in paler colors, tinted from red to yellow as the heat [H, W] runs through this range."""
    strength = ((heat - coldest) / max(hottest - coldest, 1e-30)).clip(0, 1)[..., None]
    color = np.multiply(_WARM, 1 - strength**2) + np.multiply(_HOT, strength**2)
    return _blended(_paler(picture), color, _HEAT_OPACITY * strength)


def with_classes(picture: np.ndarray, indices: np.ndarray, colors: Sequence[Sequence[int]]) -> np.ndarray:
    """The picture in paler colors, tinted by each pixel's class [H, W], with a line along their borders.

    A negative index is a pixel without a label. The first class is usually the background, and is not tinted.
    """
    palette = np.array([*colors, _UNLABELED], np.float32)
    opacity = np.where(indices == 0, 0, _CLASS_OPACITY)
    around = np.pad(indices, 1, mode="edge")
    for neighbors in (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]):
        opacity[(neighbors != indices) & (indices > 0)] = 1
    return _blended(_paler(picture), palette[indices.clip(min=-1)], opacity[..., None])


def _paler(picture: np.ndarray) -> np.ndarray:
    return (picture + picture.mean(2, keepdims=True)) / 2


def _blended(below: np.ndarray, above: np.ndarray, opacity: np.ndarray) -> np.ndarray:
    return (below + opacity * (above - below)).round().astype(np.uint8)
