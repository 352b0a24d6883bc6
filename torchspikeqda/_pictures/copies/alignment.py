"""How alike two thumbnails are once a small shift, zoom and rotation between them is undone.

The affine map comes from the steps of Lucas and Kanade, in the inverse compositional form of Baker and
Matthews, first at half the size and then at the full one.
"""

import numpy as np

from .thumbnails import at_unit_length, detail_of, halved

_COARSE_STEPS = 6
_FINE_STEPS = 3
_PROMISING = 0.8  # the correlation at half the size from which the full size is tried
_LEAST_OVERLAP = 0.6
_MOST_DISTORTION = 0.35  # of any entry of the map's linear part
_MOST_SHEAR = 0.06  # A copy is zoomed and turned, but look-alikes also need stretching to match.


def aligned_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlations [n] of the details of gray pictures [n, S, S], or 0 where no small map aligns them."""
    maps = np.tile(np.eye(3, dtype=np.float32), (len(first), 1, 1))
    maps, coarse = _aligned(halved(first), halved(second), maps, _COARSE_STEPS)
    is_promising = coarse > _PROMISING
    maps, fine = _aligned(first[is_promising], second[is_promising], maps[is_promising], _FINE_STEPS)
    is_small = abs(maps[:, :2, :2] - np.eye(2)).max((1, 2)) < _MOST_DISTORTION
    is_plain = abs(maps[:, 0, 0] - maps[:, 1, 1]) < _MOST_SHEAR
    result = np.zeros_like(coarse)
    result[is_promising] = fine * (is_small & is_plain)
    return result


def _aligned(
    first: np.ndarray, second: np.ndarray, maps: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Improve maps [n, 3, 3] from places in the first pictures to the second, and give the correlations [n].

    Places run from -1 to 1, so a map is the same at every size.
    """
    count, side, _ = first.shape
    centers = (np.arange(side, dtype=np.float32) + 0.5) * (2 / side) - 1
    places = np.stack([np.repeat(centers, side), np.tile(centers, side), np.ones(side**2, np.float32)])
    template = at_unit_length(detail_of(first))
    moving = at_unit_length(detail_of(second))
    slopes = np.stack(np.gradient(template, 2 / side, axis=(1, 2)), 1).reshape(count, 2, 1, side**2)
    jacobians = (slopes * places).reshape(count, 6, side**2)
    hessians = jacobians @ jacobians.transpose(0, 2, 1) + np.float32(0.01) * np.eye(6, dtype=np.float32)
    solvers = np.linalg.inv(hessians) @ jacobians
    template = template.reshape(count, side**2)
    for _ in range(steps):
        warped, is_inside = _sampled(moving, maps[:, :2] @ places)
        change = np.tile(np.eye(3, dtype=np.float32), (count, 1, 1))
        step = solvers @ ((warped - template) * is_inside)[..., None]
        change[:, :2] += step.reshape(count, 2, 3).clip(-0.2, 0.2)
        maps = maps @ np.linalg.inv(change)
    warped, is_inside = _sampled(moving, maps[:, :2] @ places)
    pair = [values * is_inside for values in (warped, template)]
    lengths = np.linalg.norm(pair[0], axis=1) * np.linalg.norm(pair[1], axis=1)
    return maps, (pair[0] * pair[1]).sum(1) / (lengths + 1e-12) * (is_inside.mean(1) > _LEAST_OVERLAP)


def _sampled(pictures: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bilinear values [n, P] at places [n, 2, P], and whether each place lies clear of the picture's edge."""
    count, side, _ = pictures.shape
    pixels = (places + 1) * np.float32(side / 2) - np.float32(0.5)
    is_inside = (abs(places) < 1 - 2 / side).all(1)
    pixels = pixels.clip(0, side - 1.001)
    corners = pixels.astype(np.int32)
    down, across = (pixels - corners.astype(np.float32)).transpose(1, 0, 2)
    index = corners[:, 0] * side + corners[:, 1] + side**2 * np.arange(count)[:, None]
    flat = pictures.ravel()
    upper = flat.take(index) * (1 - across) + flat.take(index + 1) * across
    lower = flat.take(index + side) * (1 - across) + flat.take(index + side + 1) * across
    return upper * (1 - down) + lower * down, is_inside
