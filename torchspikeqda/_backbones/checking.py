"""Check by experiment that the chosen layers give a sample the same features however it is batched.

1. A sample must give the same features alone as in a batch.
2. A sequence must give the same features with padding as without. A layer's positions can line up with the
   attention mask in several ways, so each way is tried, and the layer keeps the first that passes.

A backbone that fails either experiment gets a warning.

The backbone has already been run on test inputs, and `Observed` is the record of that:

- Its `runs` have a `Run` for each layer's call on a pair of samples. A run keeps the pair's `pooled` vectors
  [2, channels], by the name of the pooling. Its `size` is that of its positions: () for a vector, (T,) for
  tokens, and (H, W) for a map. `positions` is their number.
- Its `single` is the second of those samples alone. If there is an attention mask, this sample is padded, and
  `smaller` is the same sample without the padding. `smaller` is None if the backbone refused it.

A run's `block` is the instruction for pooling its layer, and `pool(output, block, inputs)` carries that out.
It leaves out the positions that the inputs' masks mark as padding.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.messages import listed, warn
from .calling import NO_MASKS, Inputs, is_mask_name
from .observing import Observed, Run
from .pooling import Block, pool
from .reading import read_blocks
from .trials import attributes_restored

# A layer may have more positions than the attention mask. An *alignment* says how the two line up:
# - "extra first" and "extra last": any extra positions, such as class tokens, are at that end, and are real.
# - "more padding": the extra positions come last, and are padding.
# - "other sequence": the layer belongs to a decoder, which has a mask of its own.
# A fifth way, "strided", is tried only for a sequence that convolutions have shortened.
_ALIGNMENTS = ("extra first", "other sequence", "more padding", "extra last")
_STRIDED = (nn.Conv1d, nn.AvgPool1d, nn.MaxPool1d)
_CPU_TOLERANCE = 3e-4
_ACCELERATOR_TOLERANCE = 5e-3  # This allows for TF32.


class _Shortening(NamedTuple):
    """Convolutions turn n positions into (n + offset) // stride."""

    offset: int
    stride: int

    def applied_to(self, length: int) -> int:
        return (length + self.offset) // self.stride

    def followed_by(self, later: "_Shortening") -> "_Shortening":
        return _Shortening(offset=self.offset + later.offset * self.stride, stride=self.stride * later.stride)


def checked_layers(backbone: nn.Module, layers: list[Run], observed: Observed) -> dict[Run, Block]:
    """The layers that can be pooled correctly, each with the block that says how."""
    as_found = {run: run.block for run in layers}
    alone = _outputs_of(backbone, layers, observed.single)
    tolerance = _tolerance(alone)

    # If the first experiment fails, the second would mean nothing, so the layers are kept as they were found.
    if _gap_to_batch(layers, alone, observed.single) > tolerance:
        again = _outputs_of(backbone, layers, observed.single)
        is_repeatable = all(torch.equal(first, second) for first, second in zip(alone, again, strict=True))
        _warn_of_unstable_features(backbone, is_repeatable)
        return as_found
    if observed.single.mask is None or observed.smaller is None:  # There is no padding to try.
        return as_found
    return _aligned_with_mask(backbone, layers, observed, padded_outputs=alone, tolerance=tolerance)


def warn_of_unused_masks(inputs: Inputs, layers: Collection[Run]) -> None:
    """Warn if the example has a mask that the pooling cannot apply, so that padding would be pooled."""
    remedy = "Pad to one size both when fitting and when serving, or pass the samples singly."
    masks = _names_of_masks(inputs)
    is_any_mask_read = inputs.mask is not None or inputs.pixel_mask is not None
    has_positions = any(run.size for run in layers)
    if masks and not is_any_mask_read and has_positions:
        warn(
            f"The features include any padding, because the pooling does not read {listed(masks)}. Add an "
            f"attention_mask [N, T] that is 1 for the real positions. Or: {remedy}"
        )

    # `pixel_mask` marks the padding of images, either by pixel [N, H, W] or by patch [N, T].
    has_mask_of_pixels = inputs.pixel_mask is not None and inputs.pixel_mask.ndim == 3
    has_tokens = any(len(run.size) == 1 for run in layers)
    if has_mask_of_pixels and has_tokens:
        warn(
            "The features include any padding of the images, because a mask of pixels cannot be matched with "
            f"a layer's tokens. {remedy}"
        )


