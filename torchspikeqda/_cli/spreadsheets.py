"""CSV that a spreadsheet opens correctly, and never runs."""

import csv
import os
import re
from typing import IO, Any

BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not take a file for UTF-8.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def table_writer(file: IO[str]) -> Any:
    """All text is quoted, so that a spreadsheet that splits at semicolons finds no formula inside a name."""
    return csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. A leading apostrophe keeps it text."""
    is_number = re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if _starts_like_a_formula(cell) and not is_number else cell


def path_as_text(path: str) -> str:
    """Unlike an apostrophe, a leading "./" keeps the path valid."""
    return os.path.join(os.curdir, path) if _starts_like_a_formula(path) or path.startswith(" ") else path


def _starts_like_a_formula(cell: str) -> bool:
    return cell.lstrip(" ").startswith(_FORMULA_STARTS)
