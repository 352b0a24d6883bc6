"""Each vector's nearest others by cosine, in memory that grows linearly with their number."""

import numpy as np

_MOST_COSINES = 2**22  # at a time
_BUNDLE = 32


def standardized(vectors: np.ndarray) -> np.ndarray:
    """Center and scale each column of vectors [N, d], and then scale each row to length 1, in place."""
    vectors -= vectors.mean(0)
    spreads = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
    vectors /= spreads + 0.3 * np.median(spreads) + 1e-12
    vectors /= np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-12
    return vectors


def nearest_others(vectors: np.ndarray, count: int) -> np.ndarray:
    """The indices [N, count] of the others with the largest products, in no order. `count` is under N."""
    total = len(vectors)
    bundles = -(-total // _BUNDLE)
    rows_at_once = min(max(_MOST_COSINES // total, 64), total)
    cosines = np.full((rows_at_once, _BUNDLE * bundles), -np.inf, np.float32)
    nearest = np.empty((total, count), np.int32)
    for start in range(0, total, rows_at_once):
        own = vectors[start : start + rows_at_once]
        found = cosines[: len(own)]
        np.matmul(own, vectors.T, out=found[:, :total])
        found[np.arange(len(own)), np.arange(len(own)) + start] = -np.inf
        # The best columns all lie in the bundles of columns with the best maxima. Finding those first is
        # several times as fast as ranking every column.
        best = _largest(found.reshape(len(own), _BUNDLE, bundles).max(1), min(count, bundles))
        columns = (best[:, None] + bundles * np.arange(_BUNDLE)[:, None]).reshape(len(own), -1)
        chosen = _largest(np.take_along_axis(found, columns, 1), count)
        nearest[start : start + rows_at_once] = np.take_along_axis(columns, chosen, 1)
    return nearest


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(values, -count, axis=1)[:, -count:]
