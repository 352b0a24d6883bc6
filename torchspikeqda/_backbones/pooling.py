"""Reduce a layer's output to one vector per sample, leaving out any padding.

A `Block` says which layer is read and how. `pool` then takes three steps:

1. Put a transformer's patches back on their grid, if the block has one.
2. Find the positions that count: those that are no padding, and of those only the central ones or the last
   one, if the pooling asks for that.
3. Take their mean, their maximum or their standard deviation.

The backbone's `Inputs` hold the masks, which are 0 for padding: `mask` for a sequence, `decoder_mask` for a
decoder's own sequence, and `pixel_mask` for the pixels [N, H, W] or the patches [N, T] of padded images.

Axes: N samples, T positions of the attention mask, L of a layer's sequence, and H by W of a map.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .calling import Inputs

POOLINGS = ("mean", "center", "max", "std", "first", "last")
_MIN_VARIANCE = 1e-36  # This floor keeps the gradient of the standard deviation finite.


class Block(NamedTuple):
    """How to read one layer with one pooling. Pickles hold blocks as tuples, so new fields must go last."""

    name: str  # of the layer
    batch_axis: int = 0
    channel_axis: int = -1
    pooling: str = "mean"  # one of POOLINGS, or "input" for the mean of what enters a classifier
    key: Any = None  # the index or key to read in a tuple or dict that the layer gives; None for the first
    # How the layer's positions line up with the attention mask: see `real_positions`.
    alignment: str = "extra first"
    # Under the alignment "strided", n positions of the input have become (n + offset) // stride.
    offset: int = 0
    stride: int = 1
    # If the layer's tokens are patches of an image, their grid has the size of an earlier layer's map,
    # divided by `grid_step`. `grid_source` names that layer.
    grid_source: str | None = None  # "" for the images themselves, and None if there is no grid
    grid_step: int = 1
    tokens_before: int = 0  # how many tokens, such as a class token, come before the patches
    ndim: int = 0  # of the layer's output, or 0 in a pickle that did not keep it
    # The (height, width) in pixels of each position, if the backbone cuts the image into patches. Pooling
    # does not use it. It tells how much of the image a map covers, since patches need not tile it exactly.
    patch: tuple[int, ...] = ()

    def path(self) -> str:  # This is a method because torch 2.4 cannot compile a named tuple's property.
        """The name of the module to hook. It is "" for the backbone's output, or an entry of that."""
        return "" if self.is_output_entry() else self.name

    def is_output_entry(self) -> bool:
        """Whether the block reads an entry of the backbone's output, such as "output[logits]"."""
        return self.name.startswith("output[")

    def tensor(self, arguments: tuple[Any, ...], output: Any, mask: Tensor | None) -> Tensor | None:
        """What the block pools, from its module's arguments and output."""
        if self.pooling == "input":
            return tensor_in(arguments, mask)
        return tensor_in(output if self.key is None else output[self.key], mask)

    def arranged(self, x: Tensor) -> Tensor:
        """The layer's output, with its axes moved to [N, ..., channels]."""
        return x.movedim((self.batch_axis, self.channel_axis), (0, -1))


def tensor_in(output: Any, mask: Tensor | None) -> Tensor | None:
    """The output itself, or the first item of a tuple, list, dict or ModelOutput. None if that is no tensor.

    A nested tensor is padded again, to the length of the attention `mask`.
    """
    if isinstance(output, Mapping):
        output = list(output.values())
    if isinstance(output, (tuple, list)) and output:  # torch 2.4 cannot compile `tuple | list`.
        output = output[0]
    if not isinstance(output, Tensor):
        return None
    if output.is_nested:  # torch's own transformer drops the padding on its fast path.
        output = output.to_padded_tensor(0)
        return output if mask is None else F.pad(output, (0, 0, 0, mask.shape[1] - output.shape[1]))
    return output


def pool(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int] = ()) -> Tensor:
    """Pool a layer's output x [N, ..., channels] to [N, channels], in at least float32.

    `inputs` gives the masks of the padding. `source_size` is the size of the block's `grid_source`.
    """
    dtype = torch.promote_types(x.dtype, torch.float32)
    # A vector and a first token need no pooling. They are copied, because the backbone may overwrite x later.
    if x.ndim == 2:
        return x.to(dtype, copy=True)
    if block.pooling == "first":
        return x[:, 0].to(dtype, copy=True)

    # A layer with a single token has pooled globally, so there is nothing to put on the grid.
    if block.grid_source is not None and x.shape[1] > 1:
        x = on_grid(x, block, source_size)
    axes = tuple(range(1, x.ndim - 1))  # of the positions

    # A mask [N, ..., 1] of the positions to pool, or None for all of them.
    selected = real_positions(x, block, inputs) if x.ndim == 3 else _real_pixels(x, inputs)
    # The center of a map without padding can be sliced out. In the other cases, the mask is narrowed to it.
    if block.pooling == "center" and selected is None and x.ndim > 3:
        x = middle(x, axes)
    elif block.pooling in ("center", "last"):
        if selected is None:
            selected = torch.ones_like(x[..., :1], dtype=torch.bool)
        selected = _central_or_last(selected, block.pooling, axes)

    if block.pooling == "max":
        if selected is not None:  # The other positions get the minimum, so that they cannot win.
            x = torch.where(selected, x, x.amin(axes, keepdim=True))
        return x.amax(axes).to(dtype)
    mean = _masked_mean(x, selected, axes, dtype)
    if block.pooling == "std":
        variance = _masked_mean((x - mean).square(), selected, axes, dtype)
        return variance.clamp(min=_MIN_VARIANCE).sqrt().flatten(1)
    return mean.flatten(1)


