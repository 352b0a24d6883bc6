"""Run batches of pixels through a picture model in torch."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

from .._pictures.depth import Ranges
from .._pictures.rasters import Bands
from .._pictures.streaming import PixelBatch, Reading
from .._tasks.task import Outputs, Task
from .embedding import default_batch_size
from .features import ImageFeatures
from .outputs import HeadOutputs

Compute = Callable[[Tensor], dict[str, Tensor]]  # from uint8 images [n, 3, H, W] to outputs [n, ...]


class TorchPredictor:
    """A `Predictor` that computes on a device."""

    def __init__(self, task: Task, reading: Reading, compute: Compute, device: torch.device) -> None:
        self.task = task
        self.reading = reading
        self.batch_size = default_batch_size(reading.size, device)
        self._compute = compute

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        for batch in batches:
            with torch.no_grad():
                outputs = self._compute(torch.from_numpy(batch.pixels).permute(0, 3, 1, 2))
            yield batch, {name: values.float().cpu().numpy() for name, values in outputs.items()}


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

    return TorchPredictor(task, features.reading(ranges, bands), compute, features.device)
