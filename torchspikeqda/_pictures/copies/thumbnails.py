"""Make the thumbnails by which near copies are found, and the summaries and comparisons of them.

A *thumbnail* is one row of bytes: a gray picture of 32 by 32 pixels, followed by the picture's mean color.
`near.py` compares the *details* of the gray pictures, which are the grays less their local means. A copy may
be mirrored or turned by quarters, so it tries all eight *turns*: four rotations, with and without a mirror.

Axes: n pictures, k candidates for each, and S pixels a side.
"""

import numpy as np
from PIL import Image

SIDE = 32
THUMBNAIL_BYTES = SIDE**2 + 3  # the gray pixels, and the picture's mean color
_WINDOW = 5  # the side of the square over which a local mean is taken
_LEAST_CONTRAST = 0.25  # in gray levels. Fainter detail is mostly rounding.
_FREQUENCIES = 16  # the lowest along each axis, for a spectrum
# A tint is each channel's share of the mean color, less the third that it has in gray.
_MOST_TINT_DIFFERENCE = 0.08  # between two copies
_GRAY_TINT = 0.005  # A picture with less is gray.


def thumbnail_of(pixels: np.ndarray) -> np.ndarray:
    """The thumbnail, uint8 [THUMBNAIL_BYTES], of RGB pixels [H, W, 3]. These are saved beside a model."""
    small = Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    mean_color = np.asarray(small).mean(axis=(0, 1)).round().astype(np.uint8)
    grays = np.asarray(small.convert("L"))
    return np.concatenate([grays.ravel(), mean_color])


def grays_of(thumbnails: np.ndarray) -> np.ndarray:
    """The gray pictures, float32 [..., S, S], in thumbnails [..., THUMBNAIL_BYTES]."""
    return thumbnails[..., : SIDE**2].reshape(*thumbnails.shape[:-1], SIDE, SIDE).astype(np.float32)


def detail_of(grays: np.ndarray) -> np.ndarray:
    """Pictures [..., S, S] less their local means, which is what a change of lighting leaves alone."""
    positions = np.arange(grays.shape[-1])
    # Row i of this matrix [S, S] averages the pixels around i. Applied along both axes, it is a box blur.
    averaging = (abs(positions[:, None] - positions) <= _WINDOW // 2).astype(np.float32)
    averaging /= averaging.sum(axis=1, keepdims=True)
    return grays - averaging @ grays @ averaging.T


def at_unit_length(details: np.ndarray) -> np.ndarray:
    """Pictures [..., S, S] scaled to a Euclidean length of 1, or to 0 if they are blank."""
    side = details.shape[-1]
    lengths = np.sqrt(np.einsum("...ij,...ij->...", details, details))[..., None, None]
    has_contrast = lengths > _LEAST_CONTRAST * side  # The length over S is the root mean square.
    return details * np.where(has_contrast, 1 / lengths.clip(min=1e-6), 0)


def halved(grays: np.ndarray) -> np.ndarray:
    """Pictures [..., S, S] at half the size, by averaging squares of 2 by 2 pixels."""
    row_sums = grays[..., ::2, :] + grays[..., 1::2, :]
    return (row_sums[..., ::2] + row_sums[..., 1::2]) / 4


def sketches_of(thumbnails: np.ndarray) -> np.ndarray:
    """Summaries [n, 67] that a small crop hardly changes, for pictures without a backbone's features.

    Each is the gray picture at 8 by 8 pixels less its mean, followed by the mean color.
    """
    coarse = halved(halved(grays_of(thumbnails))).reshape(len(thumbnails), -1)
    centered = coarse - coarse.mean(axis=1, keepdims=True)
    return np.concatenate([centered, _mean_colors_of(thumbnails)], axis=1, dtype=np.float32)


def spectra_of(details: np.ndarray) -> np.ndarray:
    """Summaries [n, 135] of details [n, S, S] that no turn changes.

    Let C be a picture's discrete cosine transform. A mirror changes only the signs of C, and a quarter turn
    also transposes it. So neither changes (C[i, j]^2 + C[j, i]^2)^(1/4). The summary lists that for all the
    frequencies i <= j, except for the constant term i = j = 0.
    """
    angles = np.pi / SIDE * np.outer(np.arange(_FREQUENCIES), np.arange(SIDE) + 0.5)
    basis = np.cos(angles).astype(np.float32)  # [frequencies, S]
    squares = np.square(basis @ details @ basis.T)
    i, j = np.triu_indices(_FREQUENCIES)
    energies = squares[:, i, j] + squares[:, j, i]
    return energies[:, 1:] ** 0.25


def turns_of(grays: np.ndarray) -> np.ndarray:
    """The eight turns [n, 8, S, S] of each picture [n, S, S]."""
    mirrored = grays[:, :, ::-1]
    turns = [np.rot90(view, quarters, axes=(1, 2)) for view in (grays, mirrored) for quarters in range(4)]
    return np.stack(turns, axis=1)


def correlations(details: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The correlations [n, k, 8] of each turn of the details [n, S, S] with their candidates [n, k, S, S].

    Both must have length 1, so that a correlation is a dot product.
    """
    count, candidate_count = candidates.shape[:2]
    turns = turns_of(details).reshape(count, 8, -1)
    return candidates.reshape(count, candidate_count, -1) @ turns.transpose(0, 2, 1)


def have_one_tint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether pairs of thumbnails have about the same color, or one of them is gray."""
    first_tint = _tints_of(first)
    second_tint = _tints_of(second)
    weaker_tint = np.minimum(abs(first_tint).max(axis=-1), abs(second_tint).max(axis=-1))
    difference = abs(first_tint - second_tint).max(axis=-1)
    return (weaker_tint < _GRAY_TINT) | (difference < _MOST_TINT_DIFFERENCE)


def _tints_of(thumbnails: np.ndarray) -> np.ndarray:
    colors = _mean_colors_of(thumbnails) + 1.0  # Black would otherwise divide by zero.
    return colors / colors.sum(axis=-1, keepdims=True) - 1 / 3


def _mean_colors_of(thumbnails: np.ndarray) -> np.ndarray:
    return thumbnails[..., -3:]
