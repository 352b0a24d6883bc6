"""Find near copies by their thumbnails: pictures saved again, mirrored, brightened, cropped or turned.

A distance is 1 less the correlation of two thumbnails' details. Closeness alone makes no copy, since a fixed
camera takes distinct pictures that are closer still. Copies are also far closer to each other than to the
rest.
"""

from collections.abc import Iterator

import numpy as np

from .alignment import aligned_correlations
from .neighbors import nearest_others, standardized
from .thumbnails import (
    at_unit_length,
    correlations,
    detail_of,
    grays_of,
    halved,
    have_one_tint,
    spectra_of,
    turns_of,
)

_BY_SPECTRUM = 24  # candidates for each picture, which is also the most near copies that it can have
_BY_FEATURES = 4
_FARTHEST = 0.1
# Many pictures that are only that close are more likely one scene under a fixed camera.
_FEW = 5
_FARTHEST_AMONG_MANY = 0.03
_GAP = 4  # The next picture lies at least this many times as far away as a copy.
_NOISE = 0.001  # the distance that rounding alone can cause
_ALIGNED = 2  # candidates for each picture
_WORTH_ALIGNING = 0.35  # the correlation at half the size
_AT_ONCE = 128


def near_pairs(thumbnails: np.ndarray, sketches: np.ndarray) -> np.ndarray:
    """The pairs [P, 2] of distinct pictures that are near copies.

    `sketches` [N, d] are short summaries of the pictures' features, which a crop changes less than it changes
    a thumbnail. They are overwritten.
    """
    total = len(thumbnails)
    if total < 2:
        return np.zeros((0, 2), np.int32)
    spectra = np.concatenate([spectra_of(_details(thumbnails[some])) for some in _batches(total)])
    candidates = np.concatenate(
        [
            nearest_others(standardized(spectra), min(_BY_SPECTRUM, total - 1)),
            nearest_others(standardized(sketches), min(_BY_FEATURES, total - 1)),
        ],
        1,
    )
    del spectra
    candidates.sort(1)
    distances = np.concatenate([_distances(thumbnails, some, candidates[some]) for some in _batches(total)])
    distances[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = np.inf  # Both searches found it.

    is_copy = _before_a_gap(distances)
    own, places = is_copy.nonzero()
    others = candidates[own, places]
    # The other picture must not object, as it would if it had close neighbors without a gap.
    is_agreed = is_copy[others].any(1) | (distances[others].min(1) > _FARTHEST)
    return np.stack([own, others], 1)[is_agreed]


def look_alike(pair: np.ndarray) -> bool:
    """Whether two thumbnails are as close as near copies are."""
    return bool(_distances(pair, slice(1), np.array([[1]])) < _FARTHEST)


def _batches(total: int) -> Iterator[slice]:
    return (slice(start, start + _AT_ONCE) for start in range(0, total, _AT_ONCE))


def _details(thumbnails: np.ndarray) -> np.ndarray:
    return at_unit_length(detail_of(grays_of(thumbnails)))


def _distances(thumbnails: np.ndarray, some: slice, candidates: np.ndarray) -> np.ndarray:
    """[n, k], from some pictures to their candidates. The likeliest few are aligned first."""
    own = grays_of(thumbnails[some])
    others = grays_of(thumbnails[candidates])
    distances = 1 - correlations(at_unit_length(detail_of(own)), at_unit_length(detail_of(others))).max(2)
    coarse = correlations(*(at_unit_length(detail_of(halved(grays))) for grays in (own, others)))
    likeness = np.where(distances > _FARTHEST, coarse.max(2), -1)
    likeness[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
    places = np.argsort(-likeness, axis=1, kind="stable")[:, :_ALIGNED]
    rows, ranks = (np.take_along_axis(likeness, places, 1) > _WORTH_ALIGNING).nonzero()
    places = places[rows, ranks]
    turned = turns_of(own)[rows, coarse[rows, places].argmax(1)]
    aligned = 1 - aligned_correlations(turned, others[rows, places])
    distances[rows, places] = np.minimum(distances[rows, places], aligned)
    return np.where(have_one_tint(thumbnails[some, None], thumbnails[candidates]), distances, 1)


def _before_a_gap(distances: np.ndarray) -> np.ndarray:
    """Mask [N, k] of the candidates that are close, and come before a wide gap in the sorted distances."""
    ordered = np.sort(np.pad(distances, ((0, 0), (0, 1)), constant_values=np.inf), axis=1)
    nearer = ordered[:, :-1]
    following = ordered[:, 1:]
    # A set with fewer pictures than there are candidates has nothing beyond them, and may still hold copies.
    has_more = np.isfinite(following) | (len(distances) == 2)
    farthest = np.where(np.arange(nearer.shape[1]) < _FEW, _FARTHEST, _FARTHEST_AMONG_MANY)
    ends_the_copies = (nearer < farthest) & (following > _GAP * (nearer + _NOISE)) & has_more
    return distances <= np.where(ends_the_copies, nearer, -1).max(1, keepdims=True)
