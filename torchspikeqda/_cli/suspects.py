"""The pictures whose labels an evaluation doubts."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .._evaluation.result import Evaluation


class Suspect(NamedTuple):
    path: Path
    label: str
    predicted: str
    probability: float  # of the predicted class


def suspects_of(evaluation: Evaluation, paths: Sequence[Path], most: int) -> list[Suspect]:
    names = evaluation.class_names or ()
    suspects = []
    for index in evaluation.suspects[:most].tolist():
        probability, predicted = evaluation.probabilities[index].max(0)
        suspects.append(
            Suspect(paths[index], names[evaluation.labels[index]], names[predicted], float(probability))
        )
    return suspects
