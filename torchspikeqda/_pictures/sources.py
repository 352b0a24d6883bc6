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


def given_samples(
    source: Any, labels: Any, groups: Any, table: Mapping[str, Any], known: Known, progress: bool
) -> list[Sample]:
    """For the methods of a fitted model, which take a folder, a table, or pictures with their labels."""
    if unknown := table.keys() - TableOptions._fields:
        raise TypeError(
            f"Unknown arguments {listed(sorted(unknown))}. A table takes {listed(TableOptions._fields)}."
        )
    options = TableOptions(**table)
    if source is None or labels is not None:
        _refuse_table_options(options, "no table was given")
        return [] if source is None else listed_samples(source, labels, groups)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Expected a folder or a table, got {described(source)}. With pictures, pass their labels."
        )
    if groups is not None:
        raise ValueError(
            "groups goes with a list of pictures and their labels. For a table, pass group_column."
        )
    return samples_in(Path(source), options, fewest_classes=1, progress=progress, known=known)


def samples_in(
    source: Path, options: TableOptions, *, fewest_classes: int, progress: bool, known: Known | None = None
) -> list[Sample]:
    """With `progress`, the columns that were taken from a table are printed."""
    if not source.exists():
        raise FileNotFoundError(f"There is no folder or table {str(source)!r}. Check the path.")
    if not source.is_dir():
        samples, description = table_samples(source, options, known)
        if progress:
            say(description)
        return samples
    _refuse_table_options(options, f"{str(source)!r} is a folder")
    return folder_samples(source, fewest_classes)


def _refuse_table_options(options: TableOptions, reason: str) -> None:
    for name, value in options._asdict().items():
        if value is not None:
            raise ValueError(f"{flag(name)} is for a table of labels, but {reason}. Leave it out.")
