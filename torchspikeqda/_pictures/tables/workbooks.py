"""Read an Excel workbook into rows of cells, each cell as text."""

import datetime
import io
import re
import warnings
from pathlib import Path
from typing import Any

from .text import Row

# The first bytes of an .xlsx file, which is a ZIP archive, and of an .xls file or one with a password.
_ZIP = b"PK\3\4"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    """Whether a file starts as a workbook does. Old formats count too, so that `sheets_in` refuses them."""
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
    numbered_rows = enumerate(sheet.iter_rows(), start=1)
    return [Row(line, cells=[_text_of(cell) for cell in cells]) for line, cells in numbered_rows]


def _text_of(cell: Any) -> str:
    """A cell's value as text. A date has no time of midnight, and a whole number no decimal point."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if type(value) in (int, float) and float(value).is_integer():
        # Excel stores an id such as 007 as the number 7, with the format "000" to pad it.
        is_padded = re.fullmatch("0+", cell.number_format or "")
        digits = len(cell.number_format) if is_padded else 1
        return f"{int(value):0{digits}}"
    return str(value)
