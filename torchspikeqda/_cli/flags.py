"""Interpret the parsed flags that several commands share.

A *task* is the job of a model: classes, tags, masks or anomalies. Labeled pictures come from a folder, or
from a table of paths and labels.

`--masks` and `--tags` may be given with or without a value. Without one, argparse stores True, and the folder
of masks or the separator of tags is detected later.
"""

from argparse import Namespace
from pathlib import Path

from .._pictures.tables.options import TableOptions
from .._tasks.task import Source, Task

# The flags that only some tasks take. The keys are their names in the parsed options, and in `Task.flags`.
_TASK_SPECIFIC_FLAGS = {
    "views": "--views",
    "unlabeled": "--unlabeled",
    "priors": "--priors",
    "tags": "--tags",
    "masks": "--masks",  # of fit and export
    "true_masks": "--masks",  # of evaluate
    "predicted_masks": "--masks",  # of predict
    "ignore_value": "--ignore-value",
    "top": "--top",
    "sort_into": "--sort-into",
}


def refuse_other_tasks_flags(task: type[Task], options: Namespace) -> None:
    """Raise ValueError for a flag that does not apply to this task, such as --top for a model of masks."""
    for name, flag in _TASK_SPECIFIC_FLAGS.items():
        is_given = getattr(options, name, None) is not None
        if is_given and name not in task.flags:
            raise ValueError(f"{options.command} does not take {flag} for {task.title}. Leave it out.")


def source_of(path: Path, masks: Path | bool | None, options: Namespace) -> Source:
    """Describe the labeled pictures at `path`, a folder or a table. `masks` is the value of --masks."""
    masks_folder = masks if isinstance(masks, Path) else None
    return Source(path=path, masks=masks_folder, table=table_options_of(options))


def table_options_of(options: Namespace) -> TableOptions:
    """Collect the flags that say how to read a table.

    `separator` is the value of --tags. Every other field of `TableOptions` comes from the flag of its name.
    """
    separator = options.tags if isinstance(options.tags, str) else None
    values = vars(options) | {"separator": separator}
    return TableOptions(**{name: values[name] for name in TableOptions._fields})
