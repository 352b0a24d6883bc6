"""Find a backbone's layers, and how to pool them, from one pass over an example."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._common.messages import nearest

_STAGES = 4
_FEWEST = 3
_CONVOLUTIONAL = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)
_OUTPUT_KEYS = (
    "logits",
    "image_embeds",
    "text_embeds",
    "sentence_embedding",
    "pooler_output",
    "last_hidden_state",
)


class Layer(NamedTuple):
    name: str
    batch_axis: int = 0
    channel_axis: int = -1
    pooling: str = "mean"  # "first" for a class token, and "input" for the mean of what enters a classifier


class _Run(NamedTuple):
    """A submodule's call on the example."""

    layer: Layer
    module: nn.Module
    start: int  # how many calls had ended when it began; those from there on lie inside it
    shape: torch.Size
    positions: int
    is_plausible: bool  # False for attention maps and the like, whose width is no layer's
    pooled: dict[str, Tensor]


def tensor_in(output: Any) -> Tensor | None:
    """The output itself, or the first tensor of a tuple, dict or ModelOutput."""
    if isinstance(output, Tensor):
        return output
    contents = list(output.values()) if isinstance(output, Mapping) else output
    values = contents if isinstance(contents, tuple | list) else []
    return values[0] if values and isinstance(values[0], Tensor) else None


