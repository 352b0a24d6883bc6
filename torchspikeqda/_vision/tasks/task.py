"""What the pipeline asks of a task. The samples, the features, the files and the updates are shared."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..._evaluation.labeled import AnyHead
from ..collection import Priors


class Task(ABC):
    """A target is a picture's label: a hashable value that JSON can hold, or None if it is missing."""

    name: str  # in the model's file
    head_type: type[AnyHead]
    output_names: tuple[str, ...]  # in an ONNX file

    @abstractmethod
    def classes_in(self, targets: Sequence[Any]) -> list[str]:
        """The sorted names of the classes in some targets."""

    @abstractmethod
    def require_enough(self, classes: Sequence[str]) -> None:
        """Raise ValueError if a fit needs more classes."""

    @abstractmethod
    def renamed(self, target: Any, names: Mapping[str, str | None]) -> Any:
        """The target with some classes renamed, and without those whose new name is None."""

    @abstractmethod
    def encoded(self, targets: Sequence[Any], classes: Sequence[str]) -> Tensor:
        """The targets as the head's labels, on the CPU. Missing and unknown ones are skipped."""

    @abstractmethod
    def new_head(
        self, blocks: Sequence[int], classes: Sequence[str], priors: Priors, device: torch.device
    ) -> AnyHead: ...

    @abstractmethod
    def outputs(self, head: Any) -> nn.Module:
        """A module from features [N, p] to a tuple of tensors [N, ...], one for each of `output_names`."""

    @abstractmethod
    def prediction(self, path: Path | None, outputs: Sequence[Tensor] | None, classes: Sequence[str]) -> Any:
        """What `predict` returns for one picture. The outputs are None if it cannot be read."""
