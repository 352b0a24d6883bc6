"""Decide how to read a backbone, from a few passes over batches that are made from the example."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._common.messages import nearest, warn
from .calling import Inputs, call_backbone, inputs_for, keywords_of, no_batch_axis
from .checking import checked_layers, warn_of_unused_masks
from .embedding import classifier_in, usual_embedding
from .grids import with_grid, with_patch
from .hooks import layer_problem
from .observing import Observed, Run, observe
from .pooling import Block
from .stages import outside_repeated_layers, stages_among
from .trials import trial_inputs_from


class Search(NamedTuple):
    """What the test passes have shown of a backbone."""

    backbone: nn.Module  # or its encoder
    keywords: tuple[str, ...]
    observed: Observed
    candidates: list[Run]  # the layers that lie outside all repeated layers and attention layers
    stages: list[Run]
    embedding: Run | None  # the layer that gives the usual embedding


class Reading(NamedTuple):
    """How to read a backbone. The three lists have an entry for each block of features."""

    blocks: list[Block]
    widths: list[int]
    maps: list[Block | None]  # the same layer as a map of the image, or None if it has no such positions


def search_layers(backbone: nn.Module, example: Any, with_means: bool) -> Search:
    """Run the backbone on test inputs, and find its stages and its usual embedding.

    `with_means` says whether the mean of a map can stand for the usual embedding.
    """
    keywords = keywords_of(backbone, example)
    try:
        observed = _observed(backbone, example, keywords)
    except Exception as error:
        inputs = inputs_for(keywords, example, {})
        if isinstance(error, AttributeError | TypeError | ValueError) and _lacks_a_target(backbone, inputs):
            return search_layers(backbone.get_encoder(), example, with_means)  # type: ignore[operator]
        if _needs_a_batch_axis(backbone, example, keywords):
            raise ValueError(no_batch_axis("example_input", inputs.main)) from error
        raise

    classifier = classifier_in(observed)
    candidates = _candidates(observed, classifier)
    outer = outside_repeated_layers(candidates, observed.runs)
    stages = stages_among(outer, observed.runs)
    if isinstance(backbone, torch.fx.GraphModule) and isinstance(observed.output, Mapping):
        # A feature extractor of torchvision returns the nodes that its user chose.
        stages = [run for run in observed.runs if run.block.name != run.block.path()]
    embedding = None
    if found := usual_embedding(observed, candidates, stages, classifier, with_means):
        embedding, pooling = found
        embedding.block = embedding.block._replace(pooling=pooling)
    return Search(backbone, keywords, observed, outer, stages, embedding)


def plan_features(search: Search, names: list[str] | None, poolings: list[str]) -> Reading:
    """Plan to pool the layers of these names, or else the stages and the usual embedding."""
    embedding = search.embedding
    if names is None:
        layers = [run for run in dict.fromkeys([*search.stages, embedding]) if run]
    else:
        layers = [_named(name, search) for name in names]
    usable = checked_layers(search.backbone, layers, search.observed) if layers else {}
    _require_enough(layers, usable, search.backbone, are_named=names is not None)
    warn_of_unused_masks(search.observed.inputs, usable)
    if poolings != ["mean"] and not any(run.size for run in usable):
        raise ValueError(
            f"pooling={poolings} needs a layer with positions, but these are vectors. Leave it out."
        )

    reading = Reading(blocks=[], widths=[], maps=[])
    for run, block in usable.items():
        is_fixed = run is embedding and (block.pooling != "mean" or "mean" not in poolings)
        if is_fixed or not run.size:
            blocks = [block]
        else:  # The usual embedding stays in the last columns.
            ordered = sorted(poolings, key="mean".__eq__) if run is embedding else poolings
            blocks = [_pooled(block._replace(pooling=one), run, search) for one in ordered]
        for one in blocks:
            reading.blocks.append(one)
            reading.widths.append(run.pooled[block.pooling].shape[1])
            reading.maps.append(_as_map(one, run, search))
    return reading


def plan_maps(search: Search, names: list[str] | None) -> Reading:
    """Plan to read the layers of these names as maps, or else the stages whose positions lie on the image."""
    layers = search.stages if names is None else [_named(name, search) for name in names]
    maps = {}
    for run in layers:
        if block := _as_map(run.block._replace(pooling="mean"), run, search):
            maps[run] = block
        elif names is not None:
            raise ValueError(
                f"The layer {run.block.name!r} has no positions that lie on a grid of the image, so it gives "
                "no map. Name a layer before the pooling."
            )
    if not maps:
        raise ValueError(
            f"This {type(search.backbone).__name__} has no layer whose positions lie on a grid of the image, "
            "so it gives no maps. Use a CNN or a vision transformer on images [N, C, H, W], or name its "
            "layers with layers=. For one vector per sample, use MultiLayerFeatures."
        )
    checked_layers(search.backbone, list(maps), search.observed)  # for its warnings
    _warn_of_guessed_layouts(maps)
    blocks = list(maps.values())
    return Reading(blocks, [run.shape[-1] for run in maps], list(blocks))


def _as_map(block: Block, layer: Run, search: Search) -> Block | None:
    """The block, with a grid if its layer gives tokens. None unless its positions lie on an image."""
    inputs = search.observed.inputs
    if inputs.main.ndim != 4 or len(layer.size) not in (1, 2):
        return None
    on_image: Block | None = block
    if len(layer.size) == 1:
        on_image = with_grid(block, layer, search.candidates, inputs.main) if inputs.mask is None else None
    return on_image and with_patch(on_image, layer, search.observed)


def _observed(backbone: nn.Module, example: Any, keywords: tuple[str, ...]) -> Observed:
    def trials(copies: int) -> list[Inputs]:
        return [inputs_for(keywords, batch, {}) for batch in trial_inputs_from(example, backbone, copies)]

    try:
        return observe(backbone, *trials(copies=1))
    except Exception as error:
        if _lacks_a_target(backbone, inputs_for(keywords, example, {})):
            raise
        # Some backbones refuse a single sample, as BatchNorm without running statistics does.
        with suppress(Exception):
            return observe(backbone, *trials(copies=3))
        raise error


def _needs_a_batch_axis(backbone: nn.Module, example: Any, keywords: tuple[str, ...]) -> bool:
    """Whether the example is one image or one sequence, which the backbone takes as a batch of one."""
    main = inputs_for(keywords, example, {}).main
    if not isinstance(main, Tensor) or main.ndim not in (1, 3):
        return False
    batch: Any = main[None]
    if isinstance(example, Mapping):
        batch = {name: value[None] if isinstance(value, Tensor) else value for name, value in example.items()}
    with suppress(Exception):
        call_backbone(backbone, inputs_for(keywords, batch, {}))
        return True
    return False


def _lacks_a_target(backbone: nn.Module, inputs: Inputs) -> bool:
    """Whether this is an encoder-decoder model of transformers that was given no input for its decoder."""
    has_decoder = hasattr(backbone, "get_encoder") and backbone.get_encoder() is not backbone  # type: ignore[operator]
    takes_target = "decoder_input_ids" in keywords_of(backbone, None)
    return has_decoder and takes_target and not any(name.startswith("decoder") for name in inputs.named)


def _candidates(observed: Observed, classifier: Run | None) -> list[Run]:
    """The submodules before any classifier that run once, and whose output depends on the sample."""
    runs = observed.runs[: classifier.place if classifier else None]
    runs = [run for run in runs if run.block.path() and observed.calls[run.module] == 1]
    varies = [bool(run.change.any()) for run in runs]
    # With random weights, the difference between the samples can vanish part of the way through the backbone.
    # The layers after that point are kept.
    return [run for number, run in enumerate(runs) if varies[number] or not any(varies[number:])]


def _named(name: str, search: Search) -> Run:
    observed = search.observed
    modules = dict(search.backbone.named_modules(remove_duplicate=False))
    module = modules.get(name)
    for run in observed.runs:
        is_alias = name and run.module is module
        if (is_alias or run.block.name == name) and observed.calls[run.module] == 1:
            run.block = run.block._replace(name=name)
            return run
    if module is None:
        raise ValueError(
            f"The backbone has no layer {name!r}; the nearest are {nearest(name, filter(None, modules))}. "
            "backbone.named_modules() lists them all."
        )
    raise ValueError(layer_problem(name, observed.calls[module]))


def _require_enough(layers: list[Run], usable: Collection[Run], backbone: nn.Module, are_named: bool) -> None:
    for run in layers:
        name = run.block.name
        if are_named and run not in usable:
            raise ValueError(
                f"The positions of the layer {name!r} cannot be matched with the attention mask, so padding "
                "would change its features. Name a layer that has one position per token."
            )
    _warn_of_guessed_layouts(layers)
    if not are_named and len(usable) < 2:
        raise ValueError(
            f"No layers can be found in this {type(backbone).__name__}: it needs submodules that each run "
            "once and give a tensor with one entry per sample, and is no TorchScript module. Name them with "
            "layers=, or give the backbone's own output to the head."
        )


def _warn_of_guessed_layouts(layers: Collection[Run]) -> None:
    for run in layers:
        if run.is_guessed:
            warn(
                f"The layer {run.block.name!r} has as many channels as rows, so its layout is a guess. Give "
                "an example of another size, or name other layers with layers=."
            )


def _pooled(block: Block, layer: Run, search: Search) -> Block:
    """The block, ready for its pooling. Raises if that makes no sense for the layer."""
    inputs = search.observed.inputs
    has_tokens = len(layer.size) == 1
    is_image = inputs.mask is None and inputs.main.ndim > 3
    result: Block | None = block
    if block.pooling in ("first", "last") and not has_tokens:
        result = None
    elif block.pooling == "center" and has_tokens and is_image:
        result = with_grid(block, layer, search.candidates, inputs.main)
    if not result:
        kind = "tokens that lie on no grid of the image" if has_tokens else "a map, and no sequence of tokens"
        raise ValueError(
            f"pooling={block.pooling!r} makes no sense for the layer {block.name!r}, which gives {kind}. "
            "Choose another pooling, or other layers."
        )
    return result
