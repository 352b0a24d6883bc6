"""Write predictions as CSV."""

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
    """A row for each picture. `is_ascii` says whether all the paths and names are."""
    columns = task.columns(top)
    with _opened(output) as file:
        # A program that reads from a pipe would take the mark for a part of the first column's name.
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
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdout.fileno())
        return stat.S_ISREG(status.st_mode) and status.st_size == 0
    return False
