"""Choose the columns of a table's paths, labels, groups and split.

A column is taken because an option names it, because it has a usual header, or because it is the only one
that can serve. Otherwise an error asks for the option. After `path_column`, `other_columns` goes in this
order:

1. Take the columns that the options name, and the labels if they have a usual header.
2. Find the split, which says whether a row is for training, testing or validation. These are its *parts*.
3. If the labels are still unknown, guess them from the columns' contents.
4. Find the groups, which say what pictures belong together, such as a patient's.
5. Warn of the unused columns that could have served.

Columns are given by their indices. A column is *free* until it has been taken for one of these roles. The
module `headers` has sets of usual headers, such as `LABELS`, in the form that `headers.squeezed` gives: lower
case, without spaces and signs. A *bit* is a cell that says 0 or 1, also as a word such as "no" or "true".
*One-hot* columns are a column of bits for each class. `flag` spells an option's name for a message.
"""

from typing import NamedTuple

from ..._common.messages import listed, warn
from ..samples import TRAINING
from . import headers
from .cells import Table, place_among
from .options import FOR_TAGS, NO_COLUMN, TableOptions, flag
from .values import are_bits, bit_in, part_in

_RIVAL_SHARE = 0.9  # A column may be the paths if it has at least this share of the best column's score.
_ONE_HOT_SHARE = 0.9  # In one-hot columns, more than this share of the rows with a 1 have only one.
_RECURRING_SHARE = 0.75  # Labels and groups have at most this many distinct values per row.


class Columns(NamedTuple):
    labels: list[int]  # one column of labels, or a column of 0 and 1 for each class
    groups: int | None
    split: int | None


def path_column(table: Table, options: TableOptions) -> int:
    """The column that the option gives, or else the one whose cells most often name pictures.

    Among columns that score almost equally, a usual header for paths wins.
    """
    if options.path_column is not None:
        return place_among(table.header, options.path_column, "path_column")

    scores = table.picture_scores  # for each column that names pictures, how well it does
    best_score = max(scores.values())
    candidates = [column for column, score in scores.most_common() if score >= _RIVAL_SHARE * best_score]
    best, *rivals = with_header(table, candidates, headers.PATHS) or candidates
    if rivals:
        doubt = f"The columns {titles_of(table, [best, *rivals])} all name pictures."
        if scores[best] == scores[rivals[0]]:
            raise ValueError(f"{doubt} Choose one with {flag('path_column')}.")
        warn(f"{doubt} The first was taken. To choose another, pass {flag('path_column')}.")
    return best


def other_columns(table: Table, paths: int, options: TableOptions) -> Columns:
    """Choose among the columns other than that of the `paths`. The table must have only rows of pictures."""
    named_labels = given_column(table, options, "label_column")
    groups = given_column(table, options, "group_column")
    split = given_column(table, options, "split_column")
    taken = (paths, named_labels, groups, split)
    free = [column for column in range(len(table.header)) if column not in taken]
    if named_labels is None:
        named_labels = _labels_by_header(table, free)
    # Columns without any text are of no use either.
    free = [column for column in free if column != named_labels and any(table.column(column))]

    # If the labels are still to be found, one column must stay for them, even if it says "train" and "test".
    reserved_for_labels = 1 if named_labels is None else 0
    if options.split_column is None and len(free) > reserved_for_labels:
        split = split_among(table, free)
    free = [column for column in free if column != split]

    labels = _guess_labels(table, free) if named_labels is None else [named_labels]
    free = [column for column in free if column not in labels]

    if options.group_column is None:
        groups = groups_among(table, free)

    columns = Columns(labels=labels, groups=groups, split=split)
    if named_labels is None:
        _warn_of_guessed_labels(table, labels, free, options)
    _warn_of_unused_columns(table, columns, free, options)
    return columns


