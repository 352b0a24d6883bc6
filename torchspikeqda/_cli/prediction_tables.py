"""Write the CSV table of the command `predict`, to a file or to standard output."""

import io
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .._common.writing import replacing
from .._tasks.task import Result, Task
from .spreadsheets import BYTE_ORDER_MARK, header_line, row_of, table_writer


def write_table(output: Path | None, results: Iterable[Result], task: Task, top: int, is_ascii: bool) -> None:
    """Write a row for each picture. An unreadable one gets its path and empty cells.

    Args:
        output: The file, or None for standard output.
        results: The pictures' results.
        task: The model's job, such as classes or masks. It chooses the columns, and fills in the cells.
        top: How many of the most probable classes to list.
        is_ascii: Whether all the paths and class names are in ASCII.
    """
    columns = task.columns(top)
    with _opened(output) as file:
        # Excel needs the byte order mark to read UTF-8. But a program that reads from a pipe would take it
        # for a part of the first column's name. So standard output gets it only if it goes to a new file,
        # and the table is not all ASCII.
        needs_mark = output is not None or (not is_ascii and _is_redirected_to_a_new_file())
        mark = BYTE_ORDER_MARK if needs_mark else ""
        table = table_writer(file)
        for number, result in enumerate(results):
            if number == 0:  # A command that fails before its first result writes nothing.
                file.write(mark + header_line(columns))
            cells = task.cells(result, top) if result.outputs else [""] * len(columns)
            table.writerow(row_of(result.path, cells))


@contextmanager
def _opened(output: Path | None) -> Iterator[IO[str]]:
    """Open the output for text in UTF-8. A file replaces an earlier one only once it is complete."""
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        yield sys.stdout
        return
    with replacing(output) as binary:
        file = io.TextIOWrapper(binary, "utf-8", "backslashreplace", newline="")
        try:
            yield file
        finally:
            file.detach()  # This flushes the text, and leaves the file open for `replacing` to finish.


def _is_redirected_to_a_new_file() -> bool:
    """Whether standard output is an empty file, as after `> table.csv`."""
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdout.fileno())
        return stat.S_ISREG(status.st_mode) and status.st_size == 0
    return False
