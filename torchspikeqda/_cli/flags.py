"""The flags that only some tasks take, and the source that the flags describe."""

from argparse import Namespace
from pathlib import Path

from .._pictures.tables.options import TableOptions
from .._tasks.task import Source, Task

# By the names under which a task lists them.
_FLAGS = {
    "views": "--views",
    "unlabeled": "--unlabeled",
    "priors": "--priors",
    "tags": "--tags",
    "masks": "--masks",
    "true_masks": "--masks",
    "predicted_masks": "--masks",
    "ignore_value": "--ignore-value",
    "top": "--top",
    "sort_into": "--sort-into",
}


def refuse_other_tasks_flags(task: type[Task], options: Namespace) -> None:
    for name, flag in _FLAGS.items():
        if getattr(options, name, None) is not None and name not in task.flags:
            raise ValueError(f"{options.command} does not take {flag} for {task.title}. Leave it out.")


def source_of(path: Path, masks: Path | bool | None, options: Namespace) -> Source:
    """The source that the flags describe. After a bare --masks or --tags, the value is detected later."""
    return Source(path, masks if isinstance(masks, Path) else None, table_options_of(options))


def table_options_of(options: Namespace) -> TableOptions:
    values = vars(options) | {"separator": options.tags if isinstance(options.tags, str) else None}
    return TableOptions(**{name: values[name] for name in TableOptions._fields})