def _outputs_of(backbone: nn.Module, layers: list[Run], inputs: Inputs) -> list[Tensor]:
    """A copy of each layer's output [N, ..., channels], from one call of the backbone."""

    def copy_of(x: Tensor, *_: Any) -> Tensor:
        return x.clone()

    return read_blocks(backbone, inputs, [run.block for run in layers], reduce=copy_of)


def _tolerance(outputs: list[Tensor]) -> float:
    """The largest `_gap` that rounding explains."""
    rounding = max(10 * torch.finfo(x.dtype).eps for x in outputs)
    return max(rounding, _CPU_TOLERANCE if outputs[0].is_cpu else _ACCELERATOR_TOLERANCE)


def _gap(first: Tensor, second: Tensor) -> float:
    """The distance between two outputs [N, ...], after each sample is scaled to unit length."""
    first = F.normalize(first.flatten(1).float())
    second = F.normalize(second.flatten(1).float())
    return float((first - second).norm())


def _gap_to_batch(layers: list[Run], alone: list[Tensor], single: Inputs) -> float:
    """The largest gap between a sample's features alone and as the second sample of the observed pair."""
    gaps = []
    for run, output in zip(layers, alone, strict=True):
        if run.block.pooling == "mean":
            # It is not yet known how the mask lines up with each layer. So both sides take the mean over all
            # the positions, padding included, which the run has recorded as "unmasked".
            pooled_alone = pool(output, run.block, NO_MASKS)
            pooled_pair = run.pooled["unmasked"]
        else:
            pooled_alone = pool(output, run.block, single)
            pooled_pair = run.pooled[run.block.pooling]
        gaps.append(_gap(pooled_alone, pooled_pair[1:]))
    return max(gaps)


def _warn_of_unstable_features(backbone: nn.Module, is_repeatable: bool) -> None:
    """Name the cause. If repeated calls agree, the features depend on the batch. If not, they are random."""
    name = type(backbone).__name__
    if is_repeatable:
        warn(
            f"This {name} gives a sample other features in a batch than alone. Check that it takes the "
            "batch on the first axis, and that no layer uses the statistics of a batch."
        )
    else:
        warn(
            f"This {name} is random in eval mode, so a sample's features differ from call to call. Turn "
            "off its random masking or dropout, as with mask_ratio=0 and a fixed noise for ViTMAE."
        )


def _aligned_with_mask(
    backbone: nn.Module, layers: list[Run], observed: Observed, padded_outputs: list[Tensor], tolerance: float
) -> dict[Run, Block]:
    """Each layer's block with the alignment under which padding does not change its features.

    If no alignment passes, there are two cases. Where the pooling is at fault, the layer is left out. Where
    the backbone is, the layer gets the likeliest alignment, and the user gets a warning.
    """
    padded_inputs = observed.single
    unpadded_inputs = observed.smaller
    assert padded_inputs.mask is not None
    assert unpadded_inputs is not None
    shortenings = _shortenings_by_length(observed.runs, input_length=padded_inputs.mask.shape[1])
    # Some models reconfigure themselves for a shorter input, so any change of their attributes is undone.
    with attributes_restored(backbone):
        unpadded_outputs = _outputs_of(backbone, layers, unpadded_inputs)

    blocks = {}
    depends_on_padding = False
    for run, padded, unpadded in zip(layers, padded_outputs, unpadded_outputs, strict=True):
        options = _possible_alignments(run, shortenings)
        gaps = [
            _gap(pool(padded, block, padded_inputs), pool(unpadded, block, unpadded_inputs))
            for block in options
        ]
        passing = [block for block, gap in zip(options, gaps, strict=True) if gap <= tolerance]
        if passing:
            blocks[run] = passing[0]
        elif not _is_pooling_at_fault(padded, unpadded, tolerance):
            depends_on_padding = True
            # The likeliest alignment is "strided" if that is an option, because it is derived from the
            # convolutions' settings. Otherwise it is the one with the smallest gap.
            closest = options[gaps.index(min(gaps))]
            blocks[run] = options[0] if options[0].alignment == "strided" else closest

    if depends_on_padding:
        warn(
            f"The output of this {type(backbone).__name__} depends on padding, in spite of the attention "
            "mask. A head that is fitted on padded batches is then wrong for single samples. Pad to one "
            "length both when fitting and when serving, or pass the samples singly."
        )
    return blocks


