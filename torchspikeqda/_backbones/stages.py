"""Choose the layers that end a backbone's stages."""

import itertools
import math
import re
from collections import defaultdict

from torch import nn

from .observing import Run, is_leaf, is_weighted_leaf

_STAGES = 4
_FEWEST = 3
DROPOUT = nn.modules.dropout._DropoutNd


def stages_among(candidates: list[Run], runs: list[Run]) -> list[Run]:
    """Evenly spaced blocks of a transformer, or the last output at each of a CNN's last resolutions."""
    pooling = (nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d, DROPOUT)
    maps = [
        run for run in candidates if run.size and run.is_plausible and not isinstance(run.module, pooling)
    ]
    resolutions = [0]  # rising, from the last; this passes over squeeze-and-excitation branches
    for run in reversed(maps):
        if run.positions > resolutions[-1]:
            resolutions.append(run.positions)
    if resolutions[1:2] == [1] and min(resolutions[2:], default=0) > 4:
        del resolutions[1]
    is_pyramid = len(resolutions) > _FEWEST

    blocks = _largest_family(maps, resolutions[1], is_pyramid) if maps else []
    if is_pyramid and not (len(blocks) >= _STAGES and len(blocks[0].size) == 1):
        steps = itertools.pairwise(resolutions[: _STAGES + 1])
        return [_last_at(size, lower, maps) for lower, size in steps][::-1]
    if len(blocks) < 2:  # Whatever enters each layer with weights. An embedding table takes no activations.
        weighted = [run for run in runs if is_weighted_leaf(run.module)]
        entering = {run.start - 1 for run in weighted if not isinstance(run.module, nn.Embedding)}
        blocks = [run for run in candidates if run.place in entering or run is candidates[-1]]
        blocks = [run for run in blocks if run.is_plausible]
    elif len(blocks) < _FEWEST:
        earlier = [run for run in maps if run.place < blocks[0].start]
        blocks = earlier[-1:] + blocks
    ends = {math.ceil(len(blocks) * (part + 1) / _STAGES) for part in range(_STAGES)}
    return [blocks[end - 1] for end in sorted(ends) if end]


def outside_blocks(candidates: list[Run], runs: list[Run]) -> list[Run]:
    """The candidates that are no part of a repeated block or of an attention layer.

    A repeated block is in a list, is of a kind that can keep its input's shape, and holds no other such.
    """
    listed = [run for run in runs if is_listed(run) and not isinstance(run.module, nn.Sequential)]
    kinds = {type(run.module) for run in listed if run.shape == runs[run.start - 1].shape}
    repeated = {run.module for run in listed if type(run.module) in kinds}
    attention = {run.module for run in runs if re.search("Attention|Attn", type(run.module).__name__)}
    hidden: set[int] = set()
    for run in runs:
        parts = runs[run.start : run.place]
        is_block = run.block.path and (run.module in repeated or run.module in attention)
        if is_block and not any(part.module in repeated for part in parts):
            hidden.update(range(run.start, run.place))
    return [run for run in candidates if run.place not in hidden]


def is_listed(run: Run) -> bool:
    return run.block.name.rpartition(".")[2].isdigit() and not is_leaf(run.module)


def _largest_family(maps: list[Run], last: int, is_pyramid: bool) -> list[Run]:
    """The most numbered siblings of one kind and shape, at the `last` resolution.

    A transformer's blocks may have a few tokens more or fewer than its output, or a decoder after them.
    """
    families = defaultdict(list)
    for run in maps:
        name = run.block.name
        has_tokens = len(run.size) == 1 and run.block.channel_axis == -1
        is_late = run.positions == last or (has_tokens and (run.positions < 1.5 * last or not is_pyramid))
        if is_late and name[-1].isdigit() and not is_leaf(run.module):
            families[name.rpartition(".")[0], type(run.module), run.shape].append(run)
    return max(families.values(), key=lambda runs: (len(runs), -runs[0].block.name.count(".")), default=[])


def _last_at(size: int, lower: int, maps: list[Run]) -> Run:
    """The last output at a resolution, outside the block that takes it down to the next."""
    own = [run for run in maps if run.positions == size]
    later = [run for run in maps if run.positions == lower and run.place > own[-1].place]
    limit = min((run.start for run in later if run.start > own[0].place), default=math.inf)
    return [run for run in own if run.place < limit][-1]
