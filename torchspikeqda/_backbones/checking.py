"""Check chosen layers by experiment, and find how each lines up with the attention mask."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.messages import listed, warn
from .calling import NO_MASKS, Inputs, is_mask_name
from .hooks import read_blocks
from .observing import Observed, Run
from .pooling import Block, pool
from .trials import attributes_restored

_ALIGNMENTS = ("extra first", "other sequence", "more padding", "extra last")
_STRIDED = (nn.Conv1d, nn.AvgPool1d, nn.MaxPool1d)


def checked_layers(backbone: nn.Module, layers: list[Run], observed: Observed) -> dict[Run, Block]:
    """The layers that can be pooled correctly, each with its block.

    Two experiments are run. A sample must give the same features alone as in a batch, and the same with
    padding as without. A backbone that fails either gets a warning.
    """
    single = observed.single
    smaller = observed.smaller
    blocks = [run.block for run in layers]
    unchanged = dict(zip(layers, blocks, strict=True))
    name = type(backbone).__name__

    def outputs(inputs: Inputs) -> list[Tensor]:
        return read_blocks(backbone, inputs, blocks, lambda x, *_: x.clone())

    alone = outputs(single)
    tolerance = _tolerance(alone)
    # The mask is left out here, as it is not yet known how it lines up with each layer.
    pooled = []
    in_pair = []
    for run, x in zip(layers, alone, strict=True):
        is_mean = run.block.pooling == "mean"
        pooled.append(pool(x, run.block, NO_MASKS if is_mean else single))
        in_pair.append(run.pooled["unmasked" if is_mean else run.block.pooling][1:])
    if max(map(_gap, pooled, in_pair)) > tolerance:
        if all(map(torch.equal, alone, outputs(single))):
            warn(
                f"This {name} gives a sample other features in a batch than alone. Check that it takes the "
                "batch on the first axis, and that no layer uses the statistics of a batch."
            )
        else:
            warn(
                f"This {name} is random in eval mode, so a sample's features differ from call to call. Turn "
                "off its random masking or dropout, as with mask_ratio=0 and a fixed noise for ViTMAE."
            )
        return unchanged
    if single.mask is None or smaller is None:
        return unchanged

    result = {}
    strides = _strides(observed.runs, single.mask.shape[1])
    depends_on_padding = False
    with attributes_restored(backbone):
        unpadded = outputs(smaller)
    for run, padded, cut in zip(layers, alone, unpadded, strict=True):
        options = [run.block._replace(alignment=alignment) for alignment in _ALIGNMENTS]
        is_strided = len(run.size) == 1 and run.positions in strides
        if is_strided:
            offset, stride = strides[run.positions]
            options.insert(0, run.block._replace(alignment="strided", offset=offset, stride=stride))
        gaps = [_gap(pool(padded, one, single), pool(cut, one, smaller)) for one in options]
        if passing := [one for one, gap in zip(options, gaps, strict=True) if gap <= tolerance]:
            result[run] = passing[0]
        elif not _hides_padding_itself(padded, cut, tolerance):
            depends_on_padding = True
            result[run] = options[0 if is_strided else gaps.index(min(gaps))]
    if depends_on_padding:
        warn(
            f"The output of this {name} depends on padding, in spite of the attention mask. A head that is "
            "fitted on padded batches is then wrong for single samples. Pad to one length both when fitting "
            "and when serving, or pass the samples singly."
        )
    return result


def warn_of_unused_masks(inputs: Inputs, layers: Collection[Run]) -> None:
    """Warn if the example has a mask that the pooling cannot apply, so that padding would be pooled."""
    entries = next((one for one in inputs.arguments if isinstance(one, Mapping)), inputs.named)
    masks = [name for name, value in entries.items() if is_mask_name(name) and isinstance(value, Tensor)]
    remedy = "Pad to one size both when fitting and when serving, or pass the samples singly."
    is_read = inputs.mask is not None or inputs.pixel_mask is not None
    if masks and not is_read and any(run.size for run in layers):
        warn(
            f"The features include any padding, because the pooling does not read {listed(masks)}. Add an "
            f"attention_mask [N, T] that is 1 for the real positions. Or: {remedy}"
        )
    has_tokens = any(len(run.size) == 1 for run in layers)
    if inputs.pixel_mask is not None and inputs.pixel_mask.ndim == 3 and has_tokens:
        warn(
            "The features include any padding of the images, because a mask of pixels cannot be matched with "
            f"a layer's tokens. {remedy}"
        )


def _tolerance(outputs: list[Tensor]) -> float:
    """The largest `_gap` that rounding explains. On an accelerator it allows for TF32."""
    rounding = max(10 * torch.finfo(x.dtype).eps for x in outputs)
    return max(rounding, 3e-4 if outputs[0].is_cpu else 5e-3)


def _gap(first: Tensor, second: Tensor) -> float:
    """The distance between two outputs, after each is scaled to unit length."""
    return float((F.normalize(first.flatten(1).float()) - F.normalize(second.flatten(1).float())).norm())


def _hides_padding_itself(padded: Tensor, cut: Tensor, tolerance: float) -> bool:
    """Whether a layer's real positions are unharmed by padding, so that only the pooling can be at fault."""
    common = padded[tuple(map(slice, cut.shape))]
    return common.shape == cut.shape != padded.shape and (cut.ndim > 3 or _gap(common, cut) <= tolerance)


def _strides(runs: list[Run], length: int) -> dict[int, tuple[int, int]]:
    """The sequence lengths that convolutions produce from an input of this `length`.

    Each maps to (offset, stride), such that n real input positions become (n + offset) // stride.
    """
    known = {length: (0, 1)}
    for run in runs:
        layer = run.module
        if not isinstance(layer, _STRIDED) or isinstance(layer.padding, str):
            continue
        settings = layer.kernel_size, layer.stride, layer.padding, getattr(layer, "dilation", 1)
        kernel, step, padding, dilation = (np.array(value).item() for value in settings)
        shift = 2 * padding - dilation * (kernel - 1) - 1 + step
        for before, (offset, stride) in list(known.items()):
            if (before + shift) // step == run.positions:
                known.setdefault(run.positions, (offset + shift * stride, stride * step))
    return {size: rule for size, rule in known.items() if size < length}
