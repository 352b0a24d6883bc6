"""Check chosen layers by experiment, and find how each lines up with the attention mask."""

from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.messages import warn
from .calling import Inputs
from .hooks import read_blocks
from .observing import Observed, Run
from .pooling import Block, pool
from .probes import attributes_restored

_ALIGNMENTS = ("extra first", "other sequence", "more padding", "extra last")
_STRIDED = (nn.Conv1d, nn.AvgPool1d, nn.MaxPool1d)


def checked_layers(
    backbone: nn.Module, layers: list[Run], observed: Observed, single: Inputs, smaller: Inputs
) -> dict[Run, Block]:
    """The layers that can be pooled correctly, each with its block. Warns of the backbone's own faults."""
    blocks = [run.block for run in layers]
    unchanged = dict(zip(layers, blocks, strict=True))
    name = type(backbone).__name__

    def outputs(inputs: Inputs) -> list[Tensor]:
        return read_blocks(backbone, inputs, blocks, lambda x, *_: x.clone())

    alone = outputs(single)
    tolerance = _tolerance(alone)
    pooled = map(partial(pool, inputs=single), alone, blocks)
    in_pair = [run.pooled[run.block.pooling][1:] for run in layers]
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
    if single.mask is None or not observed.is_resizable:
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


def _tolerance(outputs: list[Tensor]) -> float:
    """For rounding, which on an accelerator includes TF32's."""
    rounding = max(10 * torch.finfo(x.dtype).eps for x in outputs)
    return max(rounding, 3e-4 if outputs[0].is_cpu else 5e-3)


def _gap(first: Tensor, second: Tensor) -> float:
    """The distance between two directions."""
    return float((F.normalize(first.flatten(1).float()) - F.normalize(second.flatten(1).float())).norm())


def _hides_padding_itself(padded: Tensor, cut: Tensor, tolerance: float) -> bool:
    """Whether a layer's real positions are unharmed by padding, so that only the pooling can be at fault."""
    common = padded[tuple(map(slice, cut.shape))]
    return common.shape == cut.shape != padded.shape and (cut.ndim > 3 or _gap(common, cut) <= tolerance)


def _strides(runs: list[Run], length: int) -> dict[int, tuple[int, int]]:
    """Each length that convolutions shorten the input to, and how: n becomes (n + offset) // stride."""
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
