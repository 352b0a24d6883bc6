"""Format the command's CSV tables so that a spreadsheet opens them correctly.

A spreadsheet runs a cell that starts with a character such as "=" as a formula. File names and class names
may start like that, so they are escaped.
"""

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
    """Quote all text, so that a spreadsheet that splits at semicolons finds no formula inside a name."""
    return csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def header_line(columns: Sequence[str]) -> str:
    """Make the header of a table whose first column is the path."""
    titles = [_quoted_if_needed(title) for title in columns]
    return ",".join(["path", *titles]) + "\n"


def _quoted_if_needed(title: str) -> str:
    """A title may hold a user's class name, and with it a comma or a quote."""
    if title.isidentifier():
        return title
    escaped = title.replace('"', '""')
    return f'"{escaped}"'


def row_of(path: Path | None, cells: Iterable[str | float]) -> list[str | float]:
    """Escape a row's path and texts, and round its numbers. A number that is NaN leaves its cell empty."""
    row: list[str | float] = [_path_as_text(str(path))]
    for cell in cells:
        if isinstance(cell, str):
            row.append(as_text(cell))
        else:
            row.append("" if math.isnan(cell) else round(cell, _DECIMALS))
    return row


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that starts like a formula, which keeps it text."""
    is_negative_number = re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if _starts_like_a_formula(cell) and not is_negative_number else cell


def _path_as_text(path: str) -> str:
    """Escape a path with a leading "./". Unlike an apostrophe, that keeps it valid.

    This also protects a leading space, which `update` would drop from a cell that was saved without quotes.
    """
    return os.path.join(os.curdir, path) if _starts_like_a_formula(path) or path.startswith(" ") else path


def _starts_like_a_formula(cell: str) -> bool:
    return cell.lstrip(" ").startswith(_FORMULA_STARTS)
