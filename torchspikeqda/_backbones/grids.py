"""Find where a layer's positions lie on the image, so that the layer can be read as a map.

- `with_grid` finds the grid on which a transformer's tokens lie.
- `with_patch` finds how many pixels each position covers.

Both add their finding to a `Block`, which is the instruction for reading a layer. They work on `Run`s, which
record the calls of the backbone's layers on two test images. A run's `place` is its rank in the order in
which the calls end. Its `size` is that of its positions, (T,) for tokens or (H, W) for a map, and `positions`
is their number. Its `change` [1, *size] is how far its outputs for the two images differ at each position.

The grid must be known at any input size, so a block stores it as a rule. The grid has the size of the block's
`grid_source`, which is an earlier convolution's output or the image itself, divided by its `grid_step`. For a
ViT, the source is the patch embedding and the step is 1. `on_grid` applies the rule: it skips the block's
`tokens_before`, such as a class token, and reshapes the following tokens to a map.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from .observing import Observed, Run
from .pooling import Block, grid_of, middle, on_grid
from .stages import is_listed

_MERGING_STEPS = (1, 2, 4, 8, 16)  # A hierarchical transformer halves its grid up to four times.
_MAX_PATCH_SIZE = 64  # pixels
_MAX_EXTRA_TOKENS = 8  # class and register tokens
_MIN_CONTRAST = 1.2  # A grid must have a higher `_contrast`. Tokens in a random order have about 1.


class _Grid(NamedTuple):
    source: str  # the name of a convolution, or "" for the image
    source_size: Sequence[int]
    step: int  # how many of the source's positions make one patch, along each axis

    @property
    def patches(self) -> int:
        return math.prod(grid_of(self.source_size, self.step))  # `grid_of` divides each side, rounding up.

    @property
    def is_patch_embedding(self) -> bool:
        """Whether the grid is simply a convolution's output, and so is no guess."""
        return bool(self.source) and self.step == 1


def with_grid(block: Block, layer: Run, candidates: list[Run], images: Tensor) -> Block | None:
    """The block of a layer of tokens, with its grid. None if the tokens are no patches in reading order.

    The two test images differ only in their center. So a grid is right if, once the tokens are laid out on
    it, the tokens that differ most between the two images lie in its center too. `candidates` are the
    backbone's other layers, among which the source is sought.
    """
    earlier = [run for run in candidates if run.place <= layer.place]
    # Each attention layer spreads the difference over more tokens. So the grid is tested on the first
    # transformer layer with this many tokens, where the difference is still the most local. `is_listed`
    # recognizes such a layer as an entry of a numbered list of modules.
    first = next((run for run in earlier if run.size == layer.size and is_listed(run)), layer)
    for grid in _possible_grids(earlier, images):
        layouts = _layouts(block, grid, layer.positions)
        contrasts = [_contrast(on_grid(first.change, layout, grid.source_size)) for layout in layouts]
        if contrasts and max(contrasts) > _MIN_CONTRAST:
            return layouts[contrasts.index(max(contrasts))]
    return None


def _possible_grids(earlier: list[Run], images: Tensor) -> Iterator[_Grid]:
    """The grids to try, the likeliest first: those of the latest convolutions, then patches of the image."""
    for run in reversed(earlier):
        if isinstance(run.module, nn.Conv2d | nn.Conv3d):
            for step in _MERGING_STEPS:
                yield _Grid(source=run.block.name, source_size=run.size, step=step)
    for patch_size in range(_MAX_PATCH_SIZE, 0, -1):
        yield _Grid(source="", source_size=images.shape[-2:], step=patch_size)


def _layouts(block: Block, grid: _Grid, tokens: int) -> list[Block]:
    """The ways to lay so many tokens on a grid, or none if their number does not fit it.

    Tokens beyond the grid's patches are extra ones, such as class tokens. Either all of them come before the
    patches, or one does, or none does. Many extra tokens suggest a wrong grid, unless the grid is a patch
    embedding's own.
    """
    extra = tokens - grid.patches
    if extra < 0 or (extra > _MAX_EXTRA_TOKENS and not grid.is_patch_embedding):
        return []
    return [
        block._replace(grid_source=grid.source, grid_step=grid.step, tokens_before=before)
        for before in (extra, min(extra, 1), 0)
    ]


def _contrast(change: Tensor) -> float:
    """The mean of a map [1, ...] in its center, divided by its overall mean.

    A tiny or unchanged map cannot contradict a grid, so its contrast is infinite.
    """
    center = middle(change, (-2, -1))  # the middle half of the height and the width
    if center.shape == change.shape or not change.any():
        return math.inf
    return float(center.mean() / change.mean())


def with_patch(block: Block, layer: Run, observed: Observed) -> Block:
    """The block of a map, with `patch` set to the height and width in pixels that each position covers.

    That is known only if the backbone's first convolution cuts the image into patches. A position is then one
    of those patches, or a square of them that later stages have merged. For any other backbone, the block is
    returned unchanged.
    """
    stem = next((run for run in observed.runs if isinstance(run.module, nn.Conv2d)), None)
    # The first convolution says nothing of a layer that runs before it, or whose grid comes from the image.
    if stem is None or stem.place > layer.place or block.grid_source == "":
        return block
    convolution: Any = stem.module
    if not _cuts_into_patches(convolution):
        return block
    map_size = _map_size(block, layer, observed.runs)
    if len(map_size) != 2 or len(stem.size) != 2:
        return block

    image_size = observed.inputs.main.shape[-2:]
    for step in _MERGING_STEPS:
        patch = tuple(step * side for side in convolution.stride)
        if _tiles_image(map_size, patch, image_size):
            return block._replace(patch=patch)
    return block  # No patch fits, so the backbone resizes the image itself.


def _cuts_into_patches(convolution: Any) -> bool:
    """Whether a convolution's windows are larger than a pixel, and lie side by side without padding."""
    are_side_by_side = convolution.stride == convolution.kernel_size
    return are_side_by_side and max(convolution.stride) != 1 and convolution.padding == (0, 0)


def _map_size(block: Block, layer: Run, runs: list[Run]) -> Sequence[int]:
    """The layer's positions along each axis, after any tokens are laid on their grid."""
    if block.grid_source is None:
        return layer.size
    source = next(run for run in runs if run.block.name == block.grid_source)
    return grid_of(source.size, block.grid_step)


def _tiles_image(map_size: Sequence[int], patch: Sequence[int], image_size: Sequence[int]) -> bool:
    """Whether a map of such patches ends within one patch of the image's edge, along both axes."""
    axes = zip(map_size, patch, image_size, strict=True)
    return all(abs(count * side - pixels) < side for count, side, pixels in axes)
