"""The figures made of small pictures that the command saves beside a model, and their conversion to PNG.

`doubts_figure` shows the pictures whose classes or tags may be wrong. `examples_figure` shows a few results
of a model for masks or anomalies, under a chart. Figure sizes are in inches. `as_text` gives matplotlib's
arguments for drawing a user's names as plain text, in fonts that have their characters.
"""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import ImageOps

from .._common.messages import printable
from .._pictures.decoding import decode
from .._pictures.streaming import Reading
from .examples import Example
from .names import as_text

_MIN_COLUMNS = 3
_MAX_COLUMNS = 6
_MAX_DOUBTS = 24
_THUMBNAIL_PIXELS = 256
_PANEL_INCHES = 1.9  # the width of one picture
_CAPTIONED_PANEL_INCHES = 2.35  # the height of one with its text
# A text with more characters than the limit keeps only its start and its end.
_MAX_TEXT_LENGTH = 26
_KEPT_START = 15
_KEPT_END = 8
_GRAY = "0.35"


class Doubt(NamedTuple):
    """A picture whose held-out prediction contradicts its label."""

    path: Path
    label: str
    predicted: str
    probability: float


def doubts_figure(doubts: Sequence[Doubt], reading: Reading) -> Figure:
    """Draw the first few pictures in a grid, each with its label and its prediction.

    `reading` says how the model decodes a file: which channels to take, and which values are black and white.
    """
    if not doubts:
        return _notice("Every held-out prediction agrees with its label")
    doubts = doubts[:_MAX_DOUBTS]
    columns = min(max(len(doubts), _MIN_COLUMNS), _MAX_COLUMNS)
    rows = math.ceil(len(doubts) / columns)
    width = _PANEL_INCHES * columns
    height = _CAPTIONED_PANEL_INCHES * rows + 0.4  # with room for the title
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle("The most doubtful labels, the worst first")

    texts = []
    for doubt in doubts:
        texts += [doubt.label, doubt.predicted, doubt.path.name]
    text_style = as_text(texts)
    for number, doubt in enumerate(doubts, 1):
        ax = figure.add_subplot(rows, columns, number, xticks=[], yticks=[])
        _draw_doubt(doubt, reading, text_style, ax)
    return figure


def _draw_doubt(doubt: Doubt, reading: Reading, text_style: dict[str, Any], ax: Axes) -> None:
    try:
        image = decode(doubt.path, reading.ranges, _THUMBNAIL_PIXELS, reading.bands).image
    except (OSError, ValueError):  # A saved model can be updated after its earlier pictures were deleted.
        ax.text(0.5, 0.5, "The file is gone", ha="center", va="center", size=8, color=_GRAY)
    else:
        ax.imshow(ImageOps.pad(image, (_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS), color="white"))
    ax.set_box_aspect(1)
    labeled = _shortened(f"labeled {doubt.label or 'nothing'}")
    predicted = _shortened(f"predicted {doubt.predicted or 'nothing'}")
    ax.set_title(f"{labeled}\n{predicted}", size=9, **text_style)
    caption = f"{_shortened(doubt.path.name)}, {doubt.probability:.0%} sure"
    ax.set_xlabel(caption, size=7, color=_GRAY, **text_style)


def examples_figure(examples: Sequence[Example], chart_rows: int) -> tuple[Figure, Axes]:
    """Draw a column of panels for each example, such as a picture and its heat map.

    Returns the figure, and empty axes above the examples, on which to draw a chart with `chart_rows` rows.
    """
    panel_titles = list(examples[0].panels)  # All examples have the same.
    chart_height = 1.3 + 0.3 * chart_rows
    examples_height = 0.7 + len(panel_titles) * _PANEL_INCHES * _panel_aspect(examples)
    width = _PANEL_INCHES * max(len(examples), 4)
    figure = Figure(figsize=(width, chart_height + examples_height), layout="constrained")
    subfigures = figure.subfigures(2, 1, height_ratios=[chart_height, examples_height], squeeze=False)
    chart_part, examples_part = subfigures[:, 0]

    file_names = [example.path.name if example.path else "" for example in examples]
    text_style = as_text(file_names)
    no_ticks: dict[str, Any] = {"xticks": [], "yticks": []}
    grid = examples_part.subplots(len(panel_titles), len(examples), squeeze=False, subplot_kw=no_ticks)
    for column, example, file_name in zip(grid.T, examples, file_names, strict=True):
        for ax, panel in zip(column, example.panels.values(), strict=True):
            ax.imshow(panel)
        column[0].set_title(f"{example.reason}\n{example.caption}", size=9)
        column[-1].set_xlabel(_shortened(file_name), size=7, color=_GRAY, **text_style)
    for ax, title in zip(grid[:, 0], panel_titles, strict=True):
        ax.set_ylabel(title, size=9)
    return figure, chart_part.add_subplot()


def _panel_aspect(examples: Sequence[Example]) -> float:
    """Return the tallest panel's height over its width, within limits that keep the figure readable."""
    panels = [panel for example in examples for panel in example.panels.values()]
    tallest = max(panel.shape[0] / panel.shape[1] for panel in panels)
    return min(max(tallest, 0.4), 1.5)


def no_evaluation_figure() -> Figure:
    """Make the figure that takes a chart's place if the fit could not be measured."""
    return _notice("Too few pictures to hold any out")


def _notice(text: str) -> Figure:
    figure = Figure(figsize=(5, 1))
    figure.text(0.5, 0.5, text, ha="center", va="center")
    return figure


def _shortened(text: str) -> str:
    text = printable(text)
    if len(text) <= _MAX_TEXT_LENGTH:
        return text
    return f"{text[:_KEPT_START]}...{text[-_KEPT_END:]}"


@contextmanager
def plain_style() -> Iterator[None]:
    """Draw in matplotlib's own font, whatever a user's settings say."""
    with matplotlib.rc_context({"font.family": "DejaVu Sans", "text.usetex": False}):
        yield


def png_of(figure: Figure) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings():  # `as_text` has already warned of any characters that no font has.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
