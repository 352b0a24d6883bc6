"""Write predictions as CSV."""

import io
import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .._common.writing import replacing
from ..vision import Prediction
from .spreadsheets import BYTE_ORDER_MARK, as_text, path_as_text, table_writer


def write_table(
    output: Path | None, predictions: Iterable[Prediction], names: Sequence[str], top: int, is_ascii: bool
) -> None:
    """A row for each picture. `is_ascii` says whether all the paths and names are."""
    top = min(top, len(names))
    header = ["path", "label", "probability", "novelty"]
    for rank in range(2, top + 1):
        header += [f"label_{rank}", f"probability_{rank}"]

    def row_of(prediction: Prediction) -> list[Any]:
        path = path_as_text(str(prediction.path))
        if prediction.label is None:
            return [path, *[""] * (len(header) - 1)]
        probabilities, indices = prediction.probabilities.sort(descending=True, stable=True)
        cells: list[Any] = []
        for probability, index in zip(probabilities[:top].tolist(), indices[:top].tolist(), strict=True):
            cells += [as_text(names[index]), round(probability, 4)]
        novelty = "" if math.isnan(prediction.novelty) else round(prediction.novelty, 4)
        return [path, *cells[:2], novelty, *cells[2:]]

    with _opened(output) as file:
        # A program that reads from a pipe would take the mark for a part of the first column's name.
        needs_mark = output is not None or (not is_ascii and _is_redirected_to_a_new_file())
        mark = BYTE_ORDER_MARK if needs_mark else ""
        table = table_writer(file)
        for number, prediction in enumerate(predictions):
            if number == 0:  # A command that fails before its first result writes nothing.
                file.write(f"{mark}{','.join(header)}\n")
            table.writerow(row_of(prediction))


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
