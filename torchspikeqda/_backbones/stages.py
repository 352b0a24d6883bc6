"""Choose up to four layers, spread over a backbone's depth, whose outputs become the features.

`outside_repeated_layers` first drops the inner parts of residual units and transformer layers. Among the
rest, `stages_among` chooses by the kind of backbone:

1. A CNN lowers its resolution in stages. Take the last output at each of its last four resolutions.
2. A transformer repeats one kind of layer. Take four of those layers, evenly spaced.
3. In any other network, such as an MLP, take four of the outputs that feed a layer with weights.

A resolution is a number of positions, be they pixels of a map or tokens. A `Run` records one call of a
submodule on a test batch. `runs` lists all of them in the order in which they end, and `candidates` are those
that may be chosen. These fields of a run matter:

- `place` is its index in that list, and `start` is how many runs had ended when it began. So the calls inside
  it are `runs[start:place]`.
- `size` is () for a vector, (T,) for tokens, and (H, W) for a map. `positions` is the product of that, and
  `shape` is `size` followed by the number of channels.
- `block.name` is the module's dotted path. `block.path()` is the same, but empty for the backbone's output.
- `is_plausible` is False for an output that does not look like features, such as attention scores.
"""

import itertools
import math
from collections import defaultdict

from torch import nn

from .axes import is_leaf, is_weighted_leaf
from .observing import Run

DROPOUT = nn.modules.dropout._DropoutNd

_STAGES = 4
_FEWEST_STAGES = 3  # A backbone with this many resolutions is a *pyramid*, as a CNN is.
_NEVER_A_STAGE = (nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d, DROPOUT)
_ONE_HALVING = 4  # Halving a map's height and width divides its positions by this.
_CLEARLY_HIGHER = 1.5  # From this many times the last resolution on, a layer belongs to an earlier stage.


def outside_repeated_layers(candidates: list[Run], runs: list[Run]) -> list[Run]:
    """The candidates that are no part of a repeated layer or of an attention layer.

    A repeated layer, such as a ResNet's residual unit or a transformer layer, meets three conditions: it
    `is_listed`, some module of its class keeps its input's shape, and it contains no other repeated layer.
    """
    listed = [run for run in runs if is_listed(run)]
    # Inputs are not recorded, so the run that ended just before a module began stands for its input. The test
    # is by class, so that a unit that downsamples counts as repeated if others of its class keep the shape.
    shape_keeping_classes = {type(run.module) for run in listed if run.shape == runs[run.start - 1].shape}
    repeated = {run for run in listed if type(run.module) in shape_keeping_classes}

    # Hide what runs inside a repeated layer or an attention layer. But if such a module holds repeated layers
    # itself, it is a whole stage or encoder, and hides nothing.
    hidden: set[Run] = set()
    for run in runs:
        is_submodule = bool(run.block.path())
        if is_submodule and (run in repeated or _is_attention(run)):
            inner_runs = runs[run.start : run.place]
            if repeated.isdisjoint(inner_runs):
                hidden.update(inner_runs)
    return [run for run in candidates if run not in hidden]


def stages_among(candidates: list[Run], runs: list[Run]) -> list[Run]:
    """The candidates that end the backbone's stages, from the input to the output. `runs` are all of them."""
    maps = [run for run in candidates if _has_positions_to_pool(run)]  # sequences of tokens included
    resolutions = _resolutions_from_the_output(maps)
    is_pyramid = len(resolutions) >= _FEWEST_STAGES
    layers = _repeated_layers(maps, resolutions[0], is_pyramid) if maps else []

    # A transformer behind a convolutional stem has several resolutions too, but is treated as a transformer.
    has_many_token_layers = len(layers) >= _STAGES and len(layers[0].size) == 1
    if is_pyramid and not has_many_token_layers:  # a CNN
        return _last_at_each_resolution(maps, resolutions[:_STAGES])

    if len(layers) < 2:  # Nothing repeats, as in an MLP.
        layers = _inputs_of_weighted_layers(candidates, runs)
    elif len(layers) < _FEWEST_STAGES:  # Two layers are too few, so the first one's input is added.
        earlier = [run for run in maps if run.place < layers[0].start]
        layers = earlier[-1:] + layers
    return _evenly_spaced(layers)


def is_listed(run: Run) -> bool:
    """Whether the module looks like one of a stack of blocks, such as "layer1.0" or "encoder.layers.3".

    It must be in a numbered list, have several weight matrices, and be no `nn.Sequential`.
    """
    own_name = run.block.name.rpartition(".")[2]
    if not own_name.isdigit() or isinstance(run.module, nn.Sequential):
        return False
    matrices = sum(weight.ndim > 1 for weight in run.module.parameters())
    return matrices > 1


def _has_positions_to_pool(run: Run) -> bool:
    """Whether a run gives a map or a sequence of features that could end a stage."""
    return bool(run.size) and run.is_plausible and not isinstance(run.module, _NEVER_A_STAGE)


def _resolutions_from_the_output(maps: list[Run]) -> list[int]:
    """The resolutions of the stages, from the last stage's to the first one's.

    Walking back from the output, a resolution counts only if it is higher than all so far. That skips a side
    branch that pools its map, as a squeeze-and-excitation gate does.
    """
    resolutions = []
    highest = 0
    for run in reversed(maps):
        if run.positions > highest:
            highest = run.positions
            resolutions.append(highest)
    # A single position is a stage only if one halving leads to it. After a larger map, it is global pooling.
    if len(resolutions) > 1 and resolutions[0] == 1 and resolutions[1] > _ONE_HALVING:
        return resolutions[1:]
    return resolutions


