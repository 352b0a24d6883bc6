"""Draw each tag's precision, recall and average precision."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .._metrics.arithmetic import defined_mean
from .._metrics.labels import Metrics
from .._metrics.text import percent
from .names import as_text, shortened

_TAGS_PER_PANEL = 35
_MOST_TAGS = 3 * _TAGS_PER_PANEL


def tags_figure(metrics: Metrics) -> Figure:
    """A row for each tag, from the highest average precision down. Of very many, those with the lowest."""
    average_precision = metrics.average_precision
    lowest_first = np.argsort(average_precision, kind="stable")  # Tags without samples sort last.
    shown = np.sort(lowest_first[:_MOST_TAGS])
    shown = shown[np.argsort(-average_precision[shown], kind="stable")]
    panels = np.array_split(shown, math.ceil(len(shown) / _TAGS_PER_PANEL))
    rows = len(panels[0])

    figure = Figure(figsize=(2 + 5 * len(panels), 1.7 + 0.24 * rows), layout="constrained")
    for place, tags in enumerate(panels, 1):
        ax = figure.add_subplot(1, len(panels), place, ylim=(rows - 0.5, -0.5))
        _draw_tags(metrics, tags, ax)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    title = (
        f"{'Held-out mean' if metrics.folds else 'Mean'} average precision "
        f"{percent(defined_mean(average_precision))}, macro F1 {percent(defined_mean(metrics.f1))}"
    )
    if len(shown) < len(average_precision):
        title += f"; the {len(shown)} weakest of {len(average_precision)} tags"
    figure.suptitle(title)
    return figure


def _draw_tags(metrics: Metrics, tags: np.ndarray, ax: Axes) -> None:
    rows = np.arange(len(tags))
    ax.barh(rows, metrics.average_precision[tags], height=0.7, color="#c6dbef", label="average precision")
    ax.plot(metrics.precision[tags], rows, "o", color="#08519c", markersize=5, label="precision")
    ax.plot(metrics.recall[tags], rows, "D", color="#d95f02", fillstyle="none", markersize=7, label="recall")
    names = shortened(metrics.names)
    sizes = metrics.sizes
    labels = [f"{names[tag]} ({sizes[tag]})" for tag in tags]
    ax.set_yticks(rows, labels, size=9, **as_text(labels))
    ax.set(xlim=(-0.03, 1.03), ylabel="tag (samples)", axisbelow=True)
    ax.xaxis.set_major_formatter(PercentFormatter(xmax=1))
    ax.grid(axis="x", color="0.9")
