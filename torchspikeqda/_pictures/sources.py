"""Samples from whatever a user names: a folder, a table, or lists."""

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
    """For the methods of a fitted model, which take a folder, a table, or pictures with their labels."""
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


def table_options(table: Mapping[str, Any]) -> TableOptions:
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


def samples_in(
    source: Path,
    options: TableOptions,
    *,
    fewest_classes: int,
    progress: bool,
    known: Known | None = None,
    tags: bool = False,
) -> list[Sample]:
    """With `progress`, the columns that were taken from a table are printed.

    With `tags`, each target is a sorted tuple of names.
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
    return [sample._replace(target=(sample.target,)) for sample in samples] if tags else samples


def require_source(source: Path) -> None:
    if not source.exists():
        raise FileNotFoundError(f"There is no folder or table {str(source)!r}. Check the path.")


def refuse_table_options(options: TableOptions, reason: str) -> None:
    for name, value in options._asdict().items():
        if value is not None:
            raise ValueError(f"{flag(name)} is for a table of labels, but {reason}. Leave it out.")
