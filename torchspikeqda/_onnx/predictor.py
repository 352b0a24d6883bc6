"""Run a picture model's ONNX file on batches of pixels, without torch.

The commands `predict` and `evaluate` use this for an ONNX file, where they use `TorchPredictor` otherwise.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .._pictures.batching import default_batch_size, halving_if_needed
from .._pictures.streaming import PixelBatch
from .._tasks.task import Outputs
from .metadata import INPUT, task_and_reading_in
from .sessions import CPU, session_of


class OnnxPredictor:
    """Implements the `Predictor` protocol of `_tasks/running.py` with onnxruntime.

    Attributes:
        task: What the outputs mean, from the file's metadata.
        reading: How picture files become the pixels of a batch, likewise.
        batch_size: How many pictures a batch should hold.
    """

    def __init__(self, path: Path, device: str | None = None, batch_size: int | None = None) -> None:
        try:
            self._session = session_of(path, device)
        except (ImportError, MemoryError, ValueError):
            raise
        except Exception as error:  # onnxruntime's errors share no class of their own.
            # Keep only the reason, which follows "Load model from PATH failed:".
            cause = str(error).rpartition("failed:")[2].strip().rstrip(".")
            raise ValueError(
                f"Cannot open {str(path)!r} as an ONNX file: {cause:.300}. If it is truncated, or lacks the "
                "file of weights beside it, copy it again."
            ) from error
        metadata = self._session.get_modelmeta().custom_metadata_map
        self.task, self.reading = task_and_reading_in(metadata, path)
        is_on_cpu = self._session.get_providers()[0] == CPU
        self.batch_size = batch_size or default_batch_size(self.reading.size, is_on_cpu)

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        """Yield each batch with its outputs. A batch that runs out of memory is split."""
        return halving_if_needed(batches, self._run)

    def _run(self, pixels: np.ndarray) -> Outputs:
        """Take `uint8` pixels [n, H, W, 3] to the task's outputs in float32."""
        names = list(self.task.output_names)
        images = np.ascontiguousarray(pixels.transpose(0, 3, 1, 2))
        arrays = self._session.run(names, {INPUT: images})
        return {
            name: values.astype(np.float32, copy=False) for name, values in zip(names, arrays, strict=True)
        }
