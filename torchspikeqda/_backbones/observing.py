"""Find what each of a backbone's submodules gives, from passes over batches of different sizes."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .calling import NO_MASKS, Inputs, call_backbone
from .pooling import Block, pool, tensor_in
from .trials import attributes_restored

_CONVOLUTIONAL = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)

_Call = tuple[str, Any, int]  # a layer's name, the key in its output, and how often it had run before
_Shapes = dict[_Call, torch.Size]
_Note = Callable[[_Call, nn.Module, tuple[Any, ...], Tensor], bool | None]


@dataclass(eq=False)
class Run:
    """One call of a submodule, or one entry of the backbone's output, with a tensor for each sample."""

    block: Block
    module: nn.Module
    start: int  # how many runs had ended when it began; those from there on lie inside it
    place: int  # how many had ended before it did
    size: tuple[int, ...]  # of its positions, which is () for a vector
    is_plausible: bool  # False for attention maps and the like, whose width is no layer's
    is_guessed: bool  # whether the channel axis had to be guessed
    pooled: dict[str, Tensor]  # [2, channels], for some poolings
    change: Tensor  # how far the two samples differ at each position, [1, *size]

    @property
    def positions(self) -> int:
        return math.prod(self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.size, self.pooled["mean"].shape[1])


class Observed(NamedTuple):
    runs: list[Run]  # in the order of their ends
    calls: Counter[nn.Module]
    output: Any
    inputs: Inputs  # the pair of samples
    single: Inputs
    smaller: Inputs | None  # None if the backbone takes only one size


def observe(backbone: nn.Module, pair: Inputs, single: Inputs, smaller: Inputs) -> Observed:
    """Three passes, over the three test inputs.

    The runs are those of the pair. Comparing their shapes with the single sample's shows the batch axis, and
    comparing them with the smaller sample's shows the channel axis.
    """
    single_shapes = _shapes_in(backbone, single)
    smaller_shapes = {}
    with suppress(Exception), attributes_restored(backbone):  # Some backbones take only one size.
        smaller_shapes = _shapes_in(backbone, smaller)
    runs: list[Run] = []
    starts: dict[nn.Module, int] = {}
    latest = backbone  # the last layer with weights that has run

    def note(call: _Call, module: nn.Module, given: tuple[Any, ...], x: Tensor) -> bool:
        nonlocal latest
        if is_weighted_leaf(module):
            latest = module
        batch_axis = _batch_axis(x.shape, single_shapes.get(call, ()), len(single.main))
        if batch_axis is None or x.ndim < 2:  # a table of positions, or windows folded into the batch
            return False
        # The channels are the first or the last of the other axes. Their number stays the same for a smaller
        # input, and usually matches the width of the last layer with weights.
        axes = [axis for axis in range(x.ndim) if axis != batch_axis]
        ends = dict.fromkeys([axes[0], axes[-1]])
        resized = smaller_shapes.get(call, ())
        steady = [axis for axis in ends if len(resized) != x.ndim or resized[axis] == x.shape[axis]]
        matching = [axis for axis in ends if x.shape[axis] == _width(latest)]
        if not steady:
            return False
        clear = steady if len(steady) == 1 else matching
        if len(clear) == 1:
            channel_axis = clear[0]
        else:
            channel_axis = axes[0] if _looks_channels_first(x, module, latest) else axes[-1]
        name, key, _ = call
        block = Block(
            name, batch_axis, -1 if channel_axis == x.ndim - 1 else channel_axis, key=key, ndim=x.ndim
        )
        x = block.arranged(x)
        pooled = {"mean": pool(x, block, pair), "unmasked": pool(x, block, NO_MASKS)}
        if x.ndim == 3 and block.channel_axis == -1:
            pooled["first"] = pool(x, block._replace(pooling="first"), pair)
        entering = tensor_in(given, pair.mask) if isinstance(module, nn.Linear | nn.Conv2d) else None
        if entering is not None and entering.ndim == x.ndim and entering.layout == torch.strided:
            pooled["input"] = pool(block.arranged(entering), block, pair)
        found = Run(
            block=block,
            module=module,
            start=starts[module],
            place=len(runs),
            size=x.shape[1:-1],
            is_plausible=x.ndim == 2 or bool(matching) or any(map(_width, module.modules())),
            is_guessed=len(clear) == 2 and _mixes_layouts(module),
            pooled=pooled,
            change=(x[:1] - x[1:]).abs().amax(-1).float(),
        )
        runs.append(found)
        return True

    output, calls = _watch(backbone, pair, note, lambda module, _: starts.update({module: len(runs)}))
    return Observed(runs, calls, output, pair, single, smaller if smaller_shapes else None)


