"""The tasks of this release, by the names that model files give them."""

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
    if name not in _TASKS:
        raise ValueError(
            f"{os.fspath(file)!r} holds a model for {name!r:.80}, which this release lacks. Upgrade "
            "torchspikeqda."
        )
    module, task = _TASKS[name]
    return getattr(importlib.import_module(module, __package__), task)
