"""Draw a bar for each class's intersection over union (IoU), in the color that the class has in masks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .._metrics.masks import MaskEvaluation
from .._metrics.text import percent, shown_names
from .names import as_text, shortened

_MAX_CLASSES = 30
_SQUARES_X = -0.035  # Each class has a small square of its color here, just left of its bar.
_X_LIMITS = (-0.07, 1.17)  # with room for the squares, and for the text after a full bar


def draw_ious(evaluation: MaskEvaluation, colors: Sequence[tuple[int, int, int]], ax: Axes) -> None:
    """Draw on `ax`. If there are too many classes, only those with the lowest IoU are shown.

    `colors` has each class's red, green and blue, from 0 to 255.
    """
    ious = evaluation.iou  # NaN for an absent class
    weakest = np.argsort(ious, kind="stable")[:_MAX_CLASSES]
    shown = np.sort(weakest)
    rows = np.arange(len(shown))
    fills = np.array(colors)[shown] / 255

    # The outlines keep white visible. The squares show the color of a class whose bar has no length.
    bars = ax.barh(rows, np.nan_to_num(ious[shown]), height=0.7, color=fills, edgecolor="0.3", linewidth=0.8)
    squares_x = np.full(len(rows), _SQUARES_X)
    ax.scatter(squares_x, rows, marker="s", color=fills, edgecolors="0.3", linewidths=0.8)
    texts = ["absent" if np.isnan(iou) else percent(iou) for iou in ious[shown]]
    ax.bar_label(bars, texts, padding=3, size=9)

    names = shortened(shown_names(evaluation.class_names, classes=len(ious)))
    labels = [names[index] for index in shown]
    ax.set_yticks(rows, labels, size=9, **as_text(labels))  # plain text, in fonts that have its characters
    first_row_on_top = (len(rows) - 0.4, -0.6)
    ax.set(xlim=_X_LIMITS, xticks=np.linspace(0, 1, 6), ylim=first_row_on_top, xlabel="IoU")
    ax.xaxis.set_major_formatter(PercentFormatter(xmax=1))

    metric_name = "Held-out mean IoU" if evaluation.folds else "Mean IoU"
    title = f"{metric_name} {percent(evaluation.mean_iou)}"
    if len(shown) < len(ious):
        title += f"; the {len(shown)} weakest classes"
    ax.set_title(title)
