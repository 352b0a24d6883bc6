"""Sheets of small pictures that show how a fit did, and a figure as the bytes of a PNG file."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import ImageOps

from .._common.messages import printable
from .._pictures.decoding import decode
from .._pictures.streaming import Reading
from .examples import Example
from .names import as_text

_COLUMNS = 6
_MOST_SUSPECTS = 24
_THUMBNAIL = 256
_LONGEST_TEXT = 26
_PANEL_INCHES = 1.9
_GRAY = "0.35"


class Doubt(NamedTuple):
    """A picture whose held-out prediction contradicts its label."""

    path: Path
    label: str
    predicted: str
    probability: float


@contextmanager
def plain_style() -> Iterator[None]:
    """Draw in matplotlib's own font, whatever a user's settings say."""
    with matplotlib.rc_context({"font.family": "DejaVu Sans", "text.usetex": False}):
        yield


def png_of(figure: Figure) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings():  # Any missing font was named when the text was drawn.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


def no_evaluation_figure() -> Figure:
    return _notice("Too few pictures to hold any out")


def doubts_figure(doubts: Sequence[Doubt], reading: Reading) -> Figure:
    """The first of the pictures, with their labels and predictions."""
    if not doubts:
        return _notice("Every held-out prediction agrees with its label")
    doubts = doubts[:_MOST_SUSPECTS]
    columns = min(max(len(doubts), 3), _COLUMNS)
    rows = math.ceil(len(doubts) / columns)
    figure = Figure(figsize=(_PANEL_INCHES * columns, 2.35 * rows + 0.4), layout="constrained")
    figure.suptitle("The most doubtful labels, the worst first")
    style = as_text([text for one in doubts for text in (one.label, one.predicted, one.path.name)])
    for place, doubt in enumerate(doubts, 1):
        ax = figure.add_subplot(rows, columns, place, xticks=[], yticks=[])
        try:
            image = decode(doubt.path, reading.ranges, _THUMBNAIL, reading.bands).image
        except (OSError, ValueError):  # An update does not need the earlier pictures.
            ax.text(0.5, 0.5, "The file is gone", ha="center", va="center", size=8, color=_GRAY)
        else:
            ax.imshow(ImageOps.pad(image, (_THUMBNAIL, _THUMBNAIL), color="white"))
        ax.set_box_aspect(1)
        lines = [f"labeled {doubt.label or 'nothing'}", f"predicted {doubt.predicted or 'nothing'}"]
        ax.set_title("\n".join(map(_shortened, lines)), size=9, **style)
        caption = f"{_shortened(doubt.path.name)}, {doubt.probability:.0%} sure"
        ax.set_xlabel(caption, size=7, color=_GRAY, **style)
    return figure


def examples_figure(examples: Sequence[Example], chart_rows: int) -> tuple[Figure, Axes]:
    """A column for each example, and above them the axes for a chart with this many rows."""
    tallest = max(panel.shape[0] / panel.shape[1] for one in examples for panel in one.panels.values())
    rows = len(examples[0].panels)
    heights = [1.3 + 0.3 * chart_rows, 0.7 + rows * _PANEL_INCHES * min(max(tallest, 0.4), 1.5)]
    figure = Figure(figsize=(_PANEL_INCHES * max(len(examples), 4), sum(heights)), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    names = [one.path.name if one.path else "" for one in examples]
    style = as_text(names)
    grid = below.subplots(rows, len(examples), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for axes, example, name in zip(grid.T, examples, names, strict=True):
        for ax, panel in zip(axes, example.panels.values(), strict=True):
            ax.imshow(panel)
        axes[0].set_title(f"{example.reason}\n{example.caption}", size=9)
        axes[-1].set_xlabel(_shortened(name), size=7, color=_GRAY, **style)
    for ax, title in zip(grid[:, 0], examples[0].panels, strict=True):
        ax.set_ylabel(title, size=9)
    return figure, above.add_subplot()


def _notice(text: str) -> Figure:
    figure = Figure(figsize=(5, 1))
    figure.text(0.5, 0.5, text, ha="center", va="center")
    return figure


def _shortened(text: str) -> str:
    text = printable(text)
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[: half + 2]}...{text[5 - half :]}"
