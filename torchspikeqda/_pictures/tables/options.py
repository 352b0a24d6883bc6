"""What a user may say about a table."""

from typing import NamedTuple

from ..._common.writing import PathLike

NO_COLUMN = "none"  # for the groups or the split, where a column would otherwise be taken by its header


class TableOptions(NamedTuple):
    """The arguments of `from_table`, and the command's flags of the same names."""

    images: PathLike | None = None
    path_column: str | int | None = None
    label_column: str | int | None = None
    group_column: str | int | None = None
    split_column: str | int | None = None
    sheet: str | int | None = None
    encoding: str | None = None


def flag(name: str) -> str:
    """An option, as a message names it to the users of both the command and Python."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"