def given_column(table: Table, options: TableOptions, option: str) -> int | None:
    """The column that the option of this name gives, by its header or by its number from 1.

    None if the option is unset, or is the word "none" (`NO_COLUMN`), which asks for no column. In two cases
    that word is looked up like any other header: if a column really has that header, and if it is given for
    the labels, which a table cannot do without.
    """
    given = getattr(options, option)
    if given is None:
        return None
    is_a_header = any(header.lower() == NO_COLUMN for header in table.header)
    asks_for_no_column = str(given).lower() == NO_COLUMN and not is_a_header
    if asks_for_no_column and option != "label_column":
        return None
    return place_among(table.header, given, option)


def _labels_by_header(table: Table, free: list[int]) -> int | None:
    """The column with a usual header for labels, or None if there is none. Raises if there are several."""
    candidates = with_header(table, free, headers.LABELS)
    # A header of one word wins, so "class" goes before "class name".
    candidates = [column for column in candidates if table.header[column].isalpha()] or candidates
    if len(candidates) > 1:
        raise _unclear_labels_error(table, candidates)
    return candidates[0] if candidates else None


def split_among(table: Table, free: list[int]) -> int | None:
    """The column that divides the rows into training and testing. A usual header goes first."""
    candidates = [column for column in free if _holds_a_split(table, column)]
    candidates = with_header(table, candidates, headers.SPLITS) or candidates
    if len(candidates) > 1:
        warn(
            f"The columns {titles_of(table, candidates)} all mark rows for testing. The first was taken. To "
            f"choose another, pass {flag('split_column')}."
        )
    return candidates[0] if candidates else None


def _holds_a_split(table: Table, column: int) -> bool:
    header = headers.squeezed(table.header[column])
    cells = set(table.column(column)) - {""}
    if header in headers.SPLIT_MARKS:  # such as "is_test"
        return are_bits(cells)
    parts = {part_in(cell) for cell in cells}  # with None for a cell that names no part
    if header in headers.SPLITS:
        return parts != {None}  # Under a usual header, it is enough that some cell names a part.
    # Under any other header, every cell must name a part, and there must be training rows and others.
    return None not in parts and TRAINING in parts and len(parts) > 1


def _guess_labels(table: Table, free: list[int]) -> list[int]:
    """The labels' columns in a table where none has a usual header for them.

    The first choice is a header that hints at labels, such as "true label". Next come one-hot columns, then a
    column whose values recur, and then any other. Raises unless that leaves one choice.
    """
    binary = [column for column in free if table.header[column] and are_bits(table.column(column))]
    ones_per_row = [sum(bool(bit_in(row.cells[column])) for column in binary) for row in table.rows]
    rows_with_ones = sum(ones > 0 for ones in ones_per_row)
    is_one_hot = len(binary) > 1 and ones_per_row.count(1) > _ONE_HOT_SHARE * rows_with_ones
    others = [column for column in free if column not in binary] if is_one_hot else free

    hinted = [column for column in others if headers.holds_a_word(table.header[column], headers.LABELS)]
    # The labeling tool Label Studio exports its labels under the header "choice".
    hinted = hinted or with_header(table, others, {headers.LABEL_STUDIOS_LABELS})
    if hinted:
        candidates = hinted
    elif is_one_hot:
        return binary
    else:
        not_groups = [column for column in others if not may_be_groups(table.header[column])]
        candidates = [column for column in not_groups if recurs(table, column)] or not_groups
    if len(candidates) == 1:
        return candidates

    if len(binary) > 1 and not hinted and max(ones_per_row) > 1:
        raise ValueError(
            f"The columns {titles_of(table, binary)} hold 0 and 1, but are not one-hot: some rows have "
            "several ones. A classifier needs one class per picture. Choose one column with "
            f"{flag('label_column')}. {FOR_TAGS}"
        )
    raise _unclear_labels_error(table, candidates or others)


