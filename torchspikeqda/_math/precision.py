"""Shield the arithmetic from autocast, TF32 and the caller's grad mode."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch


def is_being_captured() -> bool:
    """Whether a compiler or exporter is recording the operations."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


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
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device), _FULL_PRECISION:
        yield


class _FullPrecision:
    """Holds the process-wide switches at full precision while any thread is inside."""

    def __init__(self) -> None:
        self.lock, self.users, self.restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                _raise_precision(self.restore)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.restore.close()


def _raise_precision(restore: ExitStack) -> None:
    # From torch 2.9 each backend has a switch beside the overall one, and reading the overall one raises
    # unless they agree or the backends are at "ieee".
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    if all(hasattr(backend, "fp32_precision") for backend in backends):
        before = [backend.fp32_precision for backend in backends]  # type: ignore[union-attr]
        if not {"tf32", "bf16"} & set(before):
            return
        for backend, precision in zip(backends, before, strict=True):
            restore.callback(_set_backend, backend, precision)
            backend.fp32_precision = "ieee"  # type: ignore[union-attr]
    restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _set_backend(backend: Any, precision: str) -> None:
    """A backend at "none" reports its parent's value, and must go on following it."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


_FULL_PRECISION = _FullPrecision()
