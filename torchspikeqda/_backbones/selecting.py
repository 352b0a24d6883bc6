"""Decide which of a backbone's layers to read, and how. This follows the search in `searching.py`.

`plan_features` serves `MultiLayerFeatures`, and `plan_maps` serves `MultiLayerMaps`. Each takes the layers
that the user has named, or else those that the search found, checks them, and returns a `Plan`.

The `Search` has found up to four `stages`, which are layers spread over the backbone's depth, and the usual
`embedding`, which is the vector that a linear probe would read. Its `candidates` are the layers that the
stages were chosen from. Its `observed` records a test pass: the `runs` of all the layers, the number of
`calls` of each module, and the `inputs`, with the images or tokens as `main` and any padding mask as `mask`.

A layer appears here as a `Run`, which records its call on two test samples. Its `size` is that of its
positions: () for a vector, (T,) for tokens, and (H, W) for a map. Its `shape` is that followed by the number
of channels. A `Block` is the instruction for reading one layer with one pooling, and gives one block of
columns in the features. Each run has one as its `block`.
"""

from collections.abc import Collection
from typing import NamedTuple

from .._common.messages import nearest, warn
from .checking import checked_layers, warn_of_unused_masks
from .grids import with_grid, with_patch
from .observing import Run
from .pooling import Block
from .reading import unusable_layer_message
from .searching import Search


class Plan(NamedTuple):
    """How to read a backbone. The three lists have an entry for each block of features."""

    blocks: list[Block]
    widths: list[int]  # the number of features that each block gives
    # For heat maps: a second block that reads the same layer as a map of the image, or None if it is no map.
    maps: list[Block | None]


def plan_features(search: Search, names: list[str] | None, poolings: list[str]) -> Plan:
    """Plan to pool the layers of these names, or else the stages and the usual embedding."""
    layers = _default_layers(search) if names is None else [_layer_named(name, search) for name in names]

    # `checked_layers` maps each layer to a block that pools it without its padding, and leaves out a layer
    # for which there is no such block. That is an error only for a layer that the user named.
    usable = checked_layers(search.backbone, layers, search.observed) if layers else {}
    if names is not None:
        _require_all_usable(layers, usable)
    _warn_of_guessed_layouts(layers)
    if names is None:
        _require_several_layers(usable, search)
    warn_of_unused_masks(search.observed.inputs, usable)
    _require_positions_to_pool(usable, poolings)

    plan = Plan(blocks=[], widths=[], maps=[])
    for layer, checked_block in usable.items():
        width = layer.pooled[checked_block.pooling].shape[1]  # of the test samples' vectors [2, channels]
        for block in _block_for_each_pooling(checked_block, layer, poolings, search):
            plan.blocks.append(block)
            plan.widths.append(width)
            plan.maps.append(_as_map_of_image(block, layer, search))
    return plan


def plan_maps(search: Search, names: list[str] | None) -> Plan:
    """Plan to read the layers of these names as maps, or else the stages whose positions lie on the image."""
    layers = search.stages if names is None else [_layer_named(name, search) for name in names]

    maps: dict[Run, Block] = {}
    for layer in layers:
        block = _as_map_of_image(layer.block._replace(pooling="mean"), layer, search)
        if block is not None:
            maps[layer] = block
        elif names is not None:
            raise ValueError(
                f"The layer {layer.block.name!r} has no positions that lie on a grid of the image, so it "
                "gives no map. Name a layer before the pooling."
            )
    if not maps:
        raise ValueError(
            f"This {type(search.backbone).__name__} has no layer whose positions lie on a grid of the image, "
            "so it gives no maps. Use a CNN or a vision transformer on images [N, C, H, W], or name its "
            "layers with layers=. For one vector per sample, use MultiLayerFeatures."
        )

    # This is called only for its warnings, such as that the backbone is random or depends on the batch. Its
    # result says how to pool the layers, and maps are not pooled.
    checked_layers(search.backbone, list(maps), search.observed)
    _warn_of_guessed_layouts(maps)
    widths = [layer.shape[-1] for layer in maps]
    return Plan(blocks=list(maps.values()), widths=widths, maps=list(maps.values()))


def _default_layers(search: Search) -> list[Run]:
    """The stages, and the usual embedding if it is not one of them."""
    layers = list(dict.fromkeys(search.stages))  # without repeats
    if search.embedding is not None and search.embedding not in layers:
        layers.append(search.embedding)
    return layers


