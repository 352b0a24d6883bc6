"""The tasks of this release, by the names that model files give them."""

import os

from .._common.writing import PathLike
from .anomalies import AnomalyDetection
from .classification import Classification
from .masks import Segmentation
from .tags import Tagging
from .task import Task

_TASKS: dict[str, type[Task]] = {
    task.name: task for task in (Classification, Tagging, Segmentation, AnomalyDetection)
}


def task_named(name: str, file: PathLike) -> type[Task]:
    if name not in _TASKS:
        raise ValueError(
            f"{os.fspath(file)!r} holds a model for {name!r:.80}, which this release lacks. Upgrade "
            "torchspikeqda."
        )
    return _TASKS[name]
