"""Call a backbone once, and read the outputs of chosen layers as they appear.

`MultiLayerFeatures` and `MultiLayerMaps` do this in every forward pass. A forward hook on each layer reduces
its output at once, for example by pooling it, so that no feature map is kept longer than the backbone itself
needs it. `run_with_hooks` attaches those hooks for the length of the one call.

A `Block` is the instruction for reading one layer. It has the layer's `name`, and says which tensor to read
and where its batch axis and channels are. If the tensor holds a transformer's tokens, `reduce` may need to
lay them out on the grid of the image. The size of that grid follows from the block's `grid_source`, which is
an earlier convolution or the image itself. So the source's size is noted during the same call.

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
    """What `reduce` makes of each block's layer. Raises unless each layer gives a tensor exactly once."""
    image_size = inputs.main.shape[-2:] if isinstance(inputs.main, Tensor) else ()
    source_sizes: _SourceSizes = {"": image_size}
    results_by_block: list[list[_Result]] = [[] for _ in blocks]

    # Each hook is paired with the dotted path of its module. The path "" stands for the backbone itself,
    # whose hooks are not attached, but called on its output below.
    hooks = []
    for block in blocks:
        if block.grid_source:  # It is None without a grid, and "" for the image, whose size is known.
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
        # A block has one result for each call of its layer that gave a tensor. So a layer that ran but gave
        # no tensor is reported as if it had never run.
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
        source_size = source_sizes[block.grid_source or ""]  # It matters only if the block has a grid.
        # In training, the layer may lie inside a part of the backbone that uses activation checkpointing.
        # That discards every tensor that is saved for the backward pass, including those that `reduce` saves.
        # The backward pass runs that part again to get them back. But this hook has been removed by then, so
        # `reduce` would not run again, its tensors would be missing, and the backward pass would raise.
        # Checkpointing works through saved-tensor hooks, and only the innermost pair applies. So `reduce`
        # gets a pair of its own, which simply keeps the tensors. That is left out while a compiler or an
        # exporter is tracing, which `is_being_captured` tells.
        may_be_recomputed = module.training and x.requires_grad and not is_being_captured()
        with saved_tensors_hooks(Tensor.detach, Tensor.detach) if may_be_recomputed else nullcontext():
            # `arranged` moves the batch axis to the front, and the channels to the end.
            results.append(reduce(block.arranged(x), block, inputs, source_size))

    return hook


def _with_batch_axis(x: Tensor, block: Block, inputs: Inputs) -> Tensor:
    """Restore a batch axis of length 1, if a bare `.squeeze()` in the backbone has dropped it."""
    # `block.ndim` is the number of axes that the layer gives for a larger batch. An output with a single axis
    # must have been squeezed, since a layer that can be read has both a batch axis and a channel axis.
    is_squeezed = x.ndim == 1 or (x.ndim == block.ndim - 1 and inputs.main.shape[0] == 1)
    return x.unsqueeze(block.batch_axis) if is_squeezed else x


def _submodule(module: nn.Module, path: str) -> Any:
    for part in path.split("."):
        module = getattr(module, part)
    return module


def unusable_layer_message(name: str, calls: int) -> str:
    """Why a layer that was called so many times in one pass cannot be read.

    `read_blocks` never passes `calls=1`. That case is for `selecting.py`, which checks the layers that a user
    names, and may find one that runs once but gives an unusable output.
    """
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
