"""The pictures whose labels an evaluation doubts, as lines of text and as a table for `update`."""

import io
import os
from pathlib import Path
from typing import NamedTuple

from .._common.messages import printable
from .._vision.fitting import Figures
from .spreadsheets import BYTE_ORDER_MARK, as_text, path_as_text, table_writer

_MOST_LINES = 10


class Suspect(NamedTuple):
    path: Path
    label: str
    predicted: str
    probability: float  # of the predicted class


def suspects_of(figures: Figures | None) -> list[Suspect]:
    """The most doubtful first. A picture that came from no file is left out."""
    if figures is None:
        return []
    evaluation = figures.evaluation
    names = evaluation.class_names or ()
    suspects = []
    for index in evaluation.suspects.tolist():
        probability, predicted = evaluation.probabilities[index].max(0)
        if path := figures.entries[index].path:
            label = names[evaluation.labels[index]]
            suspects.append(Suspect(path, label, names[predicted], float(probability)))
    return suspects


def with_suspects(figures: Figures) -> str:
    lines = [str(figures.evaluation)]
    suspects = suspects_of(figures)[:_MOST_LINES]
    if suspects:
        lines += ["", "most doubtful labels"]
    for one in suspects:
        path = _shortest(one.path)
        lines.append(
            printable(f"{path}: labeled {one.label}, predicted {one.predicted} ({one.probability:.0%} sure)")
        )
    return "\n".join(lines)


def suspects_table(suspects: list[Suspect], folder: Path) -> bytes:
    """A CSV file for that folder. Its paths are right both from there and from the working folder."""
    text = io.StringIO()
    text.write(f"{BYTE_ORDER_MARK}{','.join(Suspect._fields)}\n")
    is_here = folder.samefile(os.curdir)
    for one in suspects:
        path = os.path.abspath(one.path)
        if is_here:
            path = str(_shortest(Path(path)))
        cells = [path_as_text(path), as_text(one.label), as_text(one.predicted), round(one.probability, 4)]
        table_writer(text).writerow(cells)
    return text.getvalue().encode(errors="backslashreplace")


def _shortest(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
