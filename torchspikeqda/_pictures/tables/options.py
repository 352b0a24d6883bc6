"""What a user may say about a table."""

from typing import NamedTuple

from ..._common.writing import PathLike

NO_COLUMN = "none"  # for the groups or the split, where a column would otherwise be taken by its header
FOR_TAGS = "For several tags per picture, fit with --tags (ImageTagger in Python)."


class TableOptions(NamedTuple):
    """The arguments of `from_table`, and the command's flags of the same names."""

    images: PathLike | None = None
    path_column: str | int | None = None
    label_column: str | int | None = None
    group_column: str | int | None = None
    split_column: str | int | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None  # between the tags in a cell


def refuse_separator(options: TableOptions) -> None:
    if options.separator is not None:
        raise ValueError(f"{flag('separator')} is for a model of tags, and this is none. Leave it out.")


def flag(name: str) -> str:
    """An option, as a message names it to the users of both the command and Python."""
    on_the_command_line = "--tags SEPARATOR" if name == "separator" else f"--{name.replace('_', '-')}"
    return f"{on_the_command_line} ({name}= in Python)"
