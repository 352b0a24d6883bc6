"""From a layer's output to one vector per sample."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .calling import Inputs

POOLINGS = ("mean", "center", "max", "std", "first", "last")


class Block(NamedTuple):
    """How one block of the features is read. Pickles hold these as tuples, so new fields go last."""

    name: str  # of the layer
    batch_axis: int = 0
    channel_axis: int = -1
    pooling: str = "mean"  # one of POOLINGS, or "input" for the mean of what enters a classifier
    key: Any = None  # of an entry of the layer's output, if that is not simply its first tensor
    # How the layer's positions line up with the attention mask: see `shown_positions`.
    alignment: str = "extra first"
    offset: int = 0
    stride: int = 1
    # Where its tokens are patches: the layer whose positions, taken `grid_step` at a time, give their grid.
    grid_source: str | None = None  # "" for the images themselves
    grid_step: int = 1
    tokens_before: int = 0
    ndim: int = 0  # of the layer's output, or 0 in a pickle that did not keep it
    # The (height, width) in pixels of each position, where the backbone cuts the image into patches. Its map
    # then ends with the last whole patch, or beyond the image if the backbone pads it.
    patch: tuple[int, ...] = ()

    def path(self) -> str:  # torch 2.4 cannot compile a property of a named tuple.
        """The name of the module to hook, or "" for an entry of the output, such as "output[logits]"."""
        return "" if self.name.startswith("output[") else self.name

    def tensor(self, given: tuple[Any, ...], output: Any, mask: Tensor | None) -> Tensor | None:
        """What the block pools, from its module's arguments and output."""
        if self.pooling == "input":
            return tensor_in(given, mask)
        return tensor_in(output if self.key is None else output[self.key], mask)

    def arranged(self, x: Tensor) -> Tensor:
        """The layer's output, with its axes moved to [N, ..., channels]."""
        return x.movedim((self.batch_axis, self.channel_axis), (0, -1))


def tensor_in(output: Any, mask: Tensor | None) -> Tensor | None:
    """The output itself, or the first tensor of a tuple, dict or ModelOutput."""
    if isinstance(output, Mapping):
        output = list(output.values())
    if isinstance(output, (tuple, list)) and output:  # torch 2.4 cannot compile a union of types.
        output = output[0]
    if not isinstance(output, Tensor):
        return None
    if output.is_nested:  # torch's own transformer drops the padding on its fast path.
        output = output.to_padded_tensor(0)
        return output if mask is None else F.pad(output, (0, 0, 0, mask.shape[1] - output.shape[1]))
    return output


def pool(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int] = ()) -> Tensor:
    """[N, channels] in at least float32, from x [N, ..., channels]. `source_size` is the grid source's."""
    dtype = torch.promote_types(x.dtype, torch.float32)
    if x.ndim == 2 or block.pooling == "first":
        return (x if x.ndim == 2 else x[:, 0]).to(dtype, copy=True)  # A later step may overwrite x.
    # A layer that pools globally has one position at any input size, and so no grid.
    if block.grid_source is not None and x.shape[1] > 1:
        x = on_grid(x, block, source_size)
    axes = tuple(range(1, x.ndim - 1))
    shown = shown_positions(x, block, inputs) if x.ndim == 3 else _shown_pixels(x, inputs)
    if block.pooling == "center" and shown is None and x.ndim > 3:
        x = middle(x, axes)
    elif block.pooling in ("center", "last"):
        real = torch.ones_like(x[..., :1], dtype=torch.bool) if shown is None else shown
        shown = real
        for axis in axes:
            places = real.long().cumsum(axis)  # from 1
            count = real.long().sum(axis, keepdim=True)
            margin = count // 4
            is_central = (places > margin) & (places <= count - margin)
            shown = shown & (places == count if block.pooling == "last" else is_central)

    def mean(values: Tensor) -> Tensor:
        if shown is None:
            return values.mean(axes, keepdim=True, dtype=dtype)
        total = torch.where(shown, values, 0).sum(axes, keepdim=True, dtype=dtype)
        return total / shown.sum(axes, keepdim=True).clamp(min=1)

    if block.pooling == "max":
        values = x if shown is None else torch.where(shown, x, x.amin(axes, keepdim=True))
        return values.amax(axes).to(dtype)
    if block.pooling == "std":  # The floor keeps the gradient finite.
        return mean((x - mean(x)).square()).clamp(min=1e-36).sqrt().flatten(1)
    return mean(x).flatten(1)


def middle(x: Tensor, axes: Iterable[int]) -> Tensor:
    """A view of the middle half of each of these axes."""
    for axis in axes:
        margin = x.shape[axis] // 4
        x = x.narrow(axis, margin, x.shape[axis] - 2 * margin)
    return x


def grid_of(source_size: Sequence[int], step: int) -> list[int]:
    return [(size + step - 1) // step for size in source_size]


def on_grid(tokens: Tensor, block: Block, source_size: Sequence[int]) -> Tensor:
    """The patches among tokens [N, T, ...] as a map [N, *grid, ...]."""
    grid = grid_of(source_size, block.grid_step)
    return tokens.narrow(1, block.tokens_before, math.prod(grid)).unflatten(1, grid)


def shown_positions(x: Tensor, block: Block, inputs: Inputs) -> Tensor | None:
    """Mask [N, L, 1] of the positions of x [N, L, channels] that are no padding, or None for all of them."""
    length = x.shape[1]
    mask = inputs.mask
    if block.alignment == "other sequence":  # such as a decoder's
        mask = inputs.decoder_mask
        mask = mask if mask is not None and mask.shape[1] == length else None
    elif mask is not None and mask.shape[1] != length and _masks_patches(inputs.pixel_mask, length):
        mask = inputs.pixel_mask  # The layer belongs to the image tower of a model that reads text too.
    if mask is None:
        return None
    shown = (mask.to(x.device) != 0).long()
    extra = length - mask.shape[1]
    places = torch.arange(length, device=x.device)
    if block.alignment == "strided":  # Convolutions have shortened the sequence.
        shown = places < (shown.sum(1, keepdim=True) + block.offset) // block.stride
    elif block.alignment in ("more padding", "extra last"):
        shown = F.pad(shown, (0, extra), value=int(block.alignment == "extra last"))
    elif extra < 0:
        shown = shown[:, places * mask.shape[1] // length]
    elif extra > 0:
        shown = F.pad(shown, (extra, 0), value=1)
    return shown.bool()[..., None]


def _masks_patches(mask: Tensor | None, length: int) -> bool:
    return mask is not None and mask.ndim == 2 and mask.shape[1] == length


def _shown_pixels(x: Tensor, inputs: Inputs) -> Tensor | None:
    """Mask [N, H, W, 1] of the positions of x [N, H, W, channels] that are no padding, or None for all."""
    mask = inputs.pixel_mask
    if mask is None or mask.ndim != 3 or x.ndim != 4:
        return None
    resized = F.interpolate((mask[:, None] != 0).float().to(x.device), size=x.shape[1:3])
    return resized.bool().movedim(1, -1)


def as_map(x: Tensor, block: Block, source_size: Sequence[int]) -> Tensor:
    """[N, H, W, channels], from a layer's output x [N, ..., channels] and one of `Reading.maps`."""
    if x.ndim == 4:
        return x
    return x[:, None] if x.shape[1] == 1 else on_grid(x, block, source_size)
