"""Shield the arithmetic from autocast, TF32 and the caller's grad mode.

TF32 has only process-wide switches. Where they are on, a fit turns them off while it runs. Serving
touches no switch, and splits its products instead.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .settings import TemporarySetting

_Function = TypeVar("_Function", bound=Callable[..., Any])
# From torch 2.9 each backend has a switch beside the overall one, and reading the overall one raises unless
# they agree or the backends are at "ieee".
_MATMULS: list[Any] = [
    getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
]
_BACKENDS = _MATMULS if all(hasattr(one, "fp32_precision") for one in _MATMULS) else []
_WAS_RAISED = threading.Event()  # set while a fit has turned reduced precision off


def at_trace_time(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without the seconds that importing the compiler takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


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
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device), FULL_PRECISION:
        yield


@at_trace_time
def products_are_rounded() -> bool:
    """Whether float32 matrix products may use TF32 or bfloat16, or will again once another thread is done."""
    return _WAS_RAISED.is_set() or _is_reduced()


def split_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` to about float32 precision, from products in TF32, or on a CPU in bfloat16."""
    if x.dtype != torch.float32:
        return F.linear(x, weight, bias)
    mask = -(2**16) if x.is_cpu else -(2**13)  # of the bits that such a product reads
    x_high = (x.detach().view(torch.int32) & mask).view(torch.float32)
    high = (weight.detach().view(torch.int32) & mask).view(torch.float32)
    return F.linear(x_high, high, bias) + (F.linear(x - x_high, weight) + F.linear(x_high, weight - high))


def _is_reduced() -> bool:
    if _BACKENDS:
        return any(backend.fp32_precision in ("tf32", "bf16") for backend in _BACKENDS)
    return torch.get_float32_matmul_precision() != "highest"


def _raise_precision(restore: ExitStack) -> None:
    if not _is_reduced():
        return
    _WAS_RAISED.set()
    restore.callback(_WAS_RAISED.clear)
    for backend in _BACKENDS:
        restore.callback(_set_backend, backend, backend.fp32_precision)
        backend.fp32_precision = "ieee"
    restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


def _set_backend(backend: Any, precision: str) -> None:
    """A backend at "none" reports its parent's value, and must go on following it."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


FULL_PRECISION = TemporarySetting(_raise_precision)