def _central_or_last(is_real: Tensor, pooling: str, axes: tuple[int, ...]) -> Tensor:
    """Narrow a mask [N, ..., 1] of the real positions to their middle half along each axis, or their last."""
    selected = is_real
    for axis in axes:
        numbers = is_real.long().cumsum(axis)  # This numbers the real positions 1, 2, 3, ...
        count = is_real.long().sum(axis, keepdim=True)
        if pooling == "last":
            selected = selected & (numbers == count)
        else:
            margin = count // 4
            selected = selected & (numbers > margin) & (numbers <= count - margin)
    return selected


def _masked_mean(x: Tensor, selected: Tensor | None, axes: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The mean [N, 1, ..., channels] of x over the positions of a mask [N, ..., 1], or else over all."""
    if selected is None:
        return x.mean(axes, keepdim=True, dtype=dtype)
    total = torch.where(selected, x, 0).sum(axes, keepdim=True, dtype=dtype)
    return total / selected.sum(axes, keepdim=True).clamp(min=1)


def middle(x: Tensor, axes: Iterable[int]) -> Tensor:
    """A view of the middle half of each of these axes."""
    for axis in axes:
        margin = x.shape[axis] // 4
        x = x.narrow(axis, margin, x.shape[axis] - 2 * margin)
    return x


def grid_of(source_size: Sequence[int], step: int) -> list[int]:
    """The size of the grid that takes a source's positions `step` at a time, rounded up."""
    return [(size + step - 1) // step for size in source_size]


def on_grid(tokens: Tensor, block: Block, source_size: Sequence[int]) -> Tensor:
    """The patches among tokens [N, T, ...] as a map [N, *grid, ...]."""
    grid = grid_of(source_size, block.grid_step)
    return tokens.narrow(1, block.tokens_before, math.prod(grid)).unflatten(1, grid)


def real_positions(x: Tensor, block: Block, inputs: Inputs) -> Tensor | None:
    """Mask [N, L, 1] of the positions of x [N, L, channels] that are no padding, or None for all of them.

    A layer's length L may differ from the mask's T. The block's alignment says how the two line up:

    - "extra first": any extra positions, such as class tokens, come first and are real. A shorter sequence
      takes evenly spaced entries of the mask.
    - "extra last": the extra positions come last, and are real.
    - "more padding": they come last, and are padding.
    - "strided": convolutions have shortened the sequence, by the block's offset and stride.
    - "other sequence": the layer has a mask of its own, as a decoder does.
    """
    length = x.shape[1]
    mask = _mask_of_sequence(length, block, inputs)
    if mask is None:
        return None
    is_real = (mask.to(x.device) != 0).long()
    extra = length - mask.shape[1]
    places = torch.arange(length, device=x.device)
    if block.alignment == "strided":
        real_length = (is_real.sum(1, keepdim=True) + block.offset) // block.stride
        is_real = places < real_length
    elif block.alignment == "more padding":
        is_real = F.pad(is_real, (0, extra), value=0)
    elif block.alignment == "extra last":
        is_real = F.pad(is_real, (0, extra), value=1)
    # The last two branches serve "extra first". Under "other sequence", `extra` is 0, and nothing changes.
    elif extra < 0:
        is_real = is_real[:, places * mask.shape[1] // length]
    elif extra > 0:
        is_real = F.pad(is_real, (extra, 0), value=1)
    return is_real.bool()[..., None]


def _mask_of_sequence(length: int, block: Block, inputs: Inputs) -> Tensor | None:
    """Of the inputs' masks, the one [N, T] that belongs to a layer of this length, if any does."""
    if block.alignment == "other sequence":
        mask = inputs.decoder_mask
        return mask if mask is not None and mask.shape[1] == length else None
    mask = inputs.mask
    if mask is not None and mask.shape[1] != length and _masks_patches(inputs.pixel_mask, length):
        return inputs.pixel_mask  # The layer belongs to the image tower of a model that reads text too.
    return mask


def _masks_patches(mask: Tensor | None, length: int) -> bool:
    return mask is not None and mask.ndim == 2 and mask.shape[1] == length


def _real_pixels(x: Tensor, inputs: Inputs) -> Tensor | None:
    """Mask [N, H, W, 1] of the positions of x [N, H, W, channels] that are no padding, or None for all."""
    mask = inputs.pixel_mask
    if mask is None or mask.ndim != 3 or x.ndim != 4:
        return None
    resized = F.interpolate((mask[:, None] != 0).float().to(x.device), size=x.shape[1:3])
    return resized.bool().movedim(1, -1)


def as_map(x: Tensor, block: Block, source_size: Sequence[int]) -> Tensor:
    """A layer's output x [N, ..., channels] as a map [N, H, W, channels]. Tokens go on the block's grid."""
    if x.ndim == 4:
        return x
    if x.shape[1] == 1:  # The layer has pooled globally.
        return x[:, None]
    return on_grid(x, block, source_size)
