"""Put a transformer's patches back on their grid."""

import math

from torch import Tensor, nn

from .observing import Run
from .pooling import Block, grid_of, middle, on_grid
from .stages import is_listed

_MOST_EXTRA_TOKENS = 8  # class and register tokens, where the grid has to be inferred
_LEAST_CONTRAST = 1.2


def with_grid(block: Block, layer: Run, candidates: list[Run], main: Tensor) -> Block | None:
    """The block of a layer of tokens, with its grid. None if the tokens are no patches in reading order.

    The two observed samples differ in their center. So the right grid is the one on which the first block
    with these tokens changes most in the center.
    """
    earlier = [run for run in candidates if run.place <= layer.place]
    change = next((run for run in earlier if run.size == layer.size and is_listed(run)), layer).change
    convolutions = [run for run in reversed(earlier) if isinstance(run.module, nn.Conv2d | nn.Conv3d)]
    sources = [(run.block.name, run.size, 2**power) for run in convolutions for power in range(5)]
    sources += [("", main.shape[-2:], step) for step in range(64, 0, -1)]
    for name, size, step in sources:
        extra = layer.positions - math.prod(grid_of(size, step))
        if extra < 0 or (extra > _MOST_EXTRA_TOKENS and (step > 1 or not name)):
            continue
        gridded = block._replace(grid_source=name, grid_step=step)
        options = [gridded._replace(tokens_before=before) for before in (extra, min(extra, 1), 0)]
        contrasts = [_contrast(on_grid(change, option, size)) for option in options]
        if max(contrasts) > _LEAST_CONTRAST:
            return options[contrasts.index(max(contrasts))]
    return None


def _contrast(change: Tensor) -> float:
    """The mean of a map [1, ...] in its center, over that in all of it. A tiny map is all center."""
    center = middle(change, (-2, -1))
    if center.shape == change.shape or not change.any():
        return math.inf
    return float(center.mean() / change.mean())
