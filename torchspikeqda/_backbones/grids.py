"""Find the grid on which a transformer's tokens lie, so that they can be read as a map.

The grid must be known at any input size. So it is not stored as a size, but as a rule: take the positions of
an earlier convolution, or the pixels of the image, a certain number at a time.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from .observing import Observed, Run
from .pooling import Block, grid_of, middle, on_grid
from .stages import is_listed

_MERGING_STEPS = (1, 2, 4, 8, 16)  # A hierarchical transformer halves its grid up to four times.
_LARGEST_PATCH = 64  # pixels
_MOST_EXTRA_TOKENS = 8  # class and register tokens
_LEAST_CONTRAST = 1.2


class _Grid(NamedTuple):
    source: str  # the name of a convolution, or "" for the image
    source_size: Sequence[int]
    step: int  # how many of the source's positions make one patch, along each axis

    @property
    def patches(self) -> int:
        return math.prod(grid_of(self.source_size, self.step))

    @property
    def is_patch_embedding(self) -> bool:
        """Whether the grid is simply a convolution's output, and so is no guess."""
        return bool(self.source) and self.step == 1


def with_grid(block: Block, layer: Run, candidates: list[Run], images: Tensor) -> Block | None:
    """The block of a layer of tokens, with its grid. None if the tokens are no patches in reading order.

    The two test images differ only in their center. So a grid is right if, once the tokens are laid out on
    it, the tokens that differ most between the two images lie in its center too.
    """
    earlier = [run for run in candidates if run.place <= layer.place]
    # Attention spreads the difference over all tokens, so the first layer of this length shows it best.
    first = next((run for run in earlier if run.size == layer.size and is_listed(run)), layer)
    for grid in _possible_grids(earlier, images):
        layouts = _layouts(block, grid, layer.positions)
        contrasts = [_contrast(on_grid(first.change, layout, grid.source_size)) for layout in layouts]
        if contrasts and max(contrasts) > _LEAST_CONTRAST:
            return layouts[contrasts.index(max(contrasts))]
    return None


def with_patch(block: Block, layer: Run, observed: Observed) -> Block:
    """The block of a map, with the size of its patches if the backbone begins by cutting the image into some.

    Later stages merge patches in twos.
    """
    stem = next((run for run in observed.runs if isinstance(run.module, nn.Conv2d)), None)
    if stem is None or stem.place > layer.place or block.grid_source == "":
        return block
    module: Any = stem.module
    if module.stride != module.kernel_size or max(module.stride) == 1 or module.padding != (0, 0):
        return block
    grid: Sequence[int] = layer.size
    if block.grid_source is not None:
        source = next(run for run in observed.runs if run.block.name == block.grid_source)
        grid = grid_of(source.size, block.grid_step)
    if len(grid) != 2 or len(stem.size) != 2:
        return block
    image = observed.inputs.main.shape[-2:]
    for step in _MERGING_STEPS:
        patch = tuple(step * side for side in module.stride)
        if all(
            abs(count * side - pixels) < side for count, side, pixels in zip(grid, patch, image, strict=True)
        ):
            return block._replace(patch=patch)
    return block  # The backbone resizes the image itself.


def _possible_grids(earlier: list[Run], images: Tensor) -> Iterator[_Grid]:
    """The likeliest first: those of the latest convolutions, and then square patches of the image."""
    for run in reversed(earlier):
        if isinstance(run.module, nn.Conv2d | nn.Conv3d):
            for step in _MERGING_STEPS:
                yield _Grid(run.block.name, run.size, step)
    for patch_size in range(_LARGEST_PATCH, 0, -1):
        yield _Grid("", images.shape[-2:], patch_size)


def _layouts(block: Block, grid: _Grid, tokens: int) -> list[Block]:
    """The ways to lay so many tokens on a grid. All of the extra tokens come first, or one does, or none."""
    extra = tokens - grid.patches
    if extra < 0 or (extra > _MOST_EXTRA_TOKENS and not grid.is_patch_embedding):
        return []
    return [
        block._replace(grid_source=grid.source, grid_step=grid.step, tokens_before=before)
        for before in (extra, min(extra, 1), 0)
    ]


def _contrast(change: Tensor) -> float:
    """The mean of a map [1, ...] in its center, divided by its overall mean.

    A tiny or unchanged map cannot contradict a grid, so its contrast is infinite.
    """
    center = middle(change, (-2, -1))
    if center.shape == change.shape or not change.any():
        return math.inf
    return float(center.mean() / change.mean())
