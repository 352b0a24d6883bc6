"""From an Excel workbook to rows of cells."""

import datetime
import io
import re
import warnings
from pathlib import Path
from typing import Any

from .text import Row

_ZIP = b"PK\3\4"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def sheets_in(table: Path, data: bytes) -> dict[str, list[Row]]:
    """Each sheet's rows, by its name. A formula gives the value that it had when the file was saved."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which do not matter here.
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return {sheet.title: _rows_of(sheet) for sheet in workbook.worksheets}
    except MemoryError:
        raise
    except Exception:  # Any part of the archive may be missing or malformed.
        raise ValueError(
            f"{str(table)!r} is an archive, or a workbook that is damaged, protected by a password or no "
            ".xlsx file. Save the table as .xlsx or CSV, or unpack the archive."
        ) from None


def _rows_of(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
    return [Row(line, list(map(_text_of, cells))) for line, cells in enumerate(sheet.iter_rows(), 1)]


def _text_of(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if type(value) in (int, float) and float(value).is_integer():
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 1
        return f"{int(value):0{digits}}"  # An id such as 007 is kept as 7, with a format that pads it.
    return str(value)
