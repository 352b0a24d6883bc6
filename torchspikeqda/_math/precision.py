"""Shield the arithmetic from autocast, TF32 and the caller's grad mode."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    # torch 2.9 cannot compile the availability check.
    available = torch.compiler.is_compiling() or torch.amp.is_autocast_available(device.type)
    if available and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Full-precision products, whose results are ordinary tensors with no graph."""
    # Leaving inference mode turns grad on, so no_grad comes second.
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device), _without_tf32():
        yield


@contextmanager
def _without_tf32() -> Iterator[None]:
    backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    if not {"tf32", "bf16"} & set(before):
        yield
        return
    # torch has a global switch and one a backend, and raises when they disagree. Move both together.
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "highest"
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision
