"""Run a picture model in torch on batches of pixels.

Predicting and evaluating (`_tasks/running.py`) are written against the protocol `Predictor`, so that they
serve a torch model and an ONNX file alike. This is its implementation in torch.
"""

from collections.abc import Iterable, Iterator

from torch import Tensor

from .._pictures.streaming import PixelBatch, Reading
from .._tasks.task import Outputs, Task
from .features import ImageFeatures
from .feeding import Compute, outputs_of
from .outputs import HeadOutputs


class TorchPredictor:
    """Runs the features and a fitted head on their device.

    Args:
        task: What the outputs mean.
        reading: How picture files become the pixels of a batch.
        features: Takes images to the head's input.
        head_outputs: Takes that input to the task's named outputs.
        extra_outputs: Takes the images to any further outputs, such as heat maps.
    """

    def __init__(
        self,
        task: Task,
        reading: Reading,
        features: ImageFeatures,
        head_outputs: HeadOutputs,
        extra_outputs: Compute | None = None,
    ) -> None:
        self.task = task
        self.reading = reading
        self.batch_size = features.pictures_at_once
        self._features = features
        self._head_outputs = head_outputs
        self._extra_outputs = extra_outputs

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        """Yield each batch with its outputs, as float32 arrays on the host."""
        return outputs_of(batches, self._compute, self._features.device)

    def _compute(self, images: Tensor) -> dict[str, Tensor]:
        outputs = self._head_outputs(self._features(images))
        if self._extra_outputs:
            return outputs | self._extra_outputs(images)
        return outputs
