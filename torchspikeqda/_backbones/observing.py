"""Find what each of a backbone's submodules gives, by running it on three test inputs.

The result is a list of `Run`s, one for each call of a submodule that gives a tensor for each sample. The
other modules of this folder choose their layers from that list.

1. Run the backbone on a single sample, and on a smaller version of it, such as a cropped image. Note the
   shape of every output.
2. Run it on a pair of samples. For each output, find the batch axis and the channel axis by comparing its
   shape with those two, as `axes.py` does.
3. Keep only a summary of each output: its pooled vectors, and where the two samples differ.

Each test input comes as `Inputs`: the backbone's arguments, with the images or tokens as `main` and any
attention mask as `mask`. A layer is named by its path in the backbone. The backbone's own output has the name
"", and an entry of it has a name such as "output[logits]".

A `Block` is the instruction for reading a layer. `block.arranged(x)` moves an output's axes to
[N, ..., channels]. `pool(x, block, inputs)` then averages over the positions, by default, and leaves out
those that the inputs' masks mark as padding.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .axes import ChannelAxis, batch_axis_of, channel_axis_of, has_weights, is_weighted_leaf
from .calling import NO_MASKS, Inputs, call_backbone
from .pooling import Block, pool, tensor_in
from .trials import attributes_restored


@dataclass(eq=False)
class Run:
    """One call of a submodule, or one entry of the backbone's output, with a tensor for each sample.

    Runs are listed in the order in which they end. So `runs[run.start : run.place]` are those inside a run.
    """

    block: Block  # the layer's name and axes, as the pooling needs them
    module: nn.Module
    start: int  # how many runs had ended when it began
    place: int  # its own index in the list
    size: tuple[int, ...]  # of its positions: () for a vector, (T,) for tokens, and (H, W) for a map
    # Whether the output looks like features, which a matrix of attention scores, for example, does not. It
    # must be a vector, or come from a module with weights, or be as wide as the last such layer's output.
    is_plausible: bool
    is_guessed: bool  # whether the channel axis had to be guessed
    pooled: dict[str, Tensor]  # [2, channels], by the names that `_poolings_of` lists
    change: Tensor  # how far the two samples differ at each position, [1, *size]

    @property
    def positions(self) -> int:
        return math.prod(self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample's output, with the channels last."""
        return (*self.size, self.pooled["mean"].shape[1])


class Observed(NamedTuple):
    """What the three passes have shown."""

    runs: list[Run]  # of the pair, in the order of their ends
    calls: Counter[nn.Module]  # how often each module ran in one pass
    output: Any  # the backbone's, for the pair
    inputs: Inputs  # the pair of samples
    single: Inputs
    smaller: Inputs | None  # None if the backbone takes only one size


class _OutputId(NamedTuple):
    """Identifies the same output in different passes."""

    name: str  # of the layer
    key: Any  # of the entry in the layer's output, or None for its first tensor
    earlier_calls: int  # how often the layer had run before


class _Output(NamedTuple):
    """A tensor of real numbers that a module has just given."""

    id: _OutputId
    module: nn.Module
    arguments: tuple[Any, ...]  # what the module was called with
    tensor: Tensor


_Shapes = dict[_OutputId, torch.Size]


def observe(backbone: nn.Module, pair: Inputs, single: Inputs, smaller: Inputs) -> Observed:
    """Run the backbone once on each of the three test inputs that `trials.py` makes."""
    single_shapes = _output_shapes(backbone, single)
    smaller_shapes = {}
    # Some backbones take only one size, and raise. Others reconfigure themselves for the smaller input, which
    # `attributes_restored` undoes.
    with suppress(Exception), attributes_restored(backbone):
        smaller_shapes = _output_shapes(backbone, smaller)

    recorder = _RunRecorder(backbone, pair, len(single.main), single_shapes, smaller_shapes)
    watcher = _Watcher(pair, on_output=recorder.record, on_start=recorder.note_start)
    output = watcher.call(backbone)
    return Observed(
        runs=recorder.runs,
        calls=watcher.calls,
        output=output,
        inputs=pair,
        single=single,
        smaller=smaller if smaller_shapes else None,
    )


def _output_shapes(backbone: nn.Module, inputs: Inputs) -> _Shapes:
    """The shape of every tensor that the backbone and its submodules give for these inputs."""
    shapes: _Shapes = {}

    def note_shape(output: _Output) -> bool:
        shapes[output.id] = output.tensor.shape
        # False makes the watcher offer a tuple's second entry too. The pass over the pair may need its shape.
        return False

    _Watcher(inputs, on_output=note_shape).call(backbone)
    return shapes


