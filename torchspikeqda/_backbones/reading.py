"""Call a backbone once, and read the outputs of chosen layers as they appear.

`MultiLayerFeatures` and `MultiLayerMaps` do this in every forward pass. A `Block` names a layer, and says how
its output is laid out. A forward hook reduces each output at once, for example by pooling it, so that no
feature map is kept longer than the backbone itself needs it.

A transformer's tokens can be laid out on the grid of the image. The size of that grid follows from a *grid
source*, which is an earlier convolution or the image itself. Its size is noted during the same call.

`Inputs` are the backbone's arguments. Their `main` is the images or tokens, and their `mask` is any attention
mask. This code must stay traceable by torch.compile and torch.export.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from .._common.precision import is_being_captured
from .calling import Inputs, call_backbone
from .hooks import Hook, run_with_hooks
from .pooling import Block

_Result = TypeVar("_Result")
# Takes a layer's output [N, ..., channels], its block, the backbone's inputs and the grid source's size.
Reduce = Callable[[Tensor, Block, Inputs, Sequence[int]], _Result]
_SourceSizes = dict[str, Sequence[int]]  # by the name of the grid source, where "" is the image


def read_blocks(
    backbone: nn.Module, inputs: Inputs, blocks: Sequence[Block], reduce: Reduce[_Result]
) -> list[_Result]:
    """What `reduce` makes of each block's layer. Raises unless each of those layers runs exactly once."""
    image_size = inputs.main.shape[-2:] if isinstance(inputs.main, Tensor) else ()
    source_sizes: _SourceSizes = {"": image_size}
    results_by_block: list[list[_Result]] = [[] for _ in blocks]

    # Each hook goes with the path of its module. The path "" stands for the backbone's own output.
    hooks = []
    for block in blocks:
        if block.grid_source:
            hooks.append((block.grid_source, _hook_that_notes_size(block.grid_source, source_sizes)))
    for index, block in enumerate(blocks):
        hook = _hook_that_reduces(block, inputs, reduce, source_sizes, results_by_block[index])
        hooks.append((block.path(), hook))
    hooks_on_layers = [(_submodule(backbone, path), hook) for path, hook in hooks if path]
    hooks_on_output = [hook for path, hook in hooks if not path]

    def call_and_collect() -> list[_Result]:
        output = call_backbone(backbone, inputs)
        for hook in hooks_on_output:
            hook(backbone, (), output)
        for index, results in enumerate(results_by_block):
            if len(results) != 1:
                raise RuntimeError(unusable_layer_message(blocks[index].name, calls=len(results)))
        return [results[0] for results in results_by_block]

    return run_with_hooks(call_and_collect, hooks_on_layers)


def _hook_that_notes_size(name: str, source_sizes: _SourceSizes) -> Hook:
    """A hook for a convolution. It writes the size of its output's positions into `source_sizes`."""

    def hook(module: nn.Module, arguments: tuple[Any, ...], output: Tensor) -> None:
        source_sizes[name] = output.shape[2:]

    return hook


def _hook_that_reduces(
    block: Block, inputs: Inputs, reduce: Reduce[_Result], source_sizes: _SourceSizes, results: list[_Result]
) -> Hook:
    """A hook for the block's layer. Each time that the layer gives a tensor, it appends to `results`."""

    def hook(module: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        x = block.tensor(arguments, output, inputs.mask)  # the tensor that the block reads, if there is one
        if x is None:
            return
        x = _with_batch_axis(x, block, inputs)
        source_size = source_sizes[block.grid_source or ""]
        # Activation checkpointing drops the tensors that are saved for the backward pass, and recomputes them
        # when this hook is gone. `saved_tensors_hooks` overrides that, so that those of `reduce` are kept.
        # `is_being_captured` means that a compiler or an exporter is tracing.
        may_be_recomputed = module.training and x.requires_grad and not is_being_captured()
        with saved_tensors_hooks(Tensor.detach, Tensor.detach) if may_be_recomputed else nullcontext():
            results.append(reduce(block.arranged(x), block, inputs, source_size))

    return hook


def _with_batch_axis(x: Tensor, block: Block, inputs: Inputs) -> Tensor:
    """Restore a batch axis of length 1, if a bare `.squeeze()` in the backbone has dropped it."""
    # `block.ndim` is the number of axes that the layer gives for a larger batch.
    is_squeezed = x.ndim == 1 or (x.ndim == block.ndim - 1 and inputs.main.shape[0] == 1)
    return x.unsqueeze(block.batch_axis) if is_squeezed else x


def _submodule(module: nn.Module, path: str) -> Any:
    for part in path.split("."):
        module = getattr(module, part)
    return module


def unusable_layer_message(name: str, calls: int) -> str:
    """Why a layer that was called so many times in one pass cannot be read."""
    if calls == 0:
        problem = (
            "never runs on this input. Name one that the backbone calls, such as a child of a ModuleList"
        )
    elif calls == 1:
        problem = (
            "gives no tensor of real numbers with one entry per sample. Name a layer inside or around it"
        )
    else:
        problem = f"runs {calls} times, twice or more in one pass. Name its parent module, which runs once"
    return f"The layer {name!r} {problem}."