def _unclear_labels_error(table: Table, candidates: list[int]) -> ValueError:
    message = (
        "Cannot tell which of the table's columns holds the labels: "
        f"{titles_of(table, candidates) or 'none has them'}. Choose one with {flag('label_column')}, and any "
        "groups with --group-column."
    )
    if any(_may_hold_tags(table, column) for column in candidates):
        message += f" {FOR_TAGS}"
    return ValueError(message)


def _may_hold_tags(table: Table, column: int) -> bool:
    """Whether a column may hold tags, of which a picture can have several, unlike classes.

    The signs are a header that speaks of tags, or cells that only tick some rows. An error then adds
    `FOR_TAGS`, which says how to fit on tags.
    """
    has_header_of_tags = headers.holds_a_word(table.header[column], {"tag", *headers.TAGS})
    return has_header_of_tags or set(table.column(column)) <= {"", "x", "X", "1", "-1"}


def groups_among(table: Table, free: list[int]) -> int | None:
    """The only column with a header such as "patient", or else the only one like "patient_id"."""
    candidates = with_header(table, free, headers.GROUPS)
    candidates = candidates or [column for column in free if headers.is_id_of_a_group(table.header[column])]
    return candidates[0] if len(candidates) == 1 else None


def _warn_of_guessed_labels(table: Table, labels: list[int], free: list[int], options: TableOptions) -> None:
    """Warn if another column could as well hold the labels, or if these do not look like classes."""
    recurring = _recurring_columns(table, free)
    rivals = [column for column in recurring if not headers.is_id_of_a_group(table.header[column])]
    # Setting the group column, even to "none", is taken as the user's answer to what the leftover columns are
    # for. So it silences this warning about them, as it does the one about unused columns below.
    if rivals and options.group_column is None:
        warn(
            f"No column is called 'label', so the labels were taken from {titles_of(table, labels)}. If they "
            f"are in {titles_of(table, rivals)}, pass {flag('label_column')}."
        )
    if len(labels) == 1 and not recurs(table, labels[0]):
        warn(
            f"The labels were taken from {titles_of(table, labels)}, although few of its values occur twice. "
            "If it holds no classes, add a column that does."
        )


def _warn_of_unused_columns(table: Table, columns: Columns, free: list[int], options: TableOptions) -> None:
    """Warn of free columns that could give the split or the groups, if the table has none."""
    recurring = _recurring_columns(table, free)
    splits = with_header(table, recurring, headers.SPLITS)
    if splits and columns.split is None and options.split_column is None:
        warn(
            f"The column {titles_of(table, splits)} does not say 'train' and 'test', so every row counts as "
            "one for training. To keep rows for testing, write those words into it."
        )
    unused = [column for column in recurring if column not in splits]
    if unused and columns.groups is None and options.group_column is None:
        warn(
            f"The columns {titles_of(table, unused)} went unused. If one says which pictures belong "
            f"together, as a patient's do, pass it as {flag('group_column')}."
        )


def _recurring_columns(table: Table, columns: list[int]) -> list[int]:
    """The columns whose values recur, apart from those such as "predicted" that this package itself writes.

    Users correct the package's tables and pass them back, and those columns should cause no warning.
    """
    return [
        column
        for column in columns
        if not headers.is_written_by_the_command(table.header[column]) and recurs(table, column)
    ]


def recurs(table: Table, column: int) -> bool:
    """Whether a column's values repeat and vary as labels and groups do, unlike row numbers or a constant."""
    return 1 < len(set(table.column(column))) <= _RECURRING_SHARE * len(table.rows)


def may_be_groups(header: str) -> bool:
    return headers.holds_a_word(header, headers.GROUPS) or headers.is_id_of_a_group(header)


def with_header(table: Table, columns: list[int], words: set[str]) -> list[int]:
    """The columns whose header is one of these words, whatever its capitals, spaces and signs."""
    return [column for column in columns if headers.squeezed(table.header[column]) in words]


def titles_of(table: Table, columns: list[int]) -> str:
    """The columns as a message lists them."""
    return listed(table.title(column) for column in columns)
