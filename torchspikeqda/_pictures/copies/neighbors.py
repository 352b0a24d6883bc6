"""Find each vector's nearest neighbors by cosine, exactly and without an N by N matrix.

`near.py` calls `standardized` and then `nearest_others`, to find the candidates for a picture's copies.

Axes: N vectors of d dimensions, and n of them at a time.
"""

import math

import numpy as np

_MOST_COSINES = 2**22  # in memory at a time
_FEWEST_ROWS = 64  # of cosines at a time, however long they are
_BUNDLE_SIZE = 32  # columns
_SPREAD_FLOOR = 0.3  # This share of the median spread keeps a nearly constant dimension from being blown up.
_TINY = 1e-12  # against a division by zero


def standardized(vectors: np.ndarray) -> np.ndarray:
    """Center and scale each column of vectors [N, d], and then scale each row to length 1, in place."""
    vectors -= vectors.mean(axis=0)
    spreads = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))  # [d]
    vectors /= spreads + _SPREAD_FLOOR * np.median(spreads) + _TINY
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))  # [N]
    vectors /= lengths[:, None] + _TINY
    return vectors


def nearest_others(vectors: np.ndarray, count: int) -> np.ndarray:
    """For each of the unit vectors [N, d], the `count` others with the largest cosines.

    The result [N, count] holds their indices, in no order. `count` must be under N.
    """
    total = len(vectors)
    rows_at_once = min(max(_MOST_COSINES // total, _FEWEST_ROWS), total)
    padded_total = _BUNDLE_SIZE * math.ceil(total / _BUNDLE_SIZE)
    buffer = np.full((rows_at_once, padded_total), -np.inf, np.float32)  # The padding stays at -inf.

    nearest = np.empty((total, count), np.int32)
    for start in range(0, total, rows_at_once):
        batch = vectors[start : start + rows_at_once]  # [n, d]
        cosines = buffer[: len(batch)]
        np.matmul(batch, vectors.T, out=cosines[:, :total])
        rows = np.arange(len(batch))
        cosines[rows, start + rows] = -np.inf  # A vector is not its own neighbor.
        nearest[start : start + rows_at_once] = _top_columns_by_bundles(cosines, count)
    return nearest


def _top_columns_by_bundles(cosines: np.ndarray, count: int) -> np.ndarray:
    """What `_top_columns` gives, but several times as fast for long rows.

    The columns are dealt into B bundles, so that bundle b holds the columns b, b + B, b + 2B and so on. The
    largest `count` values all lie in the `count` bundles with the largest maxima, so only those are ranked.
    """
    row_count, width = cosines.shape
    bundle_count = width // _BUNDLE_SIZE
    maxima = cosines.reshape(row_count, _BUNDLE_SIZE, bundle_count).max(axis=1)  # [n, B]
    best_bundles = _top_columns(maxima, min(count, bundle_count))

    offsets = bundle_count * np.arange(_BUNDLE_SIZE)  # from a bundle's first column to each of its columns
    candidates = (best_bundles[:, None] + offsets[:, None]).reshape(row_count, -1)
    best_candidates = _top_columns(np.take_along_axis(cosines, candidates, axis=1), count)
    return np.take_along_axis(candidates, best_candidates, axis=1)


def _top_columns(values: np.ndarray, count: int) -> np.ndarray:
    """The columns [n, count] of each row's largest values, in no order."""
    return np.argpartition(values, -count, axis=1)[:, -count:]
