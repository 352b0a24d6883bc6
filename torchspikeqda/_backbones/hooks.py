"""Read a backbone's layers during one call, on any thread and inside a compiled graph."""

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from .._common.precision import is_being_captured
from .calling import Inputs, call_backbone
from .pooling import Block

_Hook = Callable[[nn.Module, tuple[Any, ...], Any], None]
_Result = TypeVar("_Result")
Reduce = Callable[[Tensor, Block, Inputs, Sequence[int]], _Result]  # with the arguments of `pool`


def read_blocks(
    backbone: nn.Module, inputs: Inputs, blocks: Sequence[Block], reduce: Reduce[_Result]
) -> list[_Result]:
    """Call the backbone once, and reduce each block's layer as soon as it has run."""
    results: list[list[_Result]] = [[] for _ in blocks]
    sizes = {"": inputs.main.shape[-2:] if isinstance(inputs.main, Tensor) else ()}

    def size_hook(name: str) -> _Hook:
        def hook(module: nn.Module, given: tuple[Any, ...], output: Tensor) -> None:
            sizes[name] = output.shape[2:]

        return hook

    def block_hook(block: Block, found: list[_Result]) -> _Hook:
        def hook(module: nn.Module, given: tuple[Any, ...], output: Any) -> None:
            x = block.tensor(given, output, inputs.mask)
            if x is None:
                return
            is_squeezed = x.ndim == 1 or (x.ndim == block.ndim - 1 and inputs.main.shape[0] == 1)
            if is_squeezed:  # A bare `.squeeze()` in the backbone has dropped a batch axis of length 1.
                x = x.unsqueeze(block.batch_axis)
            # Activation checkpointing recomputes the layer without this hook. So the pooling saves its own
            # tensors for the backward pass, outside the checkpoint.
            may_recompute = module.training and x.requires_grad and not is_being_captured()
            with saved_tensors_hooks(Tensor.detach, Tensor.detach) if may_recompute else nullcontext():
                found.append(reduce(block.arranged(x), block, inputs, sizes[block.grid_source or ""]))

        return hook

    hooks = [(block.grid_source, size_hook(block.grid_source)) for block in blocks if block.grid_source]
    hooks += [(block.path(), block_hook(block, found)) for block, found in zip(blocks, results)]  # noqa: B905
    inner = [(_submodule(backbone, path), hook) for path, hook in hooks if path]

    def run() -> list[_Result]:
        output = call_backbone(backbone, inputs)
        for path, hook in hooks:
            if not path:
                hook(backbone, (), output)
        for block, found in zip(blocks, results):  # noqa: B905
            if len(found) != 1:
                raise RuntimeError(layer_problem(block.name, len(found)))
        return [found[0] for found in results]

    return _run_with_hooks(run, inner)


def layer_problem(name: str, calls: int) -> str:
    problem = {
        0: "never runs on this input. Name one that the backbone calls, such as a child of a ModuleList",
        1: "gives no tensor of real numbers with one entry per sample. Name a layer inside or around it",
    }.get(calls, f"runs {calls} times, twice or more in one pass. Name its parent module, which runs once")
    return f"The layer {name!r} {problem}."


def _run_with_hooks(run: Callable[[], Any], hooks: list[tuple[Any, _Hook]]) -> Any:
    """Call `run` with temporary forward hooks.

    `register_forward_hook` is neither thread-safe nor traceable, so this edits the modules' hook dicts.
    """
    if not torch.compiler.is_dynamo_compiling():
        may_be_compiled = "torch._dynamo" in sys.modules and not is_being_captured()
        run_eagerly = torch.compiler.disable(_run_eagerly) if may_be_compiled else _run_eagerly
        return run_eagerly(run, hooks)
    # Under torch.compile, a single graph contains both the edits and their undoing, so other threads never
    # see them. The compiler cannot break a graph inside `try`. If `run` needs a break, or raises because an
    # old compiler missed a hook, this function runs uncompiled and takes the branch above.
    before = [(module, module._forward_hooks) for module, _ in hooks]
    try:
        for module, hook in hooks:
            own = module._forward_hooks
            module._forward_hooks = {**own, -1 - len(own): hook}
        return run()
    finally:
        for module, own in before:
            module._forward_hooks = own


def _run_eagerly(run: Callable[[], Any], hooks: list[tuple[Any, _Hook]]) -> Any:
    """Each call has its own hooks, which ignore other threads."""
    thread = threading.get_ident()

    def on_this_thread(hook: _Hook, *arguments: Any) -> None:
        if threading.get_ident() == thread:
            hook(*arguments)

    with ExitStack() as removal:
        for module, hook in hooks:
            registered = module._forward_hooks
            registered[id(hook)] = partial(on_this_thread, hook)
            removal.callback(registered.pop, id(hook))
        return run()


def _submodule(module: nn.Module, path: str) -> Any:
    for part in path.split("."):
        module = getattr(module, part)
    return module
