"""Choose the reader for a user's *source* of labeled pictures: a folder, a table, or lists.

This serves classes and tags. `samples_in` reads a folder or a table. `given_samples` also takes lists, as the
methods of a fitted model do. A `Sample` is a picture with its *target*, which is its class or its tags, and
with its *group*, such as the patient whose pictures must be held out together.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._common.messages import described, listed, say
from .folders import folder_samples
from .samples import Sample, listed_samples
from .tables.options import TableOptions, flag
from .tables.reading import Known, table_samples
from .tables.tag_reading import tag_table_samples
from .tags import listed_tag_samples


def given_samples(
    source: Any,
    labels: Any,
    groups: Any,
    table: Mapping[str, Any],
    known: Known,
    progress: bool,
    *,
    tags: bool = False,
) -> list[Sample]:
    """The samples that the arguments of a fitted model's method, such as `evaluate`, describe.

    Args:
        source: A folder, a table, or pictures. None gives no samples.
        labels: Each picture's label or tags. None if the source is a folder or a table.
        groups: Each picture's group. It goes only with `labels`.
        table: The keyword arguments for reading a table, which are the fields of `TableOptions`.
        known: The model's classes and the paths of its pictures.
        progress: Whether to print the columns that were taken from a table.
        tags: Whether a picture has any number of tags, and not one class.
    """
    options = table_options(table)
    if source is None or labels is not None:
        refuse_table_options(options, "no table was given")
        if source is None:
            return []
        if tags:
            return listed_tag_samples(source, labels, groups, known.classes)
        return listed_samples(source, labels, groups)
    path = folder_or_table(source, groups)
    return samples_in(path, options, fewest_classes=1, progress=progress, known=known, tags=tags)


def samples_in(
    source: Path,
    options: TableOptions,
    *,
    fewest_classes: int,
    progress: bool,
    known: Known | None = None,
    tags: bool = False,
) -> list[Sample]:
    """The samples in a folder or a table.

    Args:
        source: The folder, or the table's file.
        options: How to read a table. For a folder, none may be set.
        fewest_classes: How many classes a folder's training part must have.
        progress: Whether to print the columns that were taken from a table.
        known: A fitted model's classes and the paths of its pictures.
        tags: Whether each target is a sorted tuple of tags, and not one class's name.
    """
    require_source(source)
    if not source.is_dir():
        read = tag_table_samples if tags else table_samples
        samples, description = read(source, options, known)
        if progress:
            say(description)
        return samples
    refuse_table_options(options, f"{str(source)!r} is a folder")
    samples = folder_samples(source, fewest_classes)
    if tags:  # A picture's subfolder is its only tag.
        return [sample._replace(target=(sample.target,)) for sample in samples]
    return samples


def table_options(table: Mapping[str, Any]) -> TableOptions:
    """Check the keyword arguments for reading a table, and gather them."""
    if unknown := table.keys() - TableOptions._fields:
        raise TypeError(
            f"Unknown arguments {listed(sorted(unknown))}. A table takes {listed(TableOptions._fields)}."
        )
    return TableOptions(**table)


def folder_or_table(source: Any, groups: Any) -> Path:
    """The path of a source that came without labels."""
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Expected a folder or a table, got {described(source)}. With pictures, pass their labels."
        )
    if groups is not None:
        raise ValueError(
            "groups goes with a list of pictures and their labels. For a table, pass group_column."
        )
    return Path(source)


def require_source(source: Path) -> None:
    if not source.exists():
        raise FileNotFoundError(f"There is no folder or table {str(source)!r}. Check the path.")


def refuse_table_options(options: TableOptions, reason: str) -> None:
    """Raise if any option is set, for a source that is no table. `reason` says why, in the message."""
    for name, value in options._asdict().items():
        if value is not None:
            raise ValueError(f"{flag(name)} is for a table of labels, but {reason}. Leave it out.")
