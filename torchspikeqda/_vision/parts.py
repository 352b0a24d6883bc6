"""The pieces of a picture model that an export or a predictor works with, in place of the model itself."""

from typing import NamedTuple

from .._pictures.streaming import Reading
from .._tasks.task import FitFigures, Task
from .features import ImageFeatures
from .outputs import HeadOutputs


class Parts(NamedTuple):
    task: Task  # the class names, and what the outputs mean
    reading: Reading  # how picture files become the pixels of a batch
    features: ImageFeatures  # takes images to the head's input
    outputs: HeadOutputs  # the head, wrapped so that it gives the task's named outputs
    figures: FitFigures | None  # the held-out metrics, if the model was fitted in this process
