"""Interpret a table's cells, which are all text: as names, as 0 and 1, or as the parts of a split.

The *parts* are "train", "test" and "validation". Of the imported helpers, `class_name` normalizes a text's
Unicode, and `number_in` gives the number that a text spells, or None.
"""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from ..labels import class_name, number_in, whole_number_in, with_numbers_joined
from ..samples import part_named

_BITS_BY_WORD = {"": False, "false": False, "no": False, "true": True, "yes": True}
# A spreadsheet's errors, such as #REF!, and what pandas and R write for a missing value.
_MISSING = re.compile(r"#[A-Z/0]+[!?]|#N/A|<NA>|NaN")
# These may be the names of classes, so they count as missing only in a column of numbers.
_MISSING_AMONG_NUMBERS = ("nan", "na", "n/a", "null", "none", "inf", "-inf", "infinity", "-", "?")
_TERMINAL_COLORS = re.compile(r"\x1b\[[0-9;]*m")  # the escape codes that color a terminal's text


def names_in(cells: Sequence[str]) -> list[str | None]:
    """A column's labels or groups, with None for a missing one.

    pandas writes 1 as 1.0 once a column has a missing value. So in a column of several whole numbers, "1.0"
    becomes "1". In any other column, it does only if "1" occurs too.
    """
    name_by_cell = {
        cell: class_name(_TERMINAL_COLORS.sub("", cell))
        for cell in set(cells)
        if not _MISSING.fullmatch(cell)
    }
    names = [name for name in name_by_cell.values() if name and name.lower() not in _MISSING_AMONG_NUMBERS]
    numbers = [number for number in map(number_in, names) if number is not None]

    # One number is too few: a column of only "1" and "none" holds two classes, and no missing values.
    is_numeric_column = len(names) > 1 and len(numbers) == len(names)
    if is_numeric_column:
        name_by_cell = {cell: name for cell, name in name_by_cell.items() if number_in(name) is not None}
        if all(number == int(number) for number in numbers):
            # `whole_number_in` gives "1" for "1.0", and None for a name that is already a plain integer.
            name_by_cell = {cell: whole_number_in(name) or name for cell, name in name_by_cell.items()}
    # `with_numbers_joined` respells "1.0" as "1" if both occur.
    return with_numbers_joined([name_by_cell.get(cell) or None for cell in cells])


@functools.lru_cache(maxsize=256)
def bit_in(cell: str) -> bool | None:
    """True for a cell that says 1, true or yes. False for 0, false, no or nothing. None for any other."""
    number = number_in(cell)
    if number in (0, 1):
        return bool(number)
    return _BITS_BY_WORD.get(cell.lower())


def are_bits(cells: Iterable[str]) -> bool:
    """Whether every cell says 0 or 1, in any spelling that `bit_in` knows."""
    return all(bit_in(cell) is not None for cell in cells)


@functools.lru_cache(maxsize=256)
def part_in(cell: str) -> str | None:
    """The part of a split that a cell such as "Training" or "PublicTest" names, or None."""
    word = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", cell).lower())
    return part_named(re.sub("^(public|private)", "", word))


def several_classes_in(labels: Sequence[str | None], separators: str) -> list[str]:
    """The labels that are lists of other labels, as "cat;dog" is beside "cat" and "dog".

    Each character of `separators` may separate the entries of a list.
    """
    distinct = {label for label in labels if label}

    def is_a_list(label: str) -> bool:
        entries = {entry.strip(" '\"") for entry in re.split(f"[{separators}]", label.strip("[]"))}
        is_a_number = number_in(label) is not None  # such as 1,5 with a decimal comma
        return len(entries) > 1 and entries <= distinct and not is_a_number

    return sorted(label for label in distinct if is_a_list(label))
