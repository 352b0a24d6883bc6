"""CSV that a spreadsheet opens correctly, and never runs."""

import csv
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take a file for UTF-8.
_DECIMALS = 4
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def table_writer(file: IO[str]) -> Any:
    """All text is quoted, so that a spreadsheet that splits at semicolons finds no formula inside a name."""
    return csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def header_line(columns: Sequence[str]) -> str:
    """The header of a table whose first column is the path. A title that holds a user's text is quoted."""
    titles = [title if title.isidentifier() else '"{}"'.format(title.replace('"', '""')) for title in columns]
    return ",".join(["path", *titles]) + "\n"


def row_of(path: Path | None, cells: Iterable[str | float]) -> list[str | float]:
    """The cells as a spreadsheet should get them. A number that is NaN leaves its cell empty."""
    row: list[str | float] = [_path_as_text(str(path))]
    for cell in cells:
        if isinstance(cell, str):
            row.append(as_text(cell))
        else:
            row.append("" if math.isnan(cell) else round(cell, _DECIMALS))
    return row


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. A leading apostrophe keeps it text."""
    is_number = re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if _starts_like_a_formula(cell) and not is_number else cell


def _path_as_text(path: str) -> str:
    """Unlike an apostrophe, a leading "./" keeps the path valid."""
    return os.path.join(os.curdir, path) if _starts_like_a_formula(path) or path.startswith(" ") else path


def _starts_like_a_formula(cell: str) -> bool:
    return cell.lstrip(" ").startswith(_FORMULA_STARTS)
