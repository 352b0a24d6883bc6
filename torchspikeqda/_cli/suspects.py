"""List an evaluation's *suspects*: the pictures whose predictions contradict their labels.

The command prints the first few under the figures. `fit` and `update` also write all of them as a CSV table,
in which a user can correct wrong labels and give them back to `update`.

`Figures` are the evaluation's metrics and its pictures' paths. The model's `Task` (classes, tags, masks or
anomalies) picks the suspects from them, the most doubtful first, and words their remarks and cells.
"""

import io
import os
from pathlib import Path

from .._common.messages import printable
from .._tasks.task import Figures, Task
from .spreadsheets import BYTE_ORDER_MARK, header_line, row_of, table_writer

_MAX_PRINTED_SUSPECTS = 10


def with_suspects(task: Task, figures: Figures) -> str:
    """Return the text of the figures, followed by a line for each of the most doubtful pictures."""
    lines = [str(figures.metrics)]
    suspects = task.suspects(figures)[:_MAX_PRINTED_SUSPECTS]
    if suspects:
        lines += ["", task.suspects_title]
    for suspect in suspects:
        lines.append(printable(f"{_relative_if_inside(suspect.path)}: {suspect.remark}"))
    return "\n".join(lines)


def suspects_table(task: Task, figures: Figures | None, folder: Path) -> bytes:
    """Return the contents of the CSV file, which will be saved in `folder`.

    Its paths must be right both from there and from the working folder. So they are absolute, unless the two
    folders are the same.
    """
    text = io.StringIO()
    text.write(BYTE_ORDER_MARK + header_line(task.suspect_columns))
    table = table_writer(text)
    is_working_folder = folder.samefile(os.curdir)
    suspects = task.suspects(figures) if figures else []
    for suspect in suspects:
        path = Path(os.path.abspath(suspect.path))
        if is_working_folder:
            path = _relative_if_inside(path)
        table.writerow(row_of(path, suspect.cells))
    return text.getvalue().encode(errors="backslashreplace")


def _relative_if_inside(path: Path) -> Path:
    """Make a path relative to the working folder, if it lies inside that."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
