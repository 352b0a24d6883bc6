"""Draw a confusion matrix, with each cell shaded by its share of the true class."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._metrics.kinds import Grid
from .._metrics.labels import Metrics
from .names import as_text, shortened

_MOST_CLASSES = 40
_LARGEST_COUNT = 9999  # that fits into a cell


def confusion_figure(metrics: Metrics) -> Figure:
    figure = Figure(figsize=confusion_size(metrics), layout="constrained")
    draw_confusion(metrics, figure.add_subplot())
    return figure


def confusion_size(metrics: Metrics) -> tuple[float, float]:
    """The width and height in inches of a figure that holds `draw_confusion`."""
    grid = metrics.kind.grid(metrics.confusion)
    _, rows = _shown_classes(metrics, grid)
    columns = grid.columns or rows
    margin = 2 + 0.07 * max(map(len, rows))
    return max(margin + 0.33 * len(columns), 4.5), max(margin + 0.33 * len(rows), 4)


def draw_confusion(metrics: Metrics, ax: Axes) -> None:
    """Of very many classes, it shows those that are confused most."""
    grid = metrics.kind.grid(metrics.confusion)
    shown, rows = _shown_classes(metrics, grid)
    columns = grid.columns or rows
    cells = np.ix_(shown, np.arange(len(columns)) if grid.columns else shown)
    shares = grid.counts / grid.counts.sum(axis=1, keepdims=True).clip(min=1e-300)

    ax.imshow(shares[cells], cmap="Blues", vmin=0, vmax=1, aspect="auto" if grid.columns else "equal")
    # Pixels and weights give numbers that are too long for a cell, so their shares are written instead.
    are_counts = metrics.sample_weight is None and grid.counts.max() <= _LARGEST_COUNT
    counts = grid.counts[cells]
    for (row, column), share in np.ndenumerate(shares[cells]):
        if share:
            text = str(counts[row, column]) if are_counts else f"{share:.0%}"
            color = "white" if share > 0.5 else "black"
            ax.text(column, row, text, color=color, ha="center", va="center", size=8)
    style = as_text(rows)
    ax.set_xticks(range(len(columns)), columns, rotation=45, ha="right", rotation_mode="anchor", **style)
    ax.set_yticks(range(len(rows)), rows, **style)
    ax.set(xlabel="" if grid.columns else "predicted class", ylabel="label")
    title = f"{'Held-out accuracy' if metrics.folds else 'Accuracy'} {metrics.accuracy:.1%}"
    if len(shown) < len(grid.counts):
        title += f"; the {len(shown)} most confused classes"
    ax.set_title(title)


def _shown_classes(metrics: Metrics, grid: Grid) -> tuple[np.ndarray, list[str]]:
    """The indices and the names of the classes that get a row."""
    shown = np.sort(np.argsort(-grid.errors, kind="stable")[:_MOST_CLASSES])
    names = metrics.names
    return shown, shortened(names[label] for label in shown)
