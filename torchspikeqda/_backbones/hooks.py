"""Attach forward hooks for the length of one call, safely on several threads and under torch.compile.

`reading.py` uses this to catch the outputs of a backbone's layers. torch's own `register_forward_hook` is
neither thread-safe nor traceable. So this file edits `module._forward_hooks` itself, which is the dict of the
hooks that a module calls after its `forward`.
"""

import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn

from .._common.precision import is_being_captured

Hook = Callable[[nn.Module, tuple[Any, ...], Any], None]  # takes a module, its arguments and its output
_Result = TypeVar("_Result")


def run_with_hooks(run: Callable[[], _Result], hooks: list[tuple[Any, Hook]]) -> _Result:
    """Return `run()`. While it runs, each (module, hook) pair of `hooks` is attached."""
    if not torch.compiler.is_dynamo_compiling():
        # This code runs uncompiled, but it may have been reached from compiled code through a graph break.
        # torch.compile would then try to compile the functions that `run` calls, and `disable` prevents that.
        # It is skipped in two cases. If the compiler was never imported, nothing is compiled, and `disable`
        # would take seconds to import it. And if an exporter or tracer is recording this call, which
        # `is_being_captured` tells, the call must stay visible to it.
        if "torch._dynamo" in sys.modules and not is_being_captured():
            return torch.compiler.disable(_run_eagerly)(run, hooks)
        return _run_eagerly(run, hooks)

    # torch.compile is tracing this call. The hooks below have no guard against other threads, and need none
    # as long as attaching and removing them fall into the same graph: the two then cancel out, and the
    # compiled code never attaches a hook. The `try` ensures that, because the compiler cannot break a graph
    # inside one. If tracing `run` fails, it gives up on this whole function, which then runs uncompiled and
    # takes the branch above. That happens if `run` needs a graph break, or raises because an old compiler
    # skipped a hook. So the `try` must stay in the same function as that branch.
    originals = [(module, module._forward_hooks) for module, _ in hooks]
    try:
        for module, hook in hooks:
            attached = module._forward_hooks
            unused_key = -1 - len(attached)  # torch's own keys are never negative.
            module._forward_hooks = {**attached, unused_key: hook}
        return run()
    finally:
        for module, original in originals:
            module._forward_hooks = original


def _run_eagerly(run: Callable[[], _Result], hooks: list[tuple[Any, Hook]]) -> _Result:
    """`run_with_hooks` for uncompiled code.

    While the hooks are attached, another thread that calls the same modules triggers them too. So each hook
    is wrapped to act only on the thread that attached it.
    """
    thread = threading.get_ident()

    def call_if_on_this_thread(hook: Hook, *arguments: Any) -> None:
        if threading.get_ident() == thread:
            hook(*arguments)

    with ExitStack() as removal:
        for module, hook in hooks:
            attached = module._forward_hooks
            key = id(hook)  # Each call makes its own hooks, so no two threads share a key.
            attached[key] = partial(call_if_on_this_thread, hook)
            removal.callback(attached.pop, key)
        return run()
