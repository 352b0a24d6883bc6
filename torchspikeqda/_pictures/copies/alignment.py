"""Measure how alike two thumbnails are, once a small shift, zoom and rotation between them is undone.

`near.py` uses this to recognize a copy that was cropped or turned a little. The affine map A between a
template T and a moving picture I is found by the Lucas-Kanade method, in the inverse compositional form of
Baker and Matthews. With x = (row, column, 1) for a pixel, each step is

    J(x) = gradient of T at x, outer product with x     [6]
    p = inverse(sum_x J J^T + damping) sum_x J (I(A x) - T(x))
    A <- A inverse(identity + p)                        with p as the top two rows of a 3 by 3 matrix

T and I are the pictures' *details*: their grays less their local means, scaled to length 1. Coordinates run
from -1 to 1 across a picture, so a map that was found at half the size can be refined at the full one.

Axes: n pairs of pictures, with S pixels a side and P = S * S pixels in all.
"""

import numpy as np

from .thumbnails import at_unit_length, detail_of, halved

_COARSE_STEPS = 6
_FINE_STEPS = 3
_PROMISING = 0.8  # the correlation at half the size from which the full size is tried
_DAMPING = np.float32(0.01)  # keeps the Hessian of a blank picture invertible
_LARGEST_STEP = 0.2  # in any entry of the map
_LEAST_OVERLAP = 0.6  # the share of the template's pixels that must map into the other picture
_MOST_DISTORTION = 0.35  # of any entry of the map's linear part
# Between the scales of the two axes. A copy is zoomed and turned, but look-alikes also need stretching.
_MOST_STRETCH = 0.06


def aligned_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlations [n] of the details of gray pictures [n, S, S], or 0 where no small map aligns them."""
    maps, coarse = _align(halved(first), halved(second), _identity_maps(len(first)), _COARSE_STEPS)
    is_promising = coarse > _PROMISING
    maps, fine = _align(first[is_promising], second[is_promising], maps[is_promising], _FINE_STEPS)

    distortion = abs(maps[:, :2, :2] - np.eye(2)).max(axis=(1, 2))
    stretch = abs(maps[:, 0, 0] - maps[:, 1, 1])
    is_plausible = (distortion < _MOST_DISTORTION) & (stretch < _MOST_STRETCH)
    correlations = np.zeros_like(coarse)
    correlations[is_promising] = fine * is_plausible
    return correlations


def _align(
    first: np.ndarray, second: np.ndarray, maps: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Improve the maps [n, 3, 3] from the first pictures to the second. Return them and the correlations."""
    count, side, _ = first.shape
    grid = _pixel_centers(side)
    template = at_unit_length(detail_of(first))
    moving = at_unit_length(detail_of(second))
    step_matrices = _step_matrices(template, grid)
    template = template.reshape(count, side**2)

    for _ in range(steps):
        warped, is_inside = _sample_bilinear(moving, points=maps[:, :2] @ grid)
        residuals = (warped - template) * is_inside  # [n, P]
        step = step_matrices @ residuals[..., None]  # p, [n, 6, 1]
        change = _identity_maps(count)
        change[:, :2] += step.reshape(count, 2, 3).clip(-_LARGEST_STEP, _LARGEST_STEP)
        maps = maps @ np.linalg.inv(change)

    warped, is_inside = _sample_bilinear(moving, points=maps[:, :2] @ grid)
    return maps, _correlations_in_overlap(warped, template, is_inside)


def _identity_maps(count: int) -> np.ndarray:
    return np.tile(np.eye(3, dtype=np.float32), (count, 1, 1))


def _pixel_centers(side: int) -> np.ndarray:
    """The coordinates x = (row, column, 1) of every pixel's center, [3, P]."""
    centers = (np.arange(side, dtype=np.float32) + 0.5) * (2 / side) - 1
    rows = np.repeat(centers, side)
    columns = np.tile(centers, side)
    return np.stack([rows, columns, np.ones(side**2, np.float32)])


def _step_matrices(template: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The matrices [n, 6, P] that turn residuals into a step p. They depend only on the templates."""
    count, side, _ = template.shape
    pixel_width = 2 / side
    gradients = np.stack(np.gradient(template, pixel_width, axis=(1, 2)), axis=1)  # [n, 2, S, S]
    jacobians = (gradients.reshape(count, 2, 1, side**2) * grid).reshape(count, 6, side**2)
    hessians = jacobians @ jacobians.transpose(0, 2, 1) + _DAMPING * np.eye(6, dtype=np.float32)
    return np.linalg.inv(hessians) @ jacobians


def _sample_bilinear(pictures: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pictures' values [n, P] at points [n, 2, P], and whether each point lies clear of the edge."""
    count, side, _ = pictures.shape
    is_inside = (abs(points) < 1 - 2 / side).all(axis=1)
    in_pixels = (points + 1) * np.float32(side / 2) - np.float32(0.5)
    in_pixels = in_pixels.clip(0, side - 1.001)  # Each point needs a pixel below it and one to its right.

    corners = in_pixels.astype(np.int32)  # the pixel above and to the left of each point
    fractions = in_pixels - corners.astype(np.float32)
    down = fractions[:, 0]
    across = fractions[:, 1]

    flat = pictures.ravel()
    picture_starts = side**2 * np.arange(count)[:, None]
    top_left = corners[:, 0] * side + corners[:, 1] + picture_starts  # indices into `flat`
    upper = flat.take(top_left) * (1 - across) + flat.take(top_left + 1) * across
    lower = flat.take(top_left + side) * (1 - across) + flat.take(top_left + side + 1) * across
    return upper * (1 - down) + lower * down, is_inside


def _correlations_in_overlap(warped: np.ndarray, template: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """The cosines [n] of pictures [n, P] over the pixels that are inside, or 0 if too few are."""
    warped = warped * is_inside
    template = template * is_inside
    lengths = np.linalg.norm(warped, axis=1) * np.linalg.norm(template, axis=1)
    cosines = (warped * template).sum(axis=1) / (lengths + 1e-12)
    has_enough_overlap = is_inside.mean(axis=1) > _LEAST_OVERLAP
    return cosines * has_enough_overlap