def _layer_named(name: str, search: Search) -> Run:
    """The run of the layer with this name. Raises unless the layer runs once and gives a usable tensor.

    A shared module has several names, of which its run has only one. So the run is also matched by its
    module, and its block is renamed to the name that the user gave.
    """
    observed = search.observed
    modules = dict(search.backbone.named_modules(remove_duplicate=False))
    module = modules.get(name)
    for run in observed.runs:
        # The backbone's output, "", and its entries, such as "output[logits]", are matched by name alone.
        is_same_submodule = name != "" and run.module is module
        if (is_same_submodule or run.block.name == name) and observed.calls[run.module] == 1:
            run.block = run.block._replace(name=name)
            return run

    if module is None:
        submodule_names = [known for known in modules if known]
        raise ValueError(
            f"The backbone has no layer {name!r}; the nearest are {nearest(name, submodule_names)}. "
            "backbone.named_modules() lists them all."
        )
    raise ValueError(unusable_layer_message(name, observed.calls[module]))


def _require_all_usable(layers: list[Run], usable: Collection[Run]) -> None:
    for layer in layers:
        if layer not in usable:
            raise ValueError(
                f"The positions of the layer {layer.block.name!r} cannot be matched with the attention mask, "
                "so padding would change its features. Name a layer that has one position per token."
            )


def _warn_of_guessed_layouts(layers: Collection[Run]) -> None:
    for layer in layers:
        if layer.is_guessed:  # The search could not tell which of its axes holds the channels.
            warn(
                f"The layer {layer.block.name!r} has as many channels as rows, so its layout is a guess. "
                "Give an example of another size, or name other layers with layers=."
            )


def _require_several_layers(usable: Collection[Run], search: Search) -> None:
    if len(usable) < 2:
        raise ValueError(
            f"No layers can be found in this {type(search.backbone).__name__}: it needs submodules that each "
            "run once and give a tensor with one entry per sample, and is no TorchScript module. Name them "
            "with layers=, or give the backbone's own output to the head."
        )


def _require_positions_to_pool(layers: Collection[Run], poolings: list[str]) -> None:
    if poolings != ["mean"] and not any(layer.size for layer in layers):
        raise ValueError(
            f"pooling={poolings} needs a layer with positions, but these are vectors. Leave it out."
        )


def _block_for_each_pooling(block: Block, layer: Run, poolings: list[str], search: Search) -> list[Block]:
    """One layer's blocks, usually one for each of the user's poolings.

    There are two exceptions. A vector has nothing to pool, and gives one block. The layer of the usual
    embedding keeps the pooling that gives the embedding, such as its first token. It gets the user's other
    poolings as well only if its own is the mean, and the mean is among the user's.
    """
    if not layer.size:
        return [block]
    if layer is search.embedding:
        if block.pooling != "mean" or "mean" not in poolings:
            return [block]
        # The mean is moved to the end, so that the usual embedding stays in the features' last columns.
        poolings = [pooling for pooling in poolings if pooling != "mean"] + ["mean"]
    return [_with_pooling(block, pooling, layer, search) for pooling in poolings]


def _with_pooling(block: Block, pooling: str, layer: Run, search: Search) -> Block:
    """The block with this pooling, and any grid that it needs. Raises if it does not suit the layer."""
    block = block._replace(pooling=pooling)
    inputs = search.observed.inputs
    has_tokens = len(layer.size) == 1
    is_image = inputs.mask is None and inputs.main.ndim > 3

    if pooling in ("first", "last") and not has_tokens:
        raise _unsuitable_pooling_error(block, layer_gives="a map, and no sequence of tokens")
    if pooling == "center" and has_tokens and is_image:
        # The center of an image is not the middle of its sequence of patches, so their grid must be found.
        block_with_grid = with_grid(block, layer, search.candidates, inputs.main)
        if block_with_grid is None:
            raise _unsuitable_pooling_error(block, layer_gives="tokens that lie on no grid of the image")
        return block_with_grid
    return block


def _unsuitable_pooling_error(block: Block, layer_gives: str) -> ValueError:
    return ValueError(
        f"pooling={block.pooling!r} makes no sense for the layer {block.name!r}, which gives {layer_gives}. "
        "Choose another pooling, or other layers."
    )


def _as_map_of_image(block: Block, layer: Run, search: Search) -> Block | None:
    """The block, with what it takes to place its positions on the image. None if they do not lie on one.

    `with_grid` adds the grid on which tokens lie, and `with_patch` adds the size of a position in pixels.
    """
    inputs = search.observed.inputs
    if inputs.main.ndim != 4:
        return None
    is_map = len(layer.size) == 2
    if is_map:
        return with_patch(block, layer, search.observed)

    may_be_patches = len(layer.size) == 1 and inputs.mask is None
    if not may_be_patches:
        return None
    block_with_grid = with_grid(block, layer, search.candidates, inputs.main)
    if block_with_grid is None:
        return None
    return with_patch(block_with_grid, layer, search.observed)
