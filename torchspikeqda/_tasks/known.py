"""Find the class of a task (classes, tags, masks or anomalies) by the name that a model's file gives it."""

import importlib
import os

from .._common.writing import PathLike
from .task import Task

# Each one's module and class. Only the one in use is imported, so that the command starts quickly.
_TASKS = {
    "classification": (".classification", "Classification"),
    "tagging": (".tags", "Tagging"),
    "segmentation": (".masks", "Segmentation"),
    "anomaly detection": (".anomalies", "AnomalyDetection"),
}


def task_named(name: str, file: PathLike) -> type[Task]:
    """Import the task of this name. `file` is the model's file, for the error message."""
    if name not in _TASKS:
        raise ValueError(
            f"{os.fspath(file)!r} holds a model for {name!r:.80}, which this release lacks. Upgrade "
            "torchspikeqda."
        )
    module_name, class_name = _TASKS[name]
    module = importlib.import_module(module_name, __package__)
    return getattr(module, class_name)
