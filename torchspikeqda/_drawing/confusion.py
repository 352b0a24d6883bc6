"""Draw a confusion matrix, with a row for each true class and each cell shaded by its share of the row.

The columns are the predicted classes. A multi-label model has no such matrix. It gets a row for each label,
and three columns: the positives that were found, those that were missed, and the false alarms.
"""

from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._metrics.labels import Metrics
from .names import as_text, shortened

_MAX_CLASSES = 40
_MAX_COUNT = 9999  # that fits into a cell
_CELL_INCHES = 0.33
_LETTER_INCHES = 0.07


class _Matrix(NamedTuple):
    """The part of a confusion matrix that is drawn."""

    counts: np.ndarray  # [rows, columns]
    shares: np.ndarray  # each count's share of its whole row, which includes any classes that are not shown
    row_names: list[str]
    column_names: list[str]
    columns_are_classes: bool
    has_all_classes: bool
    has_short_counts: bool  # whether every count is a whole number that fits into a cell


def confusion_figure(metrics: Metrics) -> Figure:
    figure = Figure(figsize=confusion_size(metrics), layout="constrained")
    draw_confusion(metrics, figure.add_subplot())
    return figure


def confusion_size(metrics: Metrics) -> tuple[float, float]:
    """Return the width and height in inches of a figure that holds `draw_confusion`."""
    matrix = _shown_matrix(metrics)
    longest_name = max(len(name) for name in matrix.row_names)
    margin = 2 + _LETTER_INCHES * longest_name
    width = margin + _CELL_INCHES * len(matrix.column_names)
    height = margin + _CELL_INCHES * len(matrix.row_names)
    return max(width, 4.5), max(height, 4)


def draw_confusion(metrics: Metrics, ax: Axes) -> None:
    """Draw on `ax`. If there are too many classes, only those that are confused most are shown."""
    matrix = _shown_matrix(metrics)
    aspect: Literal["equal", "auto"] = "equal" if matrix.columns_are_classes else "auto"
    ax.imshow(matrix.shares, cmap="Blues", vmin=0, vmax=1, aspect=aspect)
    _write_cells(matrix, ax)

    rows = matrix.row_names
    columns = matrix.column_names
    style = as_text(rows)  # plain text, in fonts that have the names' characters
    ax.set_xticks(range(len(columns)), columns, rotation=45, ha="right", rotation_mode="anchor", **style)
    ax.set_yticks(range(len(rows)), rows, **style)
    ax.set(xlabel="predicted class" if matrix.columns_are_classes else "", ylabel="label")

    metric_name = "Held-out accuracy" if metrics.folds else "Accuracy"
    title = f"{metric_name} {metrics.accuracy:.1%}"
    if not matrix.has_all_classes:
        title += f"; the {len(rows)} most confused classes"
    ax.set_title(title)


def _shown_matrix(metrics: Metrics) -> _Matrix:
    # The grid has the `counts` [classes, columns] and each class's number of `errors`. Its `columns` are the
    # three titles for a multi-label model, and otherwise None.
    grid = metrics.kind.grid(metrics.confusion)
    most_confused = np.argsort(-grid.errors, kind="stable")[:_MAX_CLASSES]
    shown = np.sort(most_confused)
    names = metrics.names
    row_names = shortened(names[label] for label in shown)
    shown_columns = np.arange(len(grid.columns)) if grid.columns else shown
    cells = np.ix_(shown, shown_columns)
    row_totals = grid.counts.sum(axis=1, keepdims=True).clip(min=1e-300)  # An empty row gets shares of 0.
    return _Matrix(
        counts=grid.counts[cells],
        shares=grid.counts[cells] / row_totals[shown],
        row_names=row_names,
        column_names=grid.columns or row_names,
        columns_are_classes=not grid.columns,
        has_all_classes=len(shown) == len(grid.counts),
        has_short_counts=metrics.sample_weight is None and grid.counts.max() <= _MAX_COUNT,
    )


def _write_cells(matrix: _Matrix, ax: Axes) -> None:
    """Write each cell's count. If the counts are weighted or too long for a cell, write shares."""
    for (row, column), share in np.ndenumerate(matrix.shares):
        if share:
            text = str(matrix.counts[row, column]) if matrix.has_short_counts else f"{share:.0%}"
            color = "white" if share > 0.5 else "black"
            ax.text(column, row, text, color=color, ha="center", va="center", size=8)
