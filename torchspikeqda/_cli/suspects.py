"""The pictures that an evaluation doubts, as lines of text and as a table for `update`."""

import io
import os
from pathlib import Path

from .._common.messages import printable
from .._tasks.task import Figures, Task
from .spreadsheets import BYTE_ORDER_MARK, header_line, row_of, table_writer

_MOST_LINES = 10


def with_suspects(task: Task, figures: Figures) -> str:
    lines = [str(figures.metrics)]
    if suspects := task.suspects(figures)[:_MOST_LINES]:
        lines += ["", task.suspects_title]
        lines += [printable(f"{_shortest(one.path)}: {one.remark}") for one in suspects]
    return "\n".join(lines)


def suspects_table(task: Task, figures: Figures | None, folder: Path) -> bytes:
    """A CSV file for that folder. Its paths are right both from there and from the working folder."""
    text = io.StringIO()
    text.write(BYTE_ORDER_MARK + header_line(task.suspect_columns))
    is_here = folder.samefile(os.curdir)
    for suspect in task.suspects(figures) if figures else []:
        path = Path(os.path.abspath(suspect.path))
        table_writer(text).writerow(row_of(_shortest(path) if is_here else path, suspect.cells))
    return text.getvalue().encode(errors="backslashreplace")


def _shortest(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
