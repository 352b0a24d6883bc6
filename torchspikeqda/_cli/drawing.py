"""The two pictures that `fit` writes beside the model, as the bytes of PNG files."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import matplotlib.pyplot as plt
from PIL import ImageOps

from .. import plot
from .._common.fonts import families_for
from .._common.messages import printable
from .._evaluation.result import Evaluation
from .._pictures.decoding import decode
from .._pictures.depth import Ranges
from .._pictures.rasters import Bands
from .suspects import Suspect

_COLUMNS = 6
_MOST_SUSPECTS = 24
_THUMBNAIL = 256
_LONGEST_TEXT = 26
_NO_EVALUATION = "Too few pictures to hold any out"


def confusion_picture(evaluation: Evaluation | None) -> bytes:
    with _drawing() as file:
        if evaluation:
            plot.confusion(evaluation)
        else:
            _draw_notice(_NO_EVALUATION)
    return file.getvalue()


def suspects_picture(suspects: list[Suspect] | None, ranges: Ranges, bands: Bands) -> bytes:
    """A sheet of the first suspects with their labels and predictions. None stands for no evaluation."""
    with _drawing() as file:
        if suspects:
            _draw_suspects(suspects[:_MOST_SUSPECTS], ranges, bands)
        else:
            _draw_notice(
                _NO_EVALUATION if suspects is None else "Every held-out prediction agrees with its label"
            )
    return file.getvalue()


@contextmanager
def _drawing() -> Iterator[io.BytesIO]:
    """Wrap the drawing of one figure. Afterwards the file holds it as a PNG, and the figure is closed."""
    plt.switch_backend("agg")
    file = io.BytesIO()
    with matplotlib.rc_context({"font.family": "DejaVu Sans", "text.usetex": False}):
        try:
            yield file
            with warnings.catch_warnings():  # `families_for` has named any missing font.
                warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
                plt.savefig(file, format="png", dpi=110)
        finally:
            plt.close()


def _draw_suspects(suspects: list[Suspect], ranges: Ranges, bands: Bands) -> None:
    columns = min(max(len(suspects), 3), _COLUMNS)
    rows = math.ceil(len(suspects) / columns)
    figure = plt.figure(figsize=(1.9 * columns, 2.35 * rows + 0.4), layout="constrained")
    figure.suptitle("The most doubtful labels, the worst first")
    families = families_for(text for one in suspects for text in (one.label, one.predicted, one.path.name))
    for place, suspect in enumerate(suspects, 1):
        ax = figure.add_subplot(rows, columns, place, xticks=[], yticks=[])
        try:
            image = decode(suspect.path, ranges, _THUMBNAIL, bands).image
        except (OSError, ValueError):  # An update does not need the earlier pictures.
            ax.text(0.5, 0.5, "The file is gone", ha="center", va="center", size=8, color="0.35")
        else:
            ax.imshow(ImageOps.pad(image, (_THUMBNAIL, _THUMBNAIL), color="white"))
        ax.set_box_aspect(1)
        lines = [f"labeled {suspect.label}", f"predicted {suspect.predicted}"]
        ax.set_title("\n".join(map(_shortened, lines)), size=9, family=families, parse_math=False)
        caption = f"{_shortened(suspect.path.name)}, {suspect.probability:.0%} sure"
        ax.set_xlabel(caption, size=7, color="0.35", family=families, parse_math=False)


def _draw_notice(text: str) -> None:
    plt.figure(figsize=(5, 1)).text(0.5, 0.5, text, ha="center", va="center")


def _shortened(text: str) -> str:
    text = printable(text)
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[: half + 2]}...{text[5 - half :]}"
