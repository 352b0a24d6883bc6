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
    """Evenly spaced layers of a transformer, or the last output at each of a CNN's last resolutions."""
    pooling = (nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d, DROPOUT)
    maps = [
        run for run in candidates if run.size and run.is_plausible and not isinstance(run.module, pooling)
    ]
    # Walking back from the output, keep each resolution that is higher than the one before. That skips
    # squeeze-and-excitation branches.
    resolutions = [0]
    for run in reversed(maps):
        if run.positions > resolutions[-1]:
            resolutions.append(run.positions)
    if resolutions[1:2] == [1] and min(resolutions[2:], default=0) > 4:
        del resolutions[1]
    is_pyramid = len(resolutions) > _FEWEST

    layers = _largest_family(maps, resolutions[1], is_pyramid) if maps else []
    if is_pyramid and not (len(layers) >= _STAGES and len(layers[0].size) == 1):
        steps = itertools.pairwise(resolutions[: _STAGES + 1])
        return [_last_at(size, lower, maps) for lower, size in steps][::-1]
    # No repeated layers were found. Take the input of each layer with weights, except embedding tables.
    if len(layers) < 2:
        weighted = [run for run in runs if is_weighted_leaf(run.module)]
        entering = {run.start - 1 for run in weighted if not isinstance(run.module, nn.Embedding)}
        layers = [run for run in candidates if run.place in entering or run is candidates[-1]]
        layers = [run for run in layers if run.is_plausible]
    elif len(layers) < _FEWEST:
        earlier = [run for run in maps if run.place < layers[0].start]
        layers = earlier[-1:] + layers
    ends = {math.ceil(len(layers) * (part + 1) / _STAGES) for part in range(_STAGES)}
    return [layers[end - 1] for end in sorted(ends) if end]


def outside_repeated_layers(candidates: list[Run], runs: list[Run]) -> list[Run]:
    """The candidates that are no part of a repeated layer or of an attention layer.

    A repeated layer, such as a ResNet's residual unit or a transformer layer, meets three conditions: it
    `is_listed`, some module of its class keeps its input's shape, and it contains no other repeated layer.
    """
    listed = list(filter(is_listed, runs))
    kinds = {type(run.module) for run in listed if run.shape == runs[run.start - 1].shape}
    repeated = {run for run in listed if type(run.module) in kinds}
    hidden: set[Run] = set()
    for run in runs:
        parts = runs[run.start : run.place]
        if run.block.path() and (run in repeated or _is_attention(run)) and repeated.isdisjoint(parts):
            hidden.update(parts)
    return [run for run in candidates if run not in hidden]


def is_listed(run: Run) -> bool:
    """Whether the module is in a numbered list, has several weight matrices, and is no `nn.Sequential`."""
    is_numbered = run.block.name.rpartition(".")[2].isdigit() and not isinstance(run.module, nn.Sequential)
    return is_numbered and sum(weight.ndim > 1 for weight in run.module.parameters()) > 1


def _is_attention(run: Run) -> bool:
    return bool(re.search("Attention|Attn", type(run.module).__name__))


def _largest_family(maps: list[Run], last: int, is_pyramid: bool) -> list[Run]:
    """The largest set of numbered sibling modules of one class and shape, at the `last` resolution.

    A transformer's layers may have another length than its output, because of extra tokens or a decoder.
    """
    listed = [run.positions for run in maps if is_listed(run)]
    has_only_a_stem = max(listed, default=0) < 1.5 * last  # at the higher resolutions
    takes_any_length = has_only_a_stem if is_pyramid else listed.count(last) < 2
    siblings = defaultdict(list)
    for run in maps:
        name = run.block.name
        if name[-1].isdigit() and (run.positions == last or (takes_any_length and _has_tokens(run))):
            siblings[name.rpartition(".")[0], type(run.module), run.shape].append(run)

    def rank(family: list[Run]) -> tuple[bool, int, int]:
        is_transformer = len(family) >= _STAGES and _has_tokens(family[0])
        return is_transformer, len(family), -family[0].block.name.count(".")

    largest = max((one for one in siblings.values() if not is_leaf(one[0].module)), key=rank, default=[])
    if len(largest) < 2 or not _is_attention(largest[0]):
        return largest
    # Some models keep one list of attention modules, another of norms, and so on. The list that runs last in
    # each layer gives the layers' outputs.
    second = largest[1].place
    return [one for one in siblings.values() if len(one) == len(largest) and one[0].place < second][-1]


def _has_tokens(run: Run) -> bool:
    return len(run.size) == 1 and run.block.channel_axis == -1


def _last_at(size: int, lower: int, maps: list[Run]) -> Run:
    """The last output at a resolution, outside the module that takes it down to the next."""
    own = [run for run in maps if run.positions == size]
    later = [run for run in maps if run.positions == lower and run.place > own[-1].place]
    limit = min((run.start for run in later if run.start > own[0].place), default=math.inf)
    return [run for run in own if run.place < limit][-1]