def _repeated_layers(maps: list[Run], last_resolution: int, is_pyramid: bool) -> list[Run]:
    """The layers of a transformer or a similar stack. Empty if there are none.

    They are the best set, by `_preference_for`, of numbered sibling modules that have submodules themselves.
    """
    sibling_sets = _numbered_siblings(maps, last_resolution, is_pyramid)
    composite_sets = [siblings for siblings in sibling_sets if not is_leaf(siblings[0].module)]
    best = max(composite_sets, key=_preference_for, default=[])
    if len(best) < 2 or not _is_attention(best[0]):
        return best

    # The best set holds only attention modules, and not whole layers. Such a model keeps parallel lists: one
    # of attention modules, another of norms, and so on, and layer i runs entry i of each. The layers' outputs
    # come from the list that runs last within a layer. The sets are in the order in which their first modules
    # run. So that list is the last set of the same length that begins before the second layer's attention.
    second_attention = best[1]
    parallel_sets = [
        siblings
        for siblings in sibling_sets
        if len(siblings) == len(best) and siblings[0].place < second_attention.place
    ]
    return parallel_sets[-1]


def _numbered_siblings(maps: list[Run], last_resolution: int, is_pyramid: bool) -> list[list[Run]]:
    """The modules whose names end in a digit, in sets that share their parent, class and shape.

    Normally only those at the last resolution count. But a transformer's layers may have another number of
    tokens than its output, because of extra tokens or a decoder. So if the backbone may be such a
    transformer, modules that give tokens count at any length.
    """
    listed_resolutions = [run.positions for run in maps if is_listed(run)]  # of each block in a stack
    if is_pyramid:
        # It may be a transformer behind a convolutional stem, if no blocks run at the higher resolutions.
        takes_any_length = max(listed_resolutions, default=0) < _CLEARLY_HIGHER * last_resolution
    else:
        # Other lengths are needed only if no blocks repeat at the output's own length.
        takes_any_length = listed_resolutions.count(last_resolution) < 2

    siblings = defaultdict(list)
    for run in maps:
        is_numbered = run.block.name[-1].isdigit()
        has_right_length = run.positions == last_resolution or (takes_any_length and _has_tokens(run))
        if is_numbered and has_right_length:
            parent = run.block.name.rpartition(".")[0]
            siblings[parent, type(run.module), run.shape].append(run)
    return list(siblings.values())


def _preference_for(siblings: list[Run]) -> tuple[bool, int, int]:
    """A key that prefers a transformer's layers, then the larger set, and then the less deeply nested."""
    is_transformer = len(siblings) >= _STAGES and _has_tokens(siblings[0])
    depth = siblings[0].block.name.count(".")
    return is_transformer, len(siblings), -depth


def _last_at_each_resolution(maps: list[Run], resolutions: list[int]) -> list[Run]:
    """The last run at each resolution, in the order in which they run.

    `resolutions` is in the opposite order, from the lowest. Each is paired with the next lower one, to which
    the backbone downsamples it. The lowest is paired with 0, which no run has.
    """
    stages = [
        _last_at(resolution, lower, maps) for lower, resolution in itertools.pairwise([0, *resolutions])
    ]
    return stages[::-1]


def _last_at(resolution: int, lower: int, maps: list[Run]) -> Run:
    """The last output at a resolution, before the module that downsamples it to the `lower` one begins.

    That module's own first layers, such as a norm, may still run at this resolution, and must not be chosen.
    """
    own = [run for run in maps if run.positions == resolution]
    # A downsampling module begins after this resolution's first output, and ends after its last.
    downsampling_starts = [
        run.start
        for run in maps
        if run.positions == lower and run.start > own[0].place and run.place > own[-1].place
    ]
    limit = min(downsampling_starts, default=math.inf)
    before_downsampling = [run for run in own if run.place < limit]
    return before_downsampling[-1]


def _inputs_of_weighted_layers(candidates: list[Run], runs: list[Run]) -> list[Run]:
    """The candidates that end just before a layer with weights begins, and the last candidate.

    Embedding tables do not count, because their inputs are indices.
    """
    places_before_weights = {
        run.start - 1
        for run in runs
        if is_weighted_leaf(run.module) and not isinstance(run.module, nn.Embedding)
    }
    chosen = [run for run in candidates if run.place in places_before_weights or run is candidates[-1]]
    return [run for run in chosen if run.is_plausible]


def _evenly_spaced(layers: list[Run]) -> list[Run]:
    """The layers that end each quarter of the list, without repeats."""
    if not layers:
        return []
    ends = {math.ceil(len(layers) * stage / _STAGES) for stage in range(1, _STAGES + 1)}
    return [layers[end - 1] for end in sorted(ends)]


def _is_attention(run: Run) -> bool:
    class_name = type(run.module).__name__
    return "Attention" in class_name or "Attn" in class_name


def _has_tokens(run: Run) -> bool:
    """Whether a run gives a sequence [N, T, channels]."""
    return len(run.size) == 1 and run.block.channel_axis == -1
