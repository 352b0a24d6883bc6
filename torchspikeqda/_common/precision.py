"""Shield the arithmetic from autocast, TF32 and the caller's grad mode.

A user may let float32 matrix products round their inputs, to TF32 on a GPU or to bfloat16 on a CPU. That is
too coarse for a head, whose logits are sums of terms that nearly cancel. The switches for it are
process-wide, so there are two remedies:

- A fit runs inside `exact_arithmetic`, which turns the switches off and restores them afterwards.
- `forward` touches no switch. If `products_are_rounded()`, it uses `split_linear` in the place of `F.linear`.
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
# The overall switch is `torch.set_float32_matmul_precision`. From torch 2.9 each backend also has its own,
# `fp32_precision`, where "ieee" means full precision. Reading the overall switch then raises, unless the
# backends agree with it or are at "ieee". Before that version, `_BACKENDS` is empty.
_MATMULS: list[Any] = [
    getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
]
_BACKENDS = _MATMULS if all(hasattr(one, "fp32_precision") for one in _MATMULS) else []
_ROUNDING_IS_SUSPENDED = threading.Event()  # set while a fit has turned the user's switches off


def at_trace_time(function: _Function) -> _Function:
    """Have `torch.compile` call the function while it traces, and treat the result as a constant.

    This is `torch.compiler.assume_constant_result`, without the seconds that importing the compiler takes.
    """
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


# For a fit.


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Inside, products have full precision, and results are ordinary tensors with no autograd graph."""
    # Leaving inference mode turns grad on, so no_grad comes second.
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device), _FULL_PRECISION:
        yield


def _suspend_rounding(restore: ExitStack) -> None:
    """Turn every switch to full precision, and register on `restore` how to turn it back."""
    if not _rounding_is_on():
        return
    _ROUNDING_IS_SUSPENDED.set()
    restore.callback(_ROUNDING_IS_SUSPENDED.clear)
    for backend in _BACKENDS:
        restore.callback(_restore_backend, backend, backend.fp32_precision)
        backend.fp32_precision = "ieee"
    restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


# The first thread to enter this context turns the switches off, and the last to leave restores them.
_FULL_PRECISION = TemporarySetting(_suspend_rounding)


def _rounding_is_on() -> bool:
    if _BACKENDS:
        return any(backend.fp32_precision in ("tf32", "bf16") for backend in _BACKENDS)
    return torch.get_float32_matmul_precision() != "highest"


def _restore_backend(backend: Any, precision: str) -> None:
    """Set a backend's switch back to the precision that it reported before."""
    # A backend at "none" reports its parent's value, and must go on following it. So try that first.
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


# For `forward`.


@at_trace_time
def products_are_rounded() -> bool:
    """Whether float32 matrix products may use TF32 or bfloat16, or will again once a running fit ends."""
    return _ROUNDING_IS_SUSPENDED.is_set() or _rounding_is_on()


def split_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` to about float32 precision, from products in TF32, or on a CPU in bfloat16.

    Each factor is split into its high bits, which a rounded product reads exactly, and a small rest. Then
    x W' = x_high W_high' + (x - x_high) W' + x_high (W - W_high)', and rounding affects only the small terms.
    """
    if x.dtype != torch.float32:
        return F.linear(x, weight, bias)
    # bfloat16 drops the lowest 16 bits of a float32, and TF32 the lowest 13.
    high_bits = -(2**16) if x.is_cpu else -(2**13)
    x_high = (x.detach().view(torch.int32) & high_bits).view(torch.float32)
    weight_high = (weight.detach().view(torch.int32) & high_bits).view(torch.float32)
    main_term = F.linear(x_high, weight_high, bias)
    small_terms = F.linear(x - x_high, weight) + F.linear(x_high, weight - weight_high)
    return main_term + small_terms