def is_weighted_leaf(module: nn.Module) -> bool:
    return bool(_width(module)) and is_leaf(module) and not isinstance(module, nn.RNNBase)


def is_leaf(module: nn.Module) -> bool:
    return not list(module.children())


def _shapes_in(backbone: nn.Module, inputs: Inputs) -> _Shapes:
    shapes: _Shapes = {}
    _watch(backbone, inputs, lambda call, module, given, x: shapes.update({call: x.shape}))
    return shapes


def _watch(
    backbone: nn.Module, inputs: Inputs, note: _Note, before: Callable[..., None] = lambda *_: None
) -> tuple[Any, Counter[nn.Module]]:
    """Call the backbone, and `note` the tensors of real numbers that it and its submodules give."""
    calls = Counter[nn.Module]()

    def offer(name: str, module: nn.Module, given: tuple[Any, ...], output: Any, key: Any = None) -> bool:
        x = tensor_in(output if key is None else output[key], inputs.mask)
        is_real = x is not None and x.ndim > 0 and x.is_floating_point() and x.layout == torch.strided
        return bool(is_real and note((name, key, calls[module]), module, given, x))  # type: ignore[arg-type]

    def after(name: str, module: nn.Module, given: tuple[Any, ...], output: Any) -> None:
        if not offer(name, module, given, output) and type(output) is tuple and len(output) > 1:
            offer(name, module, given, output, key=1)
        calls[module] += 1

    with ExitStack() as hooks:
        for name, module in backbone.named_modules():
            if name and not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_pre_hook(before))
                hooks.enter_context(module.register_forward_hook(partial(after, name)))
        before(backbone, ())
        output = call_backbone(backbone, inputs)
    after("", backbone, (), output)
    entries = dict(enumerate(output)) if isinstance(output, list) else output
    for key, value in entries.items() if isinstance(entries, Mapping) else ():
        if isinstance(value, Tensor):
            offer(f"output[{key}]", backbone, (), output, key)
    return output, calls


def _batch_axis(pair: Sequence[int], single: Sequence[int], samples: int) -> int | None:
    """The axis that has an entry for each sample, from the shapes for two and for `samples` samples."""
    for axis, size in enumerate(pair):
        expected = (*pair[:axis], samples, *pair[axis + 1 :])
        squeezed = (*pair[:axis], *pair[axis + 1 :])  # A bare `.squeeze()` drops a batch axis of length 1.
        if size == 2 and (single == expected or (samples == 1 and single == squeezed)):
            return axis
    return None


def _width(module: nn.Module) -> int:
    """The channels that a layer with weights gives, or 0."""
    if isinstance(module, nn.RNNBase):
        return (module.proj_size or module.hidden_size) * (2 if module.bidirectional else 1)
    weight = getattr(module, "weight", None)
    bias = getattr(module, "bias", None)
    if not isinstance(weight, Tensor) or not weight.ndim:
        return 0
    if isinstance(bias, Tensor) and bias.ndim == 1:
        return len(bias)
    return weight.shape[-1] if isinstance(module, nn.Embedding) else len(weight)


def _looks_channels_first(x: Tensor, module: nn.Module, latest: nn.Module) -> bool:
    """Guess the layout, where neither a smaller input nor the last weights reveal the channel axis.

    Two equal neighboring axes are taken for height and width. Otherwise the kind of layer decides.
    """
    if x.ndim == 4:
        _, first, middle, last = x.shape
        if (first == middle) != (middle == last):
            return middle == last
    weighted = list(filter(is_weighted_leaf, module.modules())) or [latest]
    return isinstance(weighted[-1], _CONVOLUTIONAL) and not isinstance(module, nn.RNNBase)


def _mixes_layouts(module: nn.Module) -> bool:
    kinds = {isinstance(one, _CONVOLUTIONAL) for one in module.modules() if is_weighted_leaf(one)}
    return len(kinds) == 2
