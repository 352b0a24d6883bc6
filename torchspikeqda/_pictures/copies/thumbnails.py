"""Small gray pictures, and how alike two of them are under the eight turns and mirrors.

Axes: N pictures, n of them at a time, k candidates for each, and S pixels a side.
"""

import numpy as np
from PIL import Image

SIDE = 32
THUMBNAIL_BYTES = SIDE**2 + 3  # the gray pixels, and the picture's mean color
_WINDOW = 5
_LEAST_CONTRAST = 0.25  # in gray levels. Fainter detail is mostly rounding.
_FREQUENCIES = 16
_MOST_TINT = 0.08  # the difference of two copies' colors, in shares of their brightness
_GRAY_TINT = 0.005


def thumbnail_of(pixels: np.ndarray) -> np.ndarray:
    """uint8 [THUMBNAIL_BYTES], of RGB pixels [H, W, 3]. Samples files hold these."""
    small = Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    color = np.asarray(small).mean((0, 1)).round().astype(np.uint8)
    return np.concatenate([np.asarray(small.convert("L")).ravel(), color])


def grays_of(thumbnails: np.ndarray) -> np.ndarray:
    """float32 [..., S, S], of thumbnails [..., THUMBNAIL_BYTES]."""
    return thumbnails[..., : SIDE**2].reshape(*thumbnails.shape[:-1], SIDE, SIDE).astype(np.float32)


def detail_of(grays: np.ndarray) -> np.ndarray:
    """Pictures [..., S, S] less their local means, which is what a change of lighting leaves alone."""
    side = grays.shape[-1]
    places = np.arange(side)
    window = (abs(places[:, None] - places) <= _WINDOW // 2).astype(np.float32)
    window /= window.sum(1, keepdims=True)
    return grays - window @ grays @ window.T


def at_unit_length(details: np.ndarray) -> np.ndarray:
    """Pictures [..., S, S] at length 1, or at 0 where they are blank."""
    lengths = np.sqrt(np.einsum("...ij,...ij->...", details, details))[..., None, None]
    return details * np.where(lengths > _LEAST_CONTRAST * details.shape[-1], 1 / lengths.clip(min=1e-6), 0)


def halved(grays: np.ndarray) -> np.ndarray:
    """[..., S/2, S/2]."""
    rows = grays[..., ::2, :] + grays[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def sketches_of(thumbnails: np.ndarray) -> np.ndarray:
    """Summaries [n, 67] of thumbnails that a small crop hardly changes, for pictures without features."""
    layouts = halved(halved(grays_of(thumbnails))).reshape(len(thumbnails), -1)
    return np.concatenate([layouts - layouts.mean(1, keepdims=True), thumbnails[:, -3:]], 1, dtype=np.float32)


def turns_of(grays: np.ndarray) -> np.ndarray:
    """[n, 8, S, S]: each picture [n, S, S] under the eight turns and mirrors."""
    sides = (grays, grays[:, :, ::-1])
    return np.stack([np.rot90(side, turn, (1, 2)) for side in sides for turn in range(4)], 1)


def correlations(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[n, k, 8], between the turns of details [n, S, S] and candidates [n, k, S, S], all of length 1."""
    turns = turns_of(own).reshape(len(own), 8, -1)
    return others.reshape(*others.shape[:2], -1) @ turns.transpose(0, 2, 1)


def spectra_of(details: np.ndarray) -> np.ndarray:
    """Summaries [n, 135] of details [n, S, S] that no turn or mirror changes.

    A mirror changes only the signs of the cosine transform, and a quarter turn also transposes it.
    """
    basis = np.cos(np.pi / SIDE * np.outer(np.arange(_FREQUENCIES), np.arange(SIDE) + 0.5)).astype(np.float32)
    squares = np.square(basis @ details @ basis.T)
    rows, columns = np.triu_indices(_FREQUENCIES)
    return (squares[:, rows, columns] + squares[:, columns, rows])[:, 1:] ** 0.25


def have_one_tint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether pairs of thumbnails have about the same color, or one of them is gray."""
    tints = [
        (colors := one[..., -3:] + 1.0) / colors.sum(-1, keepdims=True) - 1 / 3 for one in (first, second)
    ]
    is_gray = np.minimum(*(abs(tint).max(-1) for tint in tints)) < _GRAY_TINT
    return is_gray | (abs(tints[0] - tints[1]).max(-1) < _MOST_TINT)
