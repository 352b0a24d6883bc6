"""Run batches of pixels through a picture model's ONNX file."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .._pictures.batching import default_batch_size, halving_if_needed
from .._pictures.streaming import PixelBatch
from .._tasks.task import Outputs
from .metadata import INPUT, task_and_reading_in
from .sessions import CPU, session_of


class OnnxPredictor:
    """A `Predictor` that needs no torch."""

    def __init__(self, path: Path, device: str | None = None, batch_size: int | None = None) -> None:
        try:
            self._session = session_of(path, device)
        except (ImportError, MemoryError, ValueError):
            raise
        except Exception as error:  # onnxruntime's errors share no class of their own.
            cause = str(error).rpartition("failed:")[2].strip().rstrip(".")
            raise ValueError(
                f"Cannot open {str(path)!r} as an ONNX file: {cause:.300}. If it is truncated, or lacks the "
                "file of weights beside it, copy it again."
            ) from error
        self.task, self.reading = task_and_reading_in(self._session.get_modelmeta().custom_metadata_map, path)
        is_on_cpu = self._session.get_providers()[0] == CPU
        self.batch_size = batch_size or default_batch_size(self.reading.size, is_on_cpu)

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        return halving_if_needed(batches, self._run)

    def _run(self, pixels: np.ndarray) -> Outputs:
        names = list(self.task.output_names)
        found = self._session.run(names, {INPUT: np.ascontiguousarray(pixels.transpose(0, 3, 1, 2))})
        return {
            name: values.astype(np.float32, copy=False) for name, values in zip(names, found, strict=True)
        }
