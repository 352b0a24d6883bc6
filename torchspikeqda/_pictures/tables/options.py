"""The options by which a user says how to read a table, and how messages name them."""

from typing import NamedTuple

from ..._common.writing import PathLike

# Given as `group_column` or `split_column`, this word says to use no column, and not to guess one.
NO_COLUMN = "none"
# Messages end with this advice where a table seems to have several labels per picture.
FOR_TAGS = "For several tags per picture, fit with --tags (ImageTagger in Python)."


class TableOptions(NamedTuple):
    """The arguments of `from_table`, and the command's flags of the same names.

    A column or a sheet is given by its name, or by its number from 1. None leaves the choice to the reader.
    """

    images: PathLike | None = None  # the folder where the table's paths start
    path_column: str | int | None = None
    label_column: str | int | None = None
    group_column: str | int | None = None
    split_column: str | int | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None  # between the tags in a cell


def refuse_separator(options: TableOptions) -> None:
    """Raise if a separator of tags was given, for a model that has no tags."""
    if options.separator is not None:
        raise ValueError(f"{flag('separator')} is for a model of tags, and this is none. Leave it out.")


def flag(name: str) -> str:
    """An option, as a message names it to the users of both the command and Python."""
    on_the_command_line = "--tags SEPARATOR" if name == "separator" else f"--{name.replace('_', '-')}"
    return f"{on_the_command_line} ({name}= in Python)"
