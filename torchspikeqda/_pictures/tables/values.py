"""What a table's cells mean, as labels, as 0 and 1, and as parts of a split."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from ..labels import class_name, number_in, whole_number_in, with_numbers_joined
from ..samples import part_named

_BITS = {"": False, "false": False, "no": False, "true": True, "yes": True}
_GAPS = re.compile(r"#[A-Z/0]+[!?]|#N/A|<NA>|NaN")  # a spreadsheet's errors, and what pandas and R write
# These may be the names of classes, so they are gaps only among numbers.
_GAPS_AMONG_NUMBERS = ("nan", "na", "n/a", "null", "none", "inf", "-inf", "infinity", "-", "?")
_COLOR_CODES = re.compile(r"\x1b\[[0-9;]*m")


@functools.lru_cache(maxsize=256)
def bit_in(cell: str) -> bool | None:
    """None unless the cell is empty, 0, 1, or a word for those."""
    number = number_in(cell)
    return bool(number) if number in (0, 1) else _BITS.get(cell.lower())


@functools.lru_cache(maxsize=256)
def part_in(cell: str) -> str | None:
    word = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", cell).lower())
    return part_named(re.sub("^(public|private)", "", word))


def names_in(cells: Sequence[str]) -> list[str | None]:
    """A column's labels or groups, with None for a gap. Whole numbers are written without a point."""
    names = {cell: class_name(_COLOR_CODES.sub("", cell)) for cell in set(cells) if not _GAPS.fullmatch(cell)}
    values = [name for name in names.values() if name and name.lower() not in _GAPS_AMONG_NUMBERS]
    numbers = [number for value in values if (number := number_in(value)) is not None]
    if len(numbers) == len(values) > 1:
        names = {cell: name for cell, name in names.items() if number_in(name) is not None}
        if all(number == int(number) for number in numbers):
            names = {cell: whole_number_in(name) or name for cell, name in names.items()}
    return with_numbers_joined([names.get(cell) or None for cell in cells])


def several_classes_in(labels: Sequence[str | None], separators: str) -> list[str]:
    """The labels that are lists of other labels, as "cat;dog" is beside "cat" and "dog"."""
    distinct = set(filter(None, labels))

    def is_a_list(label: str) -> bool:
        parts = {part.strip(" '\"") for part in re.split(f"[{separators}]", label.strip("[]"))}
        return len(parts) > 1 and parts <= distinct and number_in(label) is None

    return sorted(filter(is_a_list, distinct))
