"""Draw each class's IoU, in the color that the class has in masks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .._metrics.masks import MaskEvaluation
from .._metrics.text import percent, shown_names
from .names import as_text, shortened

_MOST_CLASSES = 30


def draw_ious(evaluation: MaskEvaluation, colors: Sequence[tuple[int, int, int]], ax: Axes) -> None:
    """`colors` are red, green and blue from 0 to 255. Of very many classes, it shows the weakest."""
    ious = evaluation.iou
    shown = np.sort(np.argsort(ious, kind="stable")[:_MOST_CLASSES])
    names = shortened(shown_names(evaluation.class_names, classes=len(ious)))
    labels = [names[label] for label in shown]
    rows = np.arange(len(shown))
    fills = np.array(colors)[shown] / 255

    # The outlines keep white visible. The squares show the color of a class whose bar has no length.
    bars = ax.barh(rows, np.nan_to_num(ious[shown]), height=0.7, color=fills, edgecolor="0.3", linewidth=0.8)
    ax.scatter(np.full(len(rows), -0.035), rows, marker="s", color=fills, edgecolors="0.3", linewidths=0.8)
    texts = ["absent" if np.isnan(iou) else percent(iou) for iou in ious[shown]]
    ax.bar_label(bars, texts, padding=3, size=9)
    ax.set_yticks(rows, labels, size=9, **as_text(labels))
    ax.set(xlim=(-0.07, 1.17), xticks=np.linspace(0, 1, 6), ylim=(len(rows) - 0.4, -0.6), xlabel="IoU")
    ax.xaxis.set_major_formatter(PercentFormatter(xmax=1))
    title = f"{'Held-out mean' if evaluation.folds else 'Mean'} IoU {percent(evaluation.mean_iou)}"
    if len(shown) < len(ious):
        title += f"; the {len(shown)} weakest classes"
    ax.set_title(title)
