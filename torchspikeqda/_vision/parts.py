"""What an export needs of a picture model."""

from typing import NamedTuple

from .._pictures.streaming import Reading
from .._tasks.task import FitFigures, Task
from .features import ImageFeatures
from .outputs import HeadOutputs


class Parts(NamedTuple):
    task: Task
    reading: Reading
    features: ImageFeatures
    outputs: HeadOutputs
    figures: FitFigures | None  # of a fit that it has just been through
