"""Find near copies by their thumbnails: pictures saved again, mirrored, brightened, cropped or turned.

A *thumbnail* is a small gray picture, stored with the picture's mean color. Its *details* are its grays less
their local means. Its *spectrum* sums up their frequencies, in a way that no mirror or quarter turn changes.

The distance between two pictures is 1 minus the correlation of their details. Closeness alone makes no copy,
since a fixed camera takes distinct pictures that are closer still. So copies must also be far closer to each
other than to the rest.

1. Give each picture a few candidates: its nearest neighbors by its thumbnail's spectrum and by its features.
2. Measure its distance to each, under the best of the eight turns and mirrors. For the likeliest few, measure
   it again after *aligning* them, which undoes a small shift, zoom and rotation.
3. Accept the close candidates that come before a wide gap in its sorted distances.
4. Drop a pair if the candidate has close neighbors of its own, but no such gap.

Axes: N pictures, n of them at a time, k candidates for each, S pixels a side, and P pairs.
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

# The candidates for each picture. Their number limits how many near copies of it can be found.
_CANDIDATES_BY_SPECTRUM = 24
_CANDIDATES_BY_FEATURES = 4
_FARTHEST_COPY = 0.1  # a distance
# More than a few copies must be closer still, or they are more likely one scene under a fixed camera.
_FEW_COPIES = 5
_FARTHEST_AMONG_MANY = 0.03
_GAP = 4  # The next picture lies at least this many times as far away as a copy.
_NOISE = 0.001  # the distance that rounding alone can cause
_MOST_ALIGNED = 2  # candidates for each picture
_WORTH_ALIGNING = 0.35  # A candidate is aligned only if its correlation at half the size is above this.
_AT_ONCE = 128  # pictures


def near_pairs(thumbnails: np.ndarray, sketches: np.ndarray) -> np.ndarray:
    """The pairs [P, 2] of distinct pictures that are near copies, as indices into the N thumbnails.

    `sketches` [N, d] are short summaries of the pictures' features, which a crop changes less than it changes
    a thumbnail. They are overwritten.
    """
    if len(thumbnails) < 2:
        return np.zeros((0, 2), np.int32)
    candidates = _candidates_of(thumbnails, sketches)

    parts = [_distances(thumbnails, batch, candidates[batch]) for batch in _batches(len(thumbnails))]
    distances = np.concatenate(parts)
    del parts  # This frees their memory.
    distances[_is_repeat(candidates)] = np.inf

    is_copy = _before_a_gap(distances)
    pictures, columns = is_copy.nonzero()
    copies = candidates[pictures, columns]

    # A candidate with close neighbors and no gap after them is one of many similar pictures, and no copy.
    # One with no close neighbor at all is kept, since its own candidates may just have missed the picture.
    has_copies = is_copy[copies].any(1)
    has_no_close_neighbor = distances[copies].min(1) > _FARTHEST_COPY
    return np.stack([pictures, copies], 1)[has_copies | has_no_close_neighbor]


def look_alike(pair: np.ndarray) -> bool:
    """Whether the two thumbnails in the rows of `pair` are as close as near copies are."""
    first_to_second = _distances(pair, batch=slice(1), candidates=np.array([[1]]))
    return bool(first_to_second < _FARTHEST_COPY)


def _candidates_of(thumbnails: np.ndarray, sketches: np.ndarray) -> np.ndarray:
    """Each picture's candidates [N, k] in ascending order. One that both searches find occurs twice."""
    total = len(thumbnails)
    spectra = np.concatenate([spectra_of(_details(grays_of(thumbnails[batch]))) for batch in _batches(total)])
    by_spectrum = nearest_others(standardized(spectra), min(_CANDIDATES_BY_SPECTRUM, total - 1))
    by_features = nearest_others(standardized(sketches), min(_CANDIDATES_BY_FEATURES, total - 1))
    candidates = np.concatenate([by_spectrum, by_features], 1)
    candidates.sort(1)
    return candidates


def _is_repeat(candidates: np.ndarray) -> np.ndarray:
    """Whether each sorted candidate [n, k] equals the one before, because both searches found it."""
    is_repeat = np.zeros(candidates.shape, dtype=bool)
    is_repeat[:, 1:] = candidates[:, 1:] == candidates[:, :-1]
    return is_repeat


def _distances(thumbnails: np.ndarray, batch: slice, candidates: np.ndarray) -> np.ndarray:
    """The distances [n, k] from a batch of pictures to their candidates. It is 1 if their colors differ."""
    own = grays_of(thumbnails[batch])  # [n, S, S]
    others = grays_of(thumbnails[candidates])  # [n, k, S, S]
    distances = 1 - correlations(_details(own), _details(others)).max(2)  # the best of the eight turns

    # A copy that was cropped or turned a little is still far, but correlates at half the size.
    coarse_correlations = correlations(_details(halved(own)), _details(halved(others)))  # [n, k, 8]
    may_align = (distances > _FARTHEST_COPY) & ~_is_repeat(candidates)
    rows, columns = _worth_aligning(coarse_correlations.max(2), may_align)
    best_turns = coarse_correlations[rows, columns].argmax(1)
    aligned_distances = 1 - aligned_correlations(turns_of(own)[rows, best_turns], others[rows, columns])
    distances[rows, columns] = np.minimum(distances[rows, columns], aligned_distances)

    is_same_color = have_one_tint(thumbnails[batch, None], thumbnails[candidates])
    return np.where(is_same_color, distances, 1)


def _worth_aligning(coarse_correlations: np.ndarray, may_align: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of each picture's best few candidates, from two arrays [n, k]."""
    scores = np.where(may_align, coarse_correlations, -1)
    best_columns = np.argsort(-scores, axis=1, kind="stable")[:, :_MOST_ALIGNED]
    is_promising = np.take_along_axis(scores, best_columns, 1) > _WORTH_ALIGNING
    rows, ranks = is_promising.nonzero()
    return rows, best_columns[rows, ranks]


def _before_a_gap(distances: np.ndarray) -> np.ndarray:
    """Whether each candidate [N, k] is close, and comes before a wide gap in the sorted distances."""
    with_infinity = np.pad(distances, ((0, 0), (0, 1)), constant_values=np.inf)
    with_infinity.sort(axis=1)
    ascending = with_infinity[:, :-1]
    following = with_infinity[:, 1:]

    ranks = np.arange(ascending.shape[1])
    is_close = ascending < np.where(ranks < _FEW_COPIES, _FARTHEST_COPY, _FARTHEST_AMONG_MANY)
    has_gap = following > _GAP * (ascending + _NOISE)
    # The end of the candidates is no gap. But a set of two pictures has nothing beyond them, and may still
    # hold copies.
    is_real_gap = np.isfinite(following) | (len(distances) == 2)

    farthest_copy = np.where(is_close & has_gap & is_real_gap, ascending, -1).max(1, keepdims=True)
    return distances <= farthest_copy


def _batches(total: int) -> Iterator[slice]:
    """Slices that take so many pictures a few at a time."""
    for start in range(0, total, _AT_ONCE):
        yield slice(start, start + _AT_ONCE)


def _details(grays: np.ndarray) -> np.ndarray:
    """Gray pictures [..., S, S] as they are correlated: less their local means, and at unit length."""
    return at_unit_length(detail_of(grays))
