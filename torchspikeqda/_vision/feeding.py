"""Feed batches of pixels to a device and fetch the results, without letting the device idle.

A GPU runs its work asynchronously, and the host waits only when it fetches a result. So `outputs_of` starts
each batch before it hands out the previous one, and copies once to the device and once back per batch.

A `PixelBatch` holds n pictures of H by W pixels, and its `Outputs` are NumPy arrays by name.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .._pictures.batching import halving_if_needed
from .._pictures.streaming import PixelBatch
from .._tasks.task import Outputs

Compute = Callable[[Tensor], dict[str, Tensor]]  # from uint8 images [n, 3, H, W] to outputs [n, ...]


def outputs_of(
    batches: Iterable[PixelBatch], compute: Compute, device: torch.device
) -> Iterator[tuple[PixelBatch, Outputs]]:
    """Yield each batch with its outputs on the host, in float32. A batch that runs out of memory is split."""
    # Each list holds at most one batch.
    on_device: list[tuple[PixelBatch, dict[str, Tensor]]] = []
    on_host: list[tuple[PixelBatch, Outputs]] = []

    def fetch_previous() -> None:
        if on_device:
            batch, outputs = on_device.pop()
            on_host.append((batch, _to_host(outputs)))

    @torch.no_grad()
    def start(pixels: np.ndarray) -> dict[str, Tensor]:
        images = images_on(device, pixels)
        fetch_previous()  # After `compute`, this would have to wait for the new batch too.
        return compute(images)

    # This calls `start` on each batch's pixels, and tries again in halves if memory runs out.
    for batch, outputs in halving_if_needed(batches, start):
        on_device.append((batch, outputs))
        if on_host:
            yield on_host.pop()  # The device works on the new batch while the caller uses this one.
    fetch_previous()
    yield from on_host


def images_on(device: torch.device, pixels: np.ndarray) -> Tensor:
    """Copy pixels [n, H, W, 3] to the device, as images [n, 3, H, W]."""
    return to_device(pixels, device).permute(0, 3, 1, 2)


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    """Copy an array to the device. Where pinned memory allows it, the host does not wait for the copy."""
    tensor = torch.from_numpy(values)
    # MPS shares the host's memory, and its non-blocking copy may read the tensor after it has been freed.
    if device.type in ("cpu", "mps"):
        return tensor.to(device)
    with suppress(RuntimeError):  # The device may have no pinned memory, or none may be left.
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def _to_host(outputs: dict[str, Tensor]) -> Outputs:
    """Fetch all the outputs as arrays. They are joined first, so that it takes only one copy."""
    joined = torch.cat([values.detach().float().flatten() for values in outputs.values()]).cpu()
    parts = joined.split([values.numel() for values in outputs.values()])
    return {
        name: part.view(values.shape).numpy()
        for (name, values), part in zip(outputs.items(), parts, strict=True)
    }
