"""Keep a device busy: one copy to it and one back per batch, while the host works on the other batches."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .._pictures.batching import halving_if_needed
from .._pictures.streaming import PixelBatch
from .._tasks.task import Outputs

Compute = Callable[[Tensor], dict[str, Tensor]]  # from uint8 images [n, 3, H, W] to outputs [n, ...]


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    """A copy that the host does not wait for, which needs pinned memory."""
    tensor = torch.from_numpy(values)
    # MPS shares the host's memory, and its non-blocking copy may read the tensor after it has been freed.
    if device.type in ("cpu", "mps"):
        return tensor.to(device)
    with suppress(RuntimeError):  # The device may have no pinned memory, or none may be left.
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def images_on(device: torch.device, pixels: np.ndarray) -> Tensor:
    """[n, 3, H, W], of pixels [n, H, W, 3]."""
    return to_device(pixels, device).permute(0, 3, 1, 2)


def outputs_of(
    batches: Iterable[PixelBatch], compute: Compute, device: torch.device
) -> Iterator[tuple[PixelBatch, Outputs]]:
    """Each batch with its outputs on the host, in float32.

    A batch is handed out once the next has been started, so the device works while the caller does.
    """
    running: list[tuple[PixelBatch, dict[str, Tensor]]] = []  # at most one
    finished: list[tuple[PixelBatch, Outputs]] = []

    def finish() -> None:
        while running:
            batch, outputs = running.pop()
            finished.append((batch, _on_host(outputs)))

    @torch.no_grad()
    def start(pixels: np.ndarray) -> dict[str, Tensor]:
        images = images_on(device, pixels)
        finish()  # Fetch the earlier batch now. After `compute`, that would wait for the new batch too.
        return compute(images)

    for batch, outputs in halving_if_needed(batches, start):
        running.append((batch, outputs))
        while finished:
            yield finished.pop()
    finish()
    yield from finished


def _on_host(outputs: dict[str, Tensor]) -> Outputs:
    """All in one copy."""
    joined = torch.cat([values.detach().float().flatten() for values in outputs.values()]).cpu()
    parts = joined.split([values.numel() for values in outputs.values()])
    return {
        name: part.view(values.shape).numpy()
        for (name, values), part in zip(outputs.items(), parts, strict=True)
    }
