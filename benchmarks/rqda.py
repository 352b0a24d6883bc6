"""The paper's baseline: QDA with H = (I + gamma S)^-1 for each inverse covariance."""

import numpy as np
from sklearn.model_selection import StratifiedKFold

GRID = 10 ** (np.arange(-10, 11) / 10)


def grid_errors(
    x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray
) -> tuple[np.ndarray, float]:
    """Test errors of R-QDA along the grid, and of plain QDA (NaN where a covariance is singular).

    One eigendecomposition a class serves the whole grid.
    """
    regularized = []
    plain = []
    for label in (0, 1):
        rows = x[y == label]
        values, vectors = decompose(rows)
        squares = ((test_x - rows.mean(0)) @ vectors) ** 2
        exists = len(rows) > x.shape[1] and values[0] > 0
        variances = np.vstack([1 + GRID[:, None] * values, values if exists else np.ones_like(values)])
        distances = squares @ (1 / variances).T
        scores = np.log(len(rows)) - (distances + np.log(variances).sum(1)) / 2
        regularized.append(scores)
        plain.append(exists)
    errors = ((regularized[1] > regularized[0]) != test_y[:, None]).mean(0)
    return errors[:-1], errors[-1] if all(plain) else np.nan


def fit_with_search(x: np.ndarray, y: np.ndarray) -> tuple[float, list[tuple[np.ndarray, np.ndarray]]]:
    """What a user would run: choose gamma by five folds, then decompose the whole classes."""
    folds = StratifiedKFold(5).split(x, y)
    errors = sum(grid_errors(x[kept], y[kept], x[held], y[held])[0] for kept, held in folds)
    return GRID[np.argmin(errors)], [decompose(x[y == label]) for label in (0, 1)]


def decompose(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(np.cov(rows.T))
    return values.clip(min=0), vectors
