"""Run batches of pixels through a picture model in torch."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from .._pictures.streaming import PixelBatch, Reading
from .._tasks.task import Outputs, Task
from .features import ImageFeatures
from .feeding import Compute, outputs_of
from .outputs import HeadOutputs


class TorchPredictor:
    """A `Predictor` that runs features and a fitted head on their device. `more` adds other outputs."""

    def __init__(
        self,
        task: Task,
        reading: Reading,
        features: ImageFeatures,
        head_outputs: HeadOutputs,
        more: Compute | None = None,
    ) -> None:
        self.task = task
        self.reading = reading
        self.batch_size = features.pictures_at_once
        self._features = features
        self._head_outputs = head_outputs
        self._more = more

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        return outputs_of(batches, self._compute, self._features.device)

    def _compute(self, images: Tensor) -> dict[str, Tensor]:
        outputs = self._head_outputs(self._features(images))
        return outputs | self._more(images) if self._more else outputs
