"""The two pictures that `fit` writes beside the model, as the bytes of PNG files."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.font_manager import fontManager
from PIL import ImageOps

from .. import plot
from .._common.messages import printable
from .._evaluation.result import Evaluation
from .._pictures.decoding import decode
from .._pictures.depth import Ranges
from .suspects import suspects_of

_COLUMNS = 6
_MOST_SUSPECTS = 24
_THUMBNAIL = 256
_LONGEST_TEXT = 26
_NO_EVALUATION = "Too few pictures to hold any out"
# matplotlib's own font has no Chinese, Japanese or Korean. These come with Linux, Windows or macOS.
_WIDER_FONTS = (
    "Noto Sans CJK JP",
    "WenQuanYi Zen Hei",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Arial Unicode MS",
)


def confusion_picture(evaluation: Evaluation | None) -> bytes:
    with _drawing() as file:
        if evaluation:
            plot.confusion(evaluation)
        else:
            _draw_notice(_NO_EVALUATION)
    return file.getvalue()


def suspects_picture(evaluation: Evaluation | None, paths: Sequence[Path], ranges: Ranges) -> bytes:
    """A sheet of the pictures whose labels are the most doubtful, each with its label and its prediction."""
    suspects = suspects_of(evaluation, paths, _MOST_SUSPECTS) if evaluation else []
    with _drawing() as file:
        if not suspects:
            _draw_notice("Every held-out prediction agrees with its label" if evaluation else _NO_EVALUATION)
        else:
            columns = min(max(len(suspects), 3), _COLUMNS)
            rows = math.ceil(len(suspects) / columns)
            figure = plt.figure(figsize=(1.9 * columns, 2.35 * rows + 0.4), layout="constrained")
            figure.suptitle("The most doubtful labels, the worst first")
            for place, suspect in enumerate(suspects, 1):
                ax = figure.add_subplot(rows, columns, place, xticks=[], yticks=[])
                with suppress(OSError, ValueError):  # The file may have gone since the fit read it.
                    image = decode(suspect.path, ranges, _THUMBNAIL).image
                    ax.imshow(ImageOps.pad(image, (_THUMBNAIL, _THUMBNAIL), color="white"))
                lines = [f"labeled {suspect.label}", f"predicted {suspect.predicted}"]
                ax.set_title("\n".join(map(_shortened, lines)), size=9, parse_math=False)
                caption = f"{_shortened(suspect.path.name)}, {suspect.probability:.0%} sure"
                ax.set_xlabel(caption, size=7, color="0.35", parse_math=False)
    return file.getvalue()


@contextmanager
def _drawing() -> Iterator[io.BytesIO]:
    """Wrap the drawing of one figure. Afterwards the file holds it as a PNG, and the figure is closed."""
    plt.switch_backend("agg")
    installed = set(fontManager.get_font_names())
    families = ["DejaVu Sans", *(name for name in _WIDER_FONTS if name in installed)]
    file = io.BytesIO()
    with matplotlib.rc_context({"font.family": families, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        try:
            yield file
            plt.savefig(file, format="png", dpi=110)
        finally:
            plt.close()


def _draw_notice(text: str) -> None:
    plt.figure(figsize=(5, 1)).text(0.5, 0.5, text, ha="center", va="center")


def _shortened(text: str) -> str:
    text = printable(text)
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[: half + 2]}...{text[5 - half :]}"