def pool(x: Tensor, layer: Layer, mask: Tensor | None) -> Tensor:
    """[N, channels], in at least float32, without the positions that a mask [N, T] hides."""
    x = x.movedim((layer.batch_axis, layer.channel_axis), (0, -1))
    dtype = torch.promote_types(x.dtype, torch.float32)
    if x.ndim == 2 or layer.pooling == "first":
        return (x if x.ndim == 2 else x[:, 0]).to(dtype, copy=True)  # A later step may overwrite x.
    if mask is None or x.ndim != 3:
        return x.mean(tuple(range(1, x.ndim - 1)), dtype=dtype)
    if mask.shape[1] > x.shape[1]:  # Audio models shorten the sequence.
        mask = mask[:, (torch.arange(x.shape[1], device=mask.device) * mask.shape[1]) // x.shape[1]]
    elif mask.shape[1] < x.shape[1]:  # Others put tokens before it.
        mask = torch.cat([mask.new_ones(mask.shape[0], x.shape[1] - mask.shape[1]), mask], 1)
    shown = (mask != 0)[..., None]
    return torch.where(shown, x, 0).sum(1, dtype=dtype) / shown.sum(1).clamp(min=1)


def find_layers(
    backbone: nn.Module,
    run: Callable[[], Any],
    samples: int,
    mask: Tensor | None,
    is_sequence: bool,
    names: Sequence[str] | None,
) -> list[tuple[Layer, int]]:
    """The named layers, or else a choice of them, each with its width. `run` calls the backbone."""
    runs, calls, output = _observe(backbone, run, samples, mask)
    once = [one for one in runs if calls[one.module] == 1]
    classifier = _classifier(runs, output)
    end = next((place for place, one in enumerate(runs) if one is classifier), len(runs))
    inside = [one for one in runs[:end] if one.layer.name and calls[one.module] == 1]
    stages = _stages(inside, runs)
    embedding = _embedding(inside, stages, classifier, output, samples, mask, is_sequence)
    if names is not None:
        special = {embedding[0].name: embedding} if embedding else {}
        return [special.get(name) or _named(name, backbone, once, calls) for name in names]
    chosen = {one.layer.name: (one.layer, one.pooled["mean"].shape[1]) for one in stages}
    chosen |= {embedding[0].name: embedding} if embedding else {}
    if len(chosen) < 2:
        raise ValueError(
            f"No layers can be found in this {type(backbone).__name__}: it needs submodules that each run "
            "once and give a tensor with one entry per sample, and is no TorchScript module. Name them with "
            "layers=, or give the backbone's own output to the head."
        )
    return list(chosen.values())


def _observe(
    backbone: nn.Module, run: Callable[[], Any], samples: int, mask: Tensor | None
) -> tuple[list[_Run], Counter[nn.Module], Any]:
    """The calls that gave a tensor, in the order of their ends; a count of all calls; and the output."""
    runs: list[_Run] = []
    calls = Counter[nn.Module]()
    starts = dict[nn.Module, int]()
    weighted = [backbone]

    def before(module: nn.Module, _: Any) -> None:
        starts[module] = len(runs)

    def after(name: str, module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        calls[module] += 1
        weighted[0] = module if _width(module) and not list(module.children()) else weighted[0]
        x = tensor_in(output)
        if (
            x is None
            or x.ndim < 2
            or x.is_nested
            or not x.is_floating_point()
            or samples not in x.shape[: 1 + (x.ndim == 3)]
        ):
            return
        layer, is_plausible = _axes(name, x.shape, samples, module, weighted[0])
        pooled = {"mean": pool(x, layer, mask)}
        if x.ndim == 3 and layer.channel_axis == -1:
            pooled["first"] = pool(x, layer._replace(pooling="first"), mask)
        if isinstance(module, nn.Linear | nn.Conv2d) and inputs and inputs[0].ndim == x.ndim:
            pooled["input"] = pool(inputs[0], layer, mask)
        runs.append(
            _Run(
                layer,
                module,
                starts[module],
                x.shape,
                x.numel() // pooled["mean"].numel(),
                is_plausible,
                pooled,
            )
        )

    with ExitStack() as hooks:
        for name, module in backbone.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_pre_hook(before))
                hooks.enter_context(module.register_forward_hook(partial(after, name)))
        return runs, calls, run()


def _width(module: nn.Module) -> int:
    """The channels that a layer with weights gives, or 0."""
    weight, bias = (getattr(module, name, None) for name in ("weight", "bias"))
    if not isinstance(weight, Tensor) or not weight.ndim:
        return 0
    if isinstance(bias, Tensor) and bias.ndim == 1:
        return len(bias)
    return weight.shape[-isinstance(module, nn.Embedding)]


def _axes(
    name: str, shape: torch.Size, samples: int, module: nn.Module, latest: nn.Module
) -> tuple[Layer, bool]:
    """The channel axis has the width of the latest layer with weights. Failing that, the shape tells."""
    if shape[0] != samples or len(shape) == 2:
        return Layer(name, int(shape[0] != samples)), True
    first, last = (shape[axis] == _width(latest) for axis in (1, -1))
    has_weights = any(map(_width, module.modules()))
    is_plausible = first or last or has_weights
    if first == last and len(shape) == 4 and (shape[1] == shape[2]) != (shape[2] == shape[3]):
        first = shape[2] == shape[3]
    elif first == last:
        first = any(
            isinstance(one, _CONVOLUTIONAL) for one in (module.modules() if has_weights else [latest])
        )
    return Layer(name, 0, 1 if first else -1), is_plausible


def _classifier(runs: list[_Run], output: Any) -> _Run | None:
    """The last layer with weights, if it makes logits, or a pooler's output, which is often untrained."""
    last = next(
        (one for one in reversed(runs) if _width(one.module) and not list(one.module.children())), None
    )
    if last is None or "input" not in last.pooled:
        return None
    parts = last.layer.name.split(".")
    if isinstance(output, Mapping) and isinstance(last.module, nn.Linear):
        return last if "logits" in output or "pooler" in parts else None
    if isinstance(last.module, nn.Conv2d):
        return last if {"classifier", "fc"} & set(parts) else None
    is_output = _same(last.pooled["mean"], runs[-1].pooled["mean"])
    later = [one.module for one in runs[last.start + 1 :] if not list(one.module.children())]
    is_hidden = not all(isinstance(one, nn.Softmax | nn.LogSoftmax | nn.Sigmoid) for one in later)
    return last if is_output or (len(last.shape) == 2 and not is_hidden) else None


def _stages(inside: list[_Run], runs: list[_Run]) -> list[_Run]:
    """Evenly spaced blocks of a transformer, or the last output at each of a CNN's last resolutions."""
    pooling = (nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d, nn.modules.dropout._DropoutNd)
    maps = [
        one
        for one in inside
        if len(one.shape) > 2 and one.is_plausible and not isinstance(one.module, pooling)
    ]
    resolutions: list[int] = []  # rising, from the last; this passes over squeeze-and-excitation branches
    for one in reversed(maps):
        resolutions += [one.positions] * (one.positions > max(resolutions, default=0))
    if resolutions[:1] == [1] and min(resolutions[1:], default=0) > 4:
        resolutions = resolutions[1:]
    families: dict[tuple[Any, ...], list[_Run]] = {}
    for one in maps:
        parent, _, own = one.layer.name.rpartition(".")
        if list(one.module.children()) and own[-1:].isdigit() and one.positions in resolutions[:1]:
            families.setdefault((parent, type(one.module), one.shape), []).append(one)
    blocks = max(
        families.values(), key=lambda family: (len(family), -family[0].layer.name.count(".")), default=[]
    )
    if len(resolutions) >= _FEWEST and not (len(blocks) >= _STAGES and len(blocks[0].shape) == 3):
        ends = [
            _last_at(size, lower, maps, runs)
            for lower, size in zip([0, *resolutions], resolutions[:_STAGES], strict=False)
        ]
        return ends[::-1]
    if len(blocks) < 2:  # Whatever enters each layer with weights.
        entered = {
            id(runs[one.start - 1])
            for one in runs
            if one.start and _width(one.module) and not list(one.module.children())
        }
        blocks = [one for one in inside if (id(one) in entered or one is inside[-1]) and one.is_plausible]
    elif len(blocks) < _FEWEST and blocks[0].start:
        before_blocks = [one for one in maps if any(one is earlier for earlier in runs[: blocks[0].start])]
        blocks = before_blocks[-1:] + blocks
    stage_ends = {math.ceil(len(blocks) * (part + 1) / _STAGES) for part in range(_STAGES)}
    return [blocks[index - 1] for index in sorted(stage_ends) if index]


def _last_at(size: int, lower: int, maps: list[_Run], runs: list[_Run]) -> _Run:
    """The last output at a resolution, outside the block that takes it down to the next."""
    places = {id(one): place for place, one in enumerate(runs)}
    own = [one for one in maps if one.positions == size]
    starts = [
        one.start
        for one in maps
        if one.positions == lower and one.start > places[id(own[0])] and places[id(one)] > places[id(own[-1])]
    ]
    return next(one for one in reversed(own) if places[id(one)] < min(starts, default=len(runs)))


def _embedding(
    inside: list[_Run],
    stages: list[_Run],
    classifier: _Run | None,
    output: Any,
    samples: int,
    mask: Tensor | None,
    is_sequence: bool,
) -> tuple[Layer, int] | None:
    """The layer that gives the usual embedding: the classifier's input, or else the backbone's output."""
    if isinstance(output, Mapping) and is_sequence and "last_hidden_state" in output:
        classifier = None
        output = output["last_hidden_state"]
    elif isinstance(output, Mapping):
        output = next((output[key] for key in _OUTPUT_KEYS if output.get(key) is not None), output)
    x = tensor_in(output[-1:] if isinstance(output, list) else output)
    if classifier is not None:
        wanted = [classifier.pooled["input"]]
    elif x is not None and x.ndim >= 2 and len(x) == samples:
        wanted = [pool(x, Layer("", 0, axis), mask) for axis in (1, -1)]
    else:
        return None
    others = [one for one in reversed(inside) if all(one is not stage for stage in stages)]
    others.sort(key=lambda one: isinstance(one.module, nn.modules.dropout._DropoutNd))
    for one, pooling in [(one, "mean") for one in (*reversed(stages), *others)] + [
        (one, "first") for one in others
    ]:
        if pooling in one.pooled and any(_same(one.pooled[pooling], vector) for vector in wanted):
            return one.layer._replace(pooling=pooling), one.pooled[pooling].shape[1]
    if classifier is not None:
        return classifier.layer._replace(pooling="input"), wanted[0].shape[1]
    return (Layer(""), x.shape[1]) if x is not None and x.ndim == 2 and x is output else None


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and bool((first - second).norm() <= 5e-3 * second.norm())


def _named(name: str, backbone: nn.Module, once: list[_Run], calls: Counter[nn.Module]) -> tuple[Layer, int]:
    modules = dict(backbone.named_modules(remove_duplicate=False))
    if name not in modules:
        raise ValueError(
            f"The backbone has no layer {name!r}; the nearest are {nearest(name, filter(None, modules))}. "
            "backbone.named_modules() lists them all."
        )
    for one in once:
        if one.module is modules[name]:
            return one.layer._replace(name=name), one.pooled["mean"].shape[1]
    raise ValueError(layer_problem(name, calls[modules[name]]))


def layer_problem(name: str, calls: int) -> str:
    problem = {
        0: "never runs on this input. Name one that the backbone calls, such as a child of a ModuleList",
        1: "gives no tensor of real numbers with one entry per sample. Name a layer inside or around it",
    }.get(calls, f"runs {calls} times, twice or more in one pass. Name the block around it, which runs once")
    return f"The layer {name!r} {problem}."