def _possible_alignments(run: Run, shortenings: dict[int, _Shortening]) -> list[Block]:
    """The layer's block under each alignment. "strided" comes first, if convolutions explain its length."""
    options = [run.block._replace(alignment=alignment) for alignment in _ALIGNMENTS]
    if len(run.size) != 1 or run.positions not in shortenings:
        return options
    offset, stride = shortenings[run.positions]
    return [run.block._replace(alignment="strided", offset=offset, stride=stride), *options]


def _is_pooling_at_fault(padded: Tensor, unpadded: Tensor, tolerance: float) -> bool:
    """Whether a layer's features depend on padding because the pooling takes in the padded positions.

    That is so if its outputs with and without padding agree on the real positions. It is also assumed of a
    layer with several axes of positions, to which the pooling cannot apply an attention mask.
    """
    # The padding comes last, so cutting the padded output to the other's shape leaves its real positions.
    real_part = padded[tuple(slice(size) for size in unpadded.shape)]
    # Unless padding makes the output longer, there are no padded positions for the pooling to take in.
    if padded.shape == unpadded.shape or real_part.shape != unpadded.shape:
        return False
    has_several_position_axes = unpadded.ndim > 3
    return has_several_position_axes or _gap(real_part, unpadded) <= tolerance


def _shortenings_by_length(runs: list[Run], input_length: int) -> dict[int, _Shortening]:
    """Each shorter length that convolutions make of the input sequence, with the rule that leads to it."""
    known = {input_length: _Shortening(offset=0, stride=1)}
    for run in runs:
        # Only a padding that is given as a number can be used. A name such as "same" is skipped.
        if not isinstance(run.module, _STRIDED) or isinstance(run.module.padding, str):
            continue
        own = _shortening_of(run.module)
        # A run does not record its input's length. So try each known length, to see which gives its output's.
        for length, earlier in list(known.items()):
            if own.applied_to(length) == run.positions:
                known.setdefault(run.positions, earlier.followed_by(own))
    return {length: shortening for length, shortening in known.items() if length < input_length}


def _shortening_of(layer: Any) -> _Shortening:
    """How a convolution or pooling shortens a sequence. A setting may be a number or a tuple of one."""
    kernel = np.array(layer.kernel_size).item()
    stride = np.array(layer.stride).item()
    padding = np.array(layer.padding).item()
    dilation = np.array(getattr(layer, "dilation", 1)).item()
    extent = dilation * (kernel - 1) + 1
    return _Shortening(offset=2 * padding - extent + stride, stride=stride)


def _names_of_masks(inputs: Inputs) -> list[str]:
    """The names of the masks among a backbone's arguments, which come as one mapping or as keywords."""
    mappings = [argument for argument in inputs.arguments if isinstance(argument, Mapping)]
    entries = mappings[0] if mappings else inputs.named
    return [name for name, value in entries.items() if is_mask_name(name) and isinstance(value, Tensor)]
