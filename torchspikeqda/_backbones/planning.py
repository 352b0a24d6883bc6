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
from .grids import with_grid
from .hooks import layer_problem
from .observing import Observed, Run, observe
from .pooling import Block
from .probes import probes_from
from .stages import outside_blocks, stages_among


class Reading(NamedTuple):
    backbone: nn.Module  # or its encoder
    keywords: tuple[str, ...]
    blocks: list[Block]
    widths: list[int]


def plan_reading(backbone: nn.Module, example: Any, names: list[str] | None, poolings: list[str]) -> Reading:
    """For the layers of these names, or else for a choice of them."""
    keywords = keywords_of(backbone, example)
    try:
        observed = _observed(backbone, example, keywords)
    except Exception as error:
        inputs = inputs_for(keywords, example, {})
        if isinstance(error, AttributeError | TypeError | ValueError) and _lacks_a_target(backbone, inputs):
            return plan_reading(backbone.get_encoder(), example, names, poolings)  # type: ignore[operator]
        if _needs_a_batch_axis(backbone, example, keywords):
            raise ValueError(no_batch_axis("example_input", inputs.main)) from error
        raise
    pair = observed.inputs

    classifier = classifier_in(observed)
    candidates = _candidates(observed, classifier)
    outer = outside_blocks(candidates, observed.runs)
    stages = stages_among(outer, observed.runs)
    if isinstance(backbone, torch.fx.GraphModule) and isinstance(observed.output, Mapping):
        # A feature extractor of torchvision returns the nodes that its user chose.
        stages = [run for run in observed.runs if run.block.name != run.block.path()]
    embedding = None
    if found := usual_embedding(observed, candidates, stages, classifier, with_means="mean" in poolings):
        embedding, pooling = found
        embedding.block = embedding.block._replace(pooling=pooling)
    if names is None:
        layers = [run for run in dict.fromkeys([*stages, embedding]) if run]
    else:
        layers = [_named(name, backbone, observed) for name in names]

    usable = checked_layers(backbone, layers, observed) if layers else {}
    _require_enough(layers, usable, backbone, are_named=names is not None)
    warn_of_unused_masks(pair, usable)
    reading = Reading(backbone, keywords, blocks=[], widths=[])
    for run, block in usable.items():
        is_fixed = run is embedding and (block.pooling != "mean" or "mean" not in poolings)
        if is_fixed or not run.size:
            blocks = [block]
        else:  # The usual embedding stays in the last columns.
            ordered = sorted(poolings, key="mean".__eq__) if run is embedding else poolings
            blocks = [_pooled(block._replace(pooling=one), run, outer, pair) for one in ordered]
        reading.blocks.extend(blocks)
        reading.widths.extend([run.pooled[block.pooling].shape[1]] * len(blocks))
    if poolings != ["mean"] and not any(run.size for run in usable):
        raise ValueError(
            f"pooling={poolings} needs a layer with positions, but these are vectors. Leave it out."
        )
    return reading


def _observed(backbone: nn.Module, example: Any, keywords: tuple[str, ...]) -> Observed:
    def probes(copies: int) -> list[Inputs]:
        return [inputs_for(keywords, probe, {}) for probe in probes_from(example, backbone, copies)]

    try:
        return observe(backbone, *probes(copies=1))
    except Exception as error:
        # Some backbones refuse a single sample, as BatchNorm without running statistics does.
        with suppress(Exception):
            return observe(backbone, *probes(copies=3))
        raise error


def _needs_a_batch_axis(backbone: nn.Module, example: Any, keywords: tuple[str, ...]) -> bool:
    """Whether the example is one image or one sequence, which the backbone takes as a batch of one."""
    main = inputs_for(keywords, example, {}).main
    if not isinstance(main, Tensor) or main.ndim not in (1, 3):
        return False
    batch = main[None]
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
    # Random weights can wash out the input on the way, which says nothing about the layers after that.
    return [run for number, run in enumerate(runs) if varies[number] or not any(varies[number:])]


def _named(name: str, backbone: nn.Module, observed: Observed) -> Run:
    modules = dict(backbone.named_modules(remove_duplicate=False))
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
        if run.is_guessed:
            warn(
                f"The layer {name!r} has as many channels as rows, so its layout is a guess. Give an example "
                "of another size, or name other layers with layers=."
            )
    if not are_named and len(usable) < 2:
        raise ValueError(
            f"No layers can be found in this {type(backbone).__name__}: it needs submodules that each run "
            "once and give a tensor with one entry per sample, and is no TorchScript module. Name them with "
            "layers=, or give the backbone's own output to the head."
        )


def _pooled(block: Block, layer: Run, candidates: list[Run], inputs: Inputs) -> Block:
    """The block, ready for its pooling. Raises if that makes no sense for the layer."""
    has_tokens = len(layer.size) == 1
    is_image = inputs.mask is None and inputs.main.ndim > 3
    result: Block | None = block
    if block.pooling in ("first", "last") and not has_tokens:
        result = None
    elif block.pooling == "center" and has_tokens and is_image:
        result = with_grid(block, layer, candidates, inputs.main)
    if not result:
        kind = "tokens that lie on no grid of the image" if has_tokens else "a map, and no sequence of tokens"
        raise ValueError(
            f"pooling={block.pooling!r} makes no sense for the layer {block.name!r}, which gives {kind}. "
            "Choose another pooling, or other layers."
        )
    return result
