"""Run batches of pixels through a picture model in torch."""

from collections.abc import Iterable, Iterator

from torch import Tensor, nn

from .._pictures.depth import Ranges
from .._pictures.rasters import Bands
from .._pictures.streaming import PixelBatch, Reading
from .._tasks.task import Outputs, Task
from .features import ImageFeatures
from .feeding import Compute, outputs_of
from .outputs import HeadOutputs


class TorchPredictor:
    """A `Predictor` that computes on the device of its features."""

    def __init__(self, task: Task, reading: Reading, features: ImageFeatures, compute: Compute) -> None:
        self.task = task
        self.reading = reading
        self.batch_size = features.pictures_at_once
        self._device = features.device
        self._compute = compute

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        return outputs_of(batches, self._compute, self._device)


def head_predictor(
    task: Task,
    features: ImageFeatures,
    ranges: Ranges,
    bands: Bands,
    outputs_type: type[HeadOutputs],
    head: nn.Module,
    more: Compute | None = None,
) -> TorchPredictor:
    """The predictor of some features and a fitted head. `more` computes any other outputs."""
    outputs = outputs_type(head)

    def compute(images: Tensor) -> dict[str, Tensor]:
        return outputs(features(images)) | (more(images) if more else {})

    return TorchPredictor(task, features.reading(ranges, bands), features, compute)
