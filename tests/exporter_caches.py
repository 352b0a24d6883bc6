"""Spare each export the second or two that torch takes to list its own operators again.

Both lists depend only on the installed packages. The functions are private, so a torch without them is left
as it is.
"""

import functools
import inspect
import pkgutil
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

_LISTINGS = [
    "torch._export.utils._materialize_cpp_cia_ops",
    "torch.onnx._internal.exporter._registration.ONNXRegistry.from_torchlib",
]


@contextmanager
def listing_operators_once():
    with ExitStack() as patches:
        for name in _LISTINGS:
            try:
                function = pkgutil.resolve_name(name)
            except (AttributeError, ImportError):
                continue
            cached = functools.cache(function)
            patches.enter_context(patch(name, staticmethod(cached) if inspect.ismethod(function) else cached))
        yield
