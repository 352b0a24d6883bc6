"""Choose how many pictures go through a model at once, and split the batches if memory runs out."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from .._common.messages import warn
from .resizing import Size
from .streaming import PixelBatch

# The pixels in a batch. A CPU is fastest while a batch's activations stay in its caches.
_CPU_PIXELS = 16 * 128**2
_ACCELERATOR_PIXELS = 256 * 128**2
# How the errors of torch's allocators, cuDNN, cuBLAS and onnxruntime say that memory ran out.
_OUT_OF_MEMORY = re.compile(
    r"out of memory|(can't|failed to) allocate|alloc(ation)?_failed|bad.alloc", re.IGNORECASE
)
_Result = TypeVar("_Result")


def default_batch_size(size: Size, is_on_cpu: bool) -> int:
    """How many pictures of this size fit into the device's budget of pixels, but at least one."""
    pixels_per_batch = _CPU_PIXELS if is_on_cpu else _ACCELERATOR_PIXELS
    return max(pixels_per_batch // math.prod(size), 1)


def checked_batch_size(batch_size: Any) -> int | None:
    """A user's batch size as an int, or None for the default. Raises for anything else."""
    if batch_size is None:
        return None
    with suppress(TypeError):
        if operator.index(batch_size) >= 1 and not isinstance(batch_size, bool):
            return operator.index(batch_size)
    raise ValueError(f"batch_size must be a whole number of at least 1, or None; got {batch_size!r:.100}.")


def halving_if_needed(
    batches: Iterable[PixelBatch], compute: Callable[[np.ndarray], _Result]
) -> Iterator[tuple[PixelBatch, _Result]]:
    """Yield each batch with the result of `compute` on its pixels.

    A batch that runs out of memory is tried again in halves, and all later batches are cut to that size too.
    A batch's `places` has an index for each of its pictures, and `at` takes a slice of the batch.
    """
    limit: int | None = None  # the most pictures at once, after memory has run out
    for batch in batches:
        start = 0
        while start < len(batch.places):
            stop = None if limit is None else start + limit
            part = batch.at(slice(start, stop))
            try:
                result = compute(part.pixels)
            except Exception as error:
                if len(part.places) == 1 or not _is_out_of_memory(error):
                    raise
                limit = len(part.places) // 2
                continue  # Leaving this block frees what the error's traceback holds.
            start += len(part.places)
            yield part, result
    if limit:
        warn(
            f"The batches ran out of memory, and were cut to {limit} pictures. To start with that size, pass "
            f"--batch-size {limit} (batch_size= in Python)."
        )


def _is_out_of_memory(error: Exception) -> bool:
    is_of_that_type = isinstance(error, MemoryError) or "OutOfMemory" in type(error).__name__
    return is_of_that_type or bool(_OUT_OF_MEMORY.search(str(error)))
