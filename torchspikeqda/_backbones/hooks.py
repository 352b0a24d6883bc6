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
        # A compiled caller may have got here through a graph break. The compiler would then start again in
        # the functions that `run` calls, which `disable` prevents. That is not wanted while an exporter is
        # capturing the call. And `disable` imports the compiler, which takes seconds, so it is used only if
        # that is loaded already.
        if "torch._dynamo" in sys.modules and not is_being_captured():
            return torch.compiler.disable(_run_eagerly)(run, hooks)
        return _run_eagerly(run, hooks)

    # Under torch.compile, one graph contains both the edits below and their undoing, so other threads never
    # see them. That holds because the compiler cannot break a graph inside `try`. If `run` needs a break, or
    # raises because an old compiler missed a hook, this whole function runs uncompiled and takes the branch
    # above. So the `try` must stay in the same function as that branch.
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
    """Outside a graph, other threads see the hooks if they call the same modules. Those calls are ignored."""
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
