"""Tell which axis of a layer's output holds the samples, and which holds the channels.

The backbone has been run on three test inputs: a pair of samples, a single sample, and a smaller version of
that sample. This file compares the shapes that one layer gave for them.

The batch axis is the one whose length follows the number of samples. The channels are the first or the last
of the other axes, and three clues are tried in turn:

1. The number of channels stays the same for the smaller input, while the number of positions changes.
2. It usually equals the output width of the last layer with weights that has run.
3. The shape, or else the kind of layer, suggests a layout.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

_CHANNELS_FIRST_LAYERS = (nn.modules.conv._ConvNd, nn.modules.batchnorm._NormBase, nn.GroupNorm)


class ChannelAxis(NamedTuple):
    """Where an output's channels are, and how sure that is."""

    axis: int
    fits_last_weights: bool  # whether either candidate axis has the output width of the last weighted layer
    # Whether even the third clue is unreliable. That is so if both candidates have that width, and the module
    # mixes layers that put the channels first with layers that put them last.
    is_guessed: bool


def batch_axis_of(pair_shape: Sequence[int], single_shape: Sequence[int], samples: int) -> int | None:
    """The axis of an output that has an entry for each sample, or None if there is no such axis.

    `pair_shape` is the output's shape for two samples, and `single_shape` for `samples` copies of one sample.
    That is one copy, or three for a backbone that refuses a batch of one.
    """
    for axis, size in enumerate(pair_shape):
        if size != 2:
            continue
        before = pair_shape[:axis]
        after = pair_shape[axis + 1 :]
        if single_shape == (*before, samples, *after):
            return axis
        # A bare `.squeeze()` drops a batch axis of length 1.
        if samples == 1 and single_shape == (*before, *after):
            return axis
    return None


def channel_axis_of(
    shape: Sequence[int],
    smaller_shape: Sequence[int],
    batch_axis: int,
    module: nn.Module,
    last_weighted: nn.Module,
) -> ChannelAxis | None:
    """The channel axis of an output, or None if both candidates change with the input's size.

    Args:
        shape: The output's shape.
        smaller_shape: Its shape for a smaller input, or () if that is unknown.
        batch_axis: From `batch_axis_of`.
        module: What gave the output.
        last_weighted: The last layer with weights that ran before the output was given.
    """
    others = [axis for axis in range(len(shape)) if axis != batch_axis]
    first = others[0]
    last = others[-1]
    candidates = {first, last}

    steady = candidates  # those whose length does not depend on the input's size
    if len(smaller_shape) == len(shape):
        steady = {axis for axis in candidates if smaller_shape[axis] == shape[axis]}
    if not steady:
        return None
    fitting = {axis for axis in candidates if shape[axis] == output_width(last_weighted)}

    is_guessed = False
    if len(steady) == 1:
        (axis,) = steady
    elif len(fitting) == 1:
        (axis,) = fitting
    else:
        axis = first if _looks_channels_first(shape, module, last_weighted) else last
        is_guessed = len(fitting) == 2 and _mixes_layouts(module)
    return ChannelAxis(axis=axis, fits_last_weights=bool(fitting), is_guessed=is_guessed)


def output_width(module: nn.Module) -> int:
    """The channels that a layer with weights of its own gives, or 0 for any other module."""
    if isinstance(module, nn.RNNBase):
        directions = 2 if module.bidirectional else 1
        return directions * (module.proj_size or module.hidden_size)
    weight = getattr(module, "weight", None)
    bias = getattr(module, "bias", None)
    if not isinstance(weight, Tensor) or weight.ndim == 0:
        return 0
    # A bias is the surer sign, because some weights have their outputs on the second axis, as those of a
    # transposed convolution do.
    if isinstance(bias, Tensor) and bias.ndim == 1:
        return len(bias)
    return weight.shape[-1] if isinstance(module, nn.Embedding) else len(weight)


def has_weights(module: nn.Module) -> bool:
    """Whether a module is or holds a layer with weights."""
    return any(output_width(layer) for layer in module.modules())


def is_leaf(module: nn.Module) -> bool:
    """Whether a module has no submodules."""
    return not list(module.children())


def is_weighted_leaf(module: nn.Module) -> bool:
    """Whether a module is a single layer with weights, such as a convolution or a norm, but no RNN."""
    return output_width(module) > 0 and is_leaf(module) and not isinstance(module, nn.RNNBase)


def _looks_channels_first(shape: Sequence[int], module: nn.Module, last_weighted: nn.Module) -> bool:
    """Guess the layout, where neither a smaller input nor the last weights reveal the channel axis.

    Two equal neighboring axes are taken for height and width. Otherwise the kind of layer decides.
    """
    if len(shape) == 4:
        _, first, middle, last = shape
        if middle == last and first != middle:
            return True
        if first == middle and middle != last:
            return False
    if isinstance(module, nn.RNNBase):
        return False
    layers = _weighted_leaves_in(module)
    deciding_layer = layers[-1] if layers else last_weighted
    return isinstance(deciding_layer, _CHANNELS_FIRST_LAYERS)


def _mixes_layouts(module: nn.Module) -> bool:
    """Whether a module holds both layers that put the channels first and layers that put them last."""
    is_channels_first = [isinstance(layer, _CHANNELS_FIRST_LAYERS) for layer in _weighted_leaves_in(module)]
    return any(is_channels_first) and not all(is_channels_first)


def _weighted_leaves_in(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.modules() if is_weighted_leaf(layer)]