class _Watcher:
    """Calls a backbone once, and reports the tensors of real numbers that it and its submodules give.

    `on_output` is offered each module's output, or the first entry if that is a tuple, and returns whether it
    could use the tensor. If not, it is offered the tuple's second entry, as some modules return their
    features there. `on_start` is told of each module that is about to run.
    """

    def __init__(
        self,
        inputs: Inputs,
        on_output: Callable[[_Output], bool],
        on_start: Callable[[nn.Module], None] | None = None,
    ) -> None:
        self.calls = Counter[nn.Module]()
        self._inputs = inputs
        self._on_output = on_output
        self._on_start = on_start

    def call(self, backbone: nn.Module) -> Any:
        """Return the backbone's output. Its tensors are reported last."""
        with ExitStack() as hooks:
            for name, module in backbone.named_modules():
                # The backbone itself has the name "", and is reported below. TorchScript takes no hooks.
                if name and not isinstance(module, torch.jit.ScriptModule):
                    hooks.enter_context(module.register_forward_pre_hook(self._before))
                    hooks.enter_context(module.register_forward_hook(partial(self._after, name)))
            self._before(backbone, arguments=())
            output = call_backbone(backbone, self._inputs)
        self._after("", backbone, arguments=(), output=output)
        for key in _keys_of_tensors(output):
            self._offer(f"output[{key}]", backbone, arguments=(), output=output, key=key)
        return output

    def _before(self, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        if self._on_start:
            self._on_start(module)

    def _after(self, name: str, module: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        was_used = self._offer(name, module, arguments, output, key=None)
        if not was_used and type(output) is tuple and len(output) > 1:
            self._offer(name, module, arguments, output, key=1)
        self.calls[module] += 1

    def _offer(self, name: str, module: nn.Module, arguments: tuple[Any, ...], output: Any, key: Any) -> bool:
        """Report an output, or its entry at `key`, if that is a dense tensor. Returns whether it was used."""
        entry = output if key is None else output[key]
        x = tensor_in(entry, self._inputs.mask)  # the entry itself, or the first item of a tuple or a dict
        if x is None or x.ndim == 0 or not x.is_floating_point() or x.layout != torch.strided:
            return False
        output_id = _OutputId(name=name, key=key, earlier_calls=self.calls[module])
        return self._on_output(_Output(id=output_id, module=module, arguments=arguments, tensor=x))


def _keys_of_tensors(output: Any) -> list[Any]:
    """The indices or keys at which a list or a mapping holds tensors. Empty for any other output."""
    if isinstance(output, list):
        return [index for index, value in enumerate(output) if isinstance(value, Tensor)]
    if isinstance(output, Mapping):
        return [key for key, value in output.items() if isinstance(value, Tensor)]
    return []


class _RunRecorder:
    """Turns the outputs of the pass over the pair of samples into runs."""

    def __init__(
        self,
        backbone: nn.Module,
        pair: Inputs,
        single_batch_size: int,
        single_shapes: _Shapes,
        smaller_shapes: _Shapes,
    ) -> None:
        self.runs: list[Run] = []
        self._pair = pair
        self._single_batch_size = single_batch_size  # 1, or more copies if the backbone refuses just one
        self._single_shapes = single_shapes
        self._smaller_shapes = smaller_shapes
        self._starts: dict[nn.Module, int] = {}
        self._last_weighted = backbone  # the last layer with weights that has run, or else the backbone

    def note_start(self, module: nn.Module) -> None:
        self._starts[module] = len(self.runs)

    def record(self, output: _Output) -> bool:
        """Add a run for an output that has a batch axis and a channel axis. Returns whether one was added."""
        x = output.tensor
        if is_weighted_leaf(output.module):
            self._last_weighted = output.module

        single_shape = self._single_shapes.get(output.id, ())
        batch_axis = batch_axis_of(x.shape, single_shape, self._single_batch_size)
        # Some outputs have no axis with one entry per sample. Examples are a table of position embeddings,
        # and a Swin layer's windows, which are stacked along the batch axis.
        if batch_axis is None or x.ndim < 2:
            return False
        smaller_shape = self._smaller_shapes.get(output.id, ())
        channels = channel_axis_of(x.shape, smaller_shape, batch_axis, output.module, self._last_weighted)
        if channels is None:
            return False

        self.runs.append(self._run_of(output, batch_axis, channels))
        return True

    def _run_of(self, output: _Output, batch_axis: int, channels: ChannelAxis) -> Run:
        """Summarize an output whose axes are known."""
        ndim = output.tensor.ndim
        block = Block(
            name=output.id.name,
            batch_axis=batch_axis,
            channel_axis=-1 if channels.axis == ndim - 1 else channels.axis,
            key=output.id.key,
            ndim=ndim,
        )
        x = block.arranged(output.tensor)  # [2, ..., channels]
        return Run(
            block=block,
            module=output.module,
            start=self._starts[output.module],
            place=len(self.runs),
            size=x.shape[1:-1],
            is_plausible=ndim == 2 or channels.fits_last_weights or has_weights(output.module),
            is_guessed=channels.is_guessed,
            pooled=_poolings_of(x, block, output, self._pair),
            change=(x[:1] - x[1:]).abs().amax(-1).float(),
        )


def _poolings_of(x: Tensor, block: Block, output: _Output, pair: Inputs) -> dict[str, Tensor]:
    """Vectors [2, channels] from an output x [2, ..., channels], by which layers are compared later.

    "mean" leaves out any padding, and "unmasked" does not. "first" is the first token, where there are
    tokens. "input" is the mean of what entered a layer that may be the backbone's classifier.
    """
    pooled = {"mean": pool(x, block, pair), "unmasked": pool(x, block, NO_MASKS)}
    has_tokens = x.ndim == 3 and block.channel_axis == -1
    if has_tokens:
        pooled["first"] = pool(x, block._replace(pooling="first"), pair)
    if isinstance(output.module, nn.Linear | nn.Conv2d):
        entering = tensor_in(output.arguments, pair.mask)
        if entering is not None and entering.ndim == x.ndim and entering.layout == torch.strided:
            pooled["input"] = pool(block.arranged(entering), block, pair)
    return pooled
