"""Draw a multi-label model's chart: for each tag a bar for its average precision, and two dots.

A *tag* is one of the model's labels. The dots are the precision and the recall at the tag's threshold. If the
tags are many, they are spread over several panels.
"""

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
_MAX_TAGS = 3 * _TAGS_PER_PANEL
_PANEL_INCHES = 5
_ROW_INCHES = 0.24


def tags_figure(metrics: Metrics) -> Figure:
    shown = _tags_to_show(metrics.average_precision)
    panel_count = math.ceil(len(shown) / _TAGS_PER_PANEL)
    tags_by_panel = np.array_split(shown, panel_count)
    rows = len(tags_by_panel[0])  # No other panel has more.

    width = 2 + _PANEL_INCHES * panel_count
    height = 1.7 + _ROW_INCHES * rows
    figure = Figure(figsize=(width, height), layout="constrained")
    first_row_on_top = (rows - 0.5, -0.5)
    for number, tags in enumerate(tags_by_panel, 1):
        ax = figure.add_subplot(1, panel_count, number, ylim=first_row_on_top)
        _draw_tags(metrics, tags, ax)
    handles, labels = ax.get_legend_handles_labels()  # They are the same in every panel.
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(_title_of(metrics, shown_count=len(shown)))
    return figure


def _tags_to_show(average_precision: np.ndarray) -> np.ndarray:
    """Return the tags' indices, from the best down. If there are too many, the best are left out."""
    weakest = np.argsort(average_precision, kind="stable")[:_MAX_TAGS]  # Tags without samples sort last.
    shown = np.sort(weakest)  # Equally good tags keep their own order.
    best_first = np.argsort(-average_precision[shown], kind="stable")
    return shown[best_first]


def _draw_tags(metrics: Metrics, tags: np.ndarray, ax: Axes) -> None:
    rows = np.arange(len(tags))
    ax.barh(rows, metrics.average_precision[tags], height=0.7, color="#c6dbef", label="average precision")
    ax.plot(metrics.precision[tags], rows, "o", color="#08519c", markersize=5, label="precision")
    ax.plot(metrics.recall[tags], rows, "D", color="#d95f02", fillstyle="none", markersize=7, label="recall")
    names = shortened(metrics.names)
    sizes = metrics.sizes  # how many samples have each tag
    labels = [f"{names[tag]} ({sizes[tag]})" for tag in tags]
    ax.set_yticks(rows, labels, size=9, **as_text(labels))  # plain text, in fonts that have its characters
    ax.set(xlim=(-0.03, 1.03), ylabel="tag (samples)", axisbelow=True)
    ax.xaxis.set_major_formatter(PercentFormatter(xmax=1))
    ax.grid(axis="x", color="0.9")


def _title_of(metrics: Metrics, shown_count: int) -> str:
    metric_name = "Held-out mean average precision" if metrics.folds else "Mean average precision"
    mean_average_precision = percent(defined_mean(metrics.average_precision))
    macro_f1 = percent(defined_mean(metrics.f1))
    title = f"{metric_name} {mean_average_precision}, macro F1 {macro_f1}"
    tag_count = len(metrics.average_precision)
    if shown_count < tag_count:
        title += f"; the {shown_count} weakest of {tag_count} tags"
    return title
