"""Make the three small batches on which a backbone is tried, from the first sample of the user's example.

The search for layers learns about a backbone by comparing its outputs for these batches:

- Comparing a pair of samples with a single one shows which axis of an output is the batch axis.
- The two samples of the pair differ, which shows where an output depends on the sample.
- A smaller version of the single sample shows which axes are positions, and whether padding matters.

In this file, a sample is a dict of tensors [1, ...], with an entry for each tensor of the example.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._common.messages import described
from .._passes.models import mapping_like
from .calling import main_key, mask_key
from .pooling import middle

_MAX_COLOR_CHANNELS = 4  # as in RGBA
_Sample = dict[str, Tensor]


class TrialInputs(NamedTuple):
    """Three batches, each of the example's type."""

    pair: Any  # the example's first sample, and a second one that is made from it
    single: Any  # that second one alone. If there is an attention mask, half of it is padding.
    smaller: Any  # the second one without its padding, or else cut to half its size


def trial_inputs_from(example: Any, backbone: nn.Module, copies: int) -> TrialInputs:
    """Make the test batches.

    `single` and `smaller` each hold so many `copies` of their sample. That is 1 unless the backbone refuses a
    batch of one.

    The example is shortened but never extended. A longer sequence could index past the end of a model's
    position embeddings, which on CUDA is an error that the process cannot recover from.
    """
    entries = dict(example) if isinstance(example, Mapping) else {"": example}
    main_name = main_key(entries)  # of the images or the tokens
    if main_name is None or entries[main_name].ndim == 0 or len(entries[main_name]) == 0:
        raise TypeError(
            f"example_input must be one batch as the backbone takes it, got {described(example)}. "
            "Pass a tensor, or a mapping of tensors such as tokenizer(texts, return_tensors='pt')."
        )

    first = _first_sample(entries, batch_size=len(entries[main_name]))
    mask_name = mask_key(first)  # of a sequence's attention mask [N, T], if there is one
    if mask_name:
        second, smaller = _with_and_without_padding(first, mask_name)
    else:
        second, smaller = _altered_and_halved(first, main_name, backbone)

    def batch_of(samples: list[_Sample]) -> Any:
        tensors = _joined(samples, original=entries)
        if isinstance(example, Mapping):  # Keep the mapping's type, and its entries that have no batch axis.
            return mapping_like(example, entries | tensors)
        return tensors[main_name]

    return TrialInputs(
        pair=batch_of([first, second]),
        single=batch_of([second] * copies),
        smaller=batch_of([smaller] * copies),
    )


def _first_sample(entries: dict[str, Any], batch_size: int) -> _Sample:
    """The first sample of each tensor that has a batch axis, as a dense tensor."""
    return {
        name: value.to_dense()[:1]
        for name, value in entries.items()
        if isinstance(value, Tensor) and value.shape[:1] == (batch_size,)
    }


def _with_and_without_padding(sample: _Sample, mask_name: str) -> tuple[_Sample, _Sample]:
    """A shortened sequence, in two versions: padded to its old length, and without padding.

    It keeps the first half of its real tokens, and the last one, which is often an end-of-sequence token. The
    padding consists of masked copies of the first token.
    """
    mask = sample[mask_name]
    length = mask.shape[1]
    real_positions = mask[0].nonzero()[:, 0].tolist() or [0]  # Even a fully masked sequence keeps a token.
    kept = real_positions[: len(real_positions) // 2] + real_positions[-1:]
    padding = real_positions[:1] * (length - len(kept))
    index = torch.tensor(kept + padding, device=mask.device)

    padded = dict(sample)
    unpadded = dict(sample)
    for name, value in sample.items():
        has_sequence_axis = value.ndim <= 3 and length in value.shape[1:3]
        if has_sequence_axis and not name.startswith("decoder"):  # A decoder has a sequence of its own.
            axis = value.shape.index(length, 1)  # the first axis of that length after the batch axis
            padded[name] = value.index_select(axis, index)
            unpadded[name] = value.index_select(axis, index[: len(kept)])
    padded[mask_name][:, len(kept) :] = 0
    return padded, unpadded


def _altered_and_halved(sample: _Sample, main_name: str, backbone: nn.Module) -> tuple[_Sample, _Sample]:
    """The sample with other values in its center: once at its full size, and once cut to half of that."""
    axes = _position_axes(sample[main_name], backbone)
    altered = _with_other_center(sample[main_name], axes)
    halved = altered
    for axis in axes:
        halved = halved.narrow(axis, 0, (halved.shape[axis] + 1) // 2)
    return sample | {main_name: altered}, sample | {main_name: halved}


def _position_axes(x: Tensor, backbone: nn.Module) -> list[int]:
    """The input's axes that probably hold positions, and so allow another size.

    After a wrong guess the backbone may refuse the smaller input, and the search then does without it.
    """
    if x.ndim > 3:  # images or videos
        has_channels_last = x.shape[-1] <= _MAX_COLOR_CHANNELS < x.shape[1]
        return [-3, -2] if has_channels_last else [-2, -1]

    # A sequence of vectors is [N, channels, T] for a convolution, and [N, T, channels] for other layers.
    layers_with_weights = (layer for layer in backbone.modules() if list(layer.parameters(recurse=False)))
    starts_with_convolution = isinstance(next(layers_with_weights, None), nn.Conv1d | nn.Conv2d)
    return [-1] if x.ndim < 3 or starts_with_convolution else [1]


def _with_other_center(x: Tensor, axes: list[int]) -> Tensor:
    """A copy of x with other values in the middle half of these axes.

    They lie within the range of x, unless x is constant.
    """
    if x.is_floating_point():
        noise = torch.rand(x.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
        extent = x.max() - x.min()
        other = x.min() + noise * torch.where(extent > 0, extent, 1)
    else:  # Random integers might be no valid token ids, so the existing ones are moved along the last axis.
        other = x.roll(x.shape[-1] // 4 + 1, -1)
    altered = x.clone()
    middle(altered, axes).copy_(middle(other, axes))  # `middle` gives a view, so this writes to `altered`.
    return altered


def _joined(samples: list[_Sample], original: dict[str, Any]) -> dict[str, Tensor]:
    """The samples' tensors joined along the batch axis. Each is sparse again if its `original` is."""
    tensors = {}
    for name in samples[0]:
        tensor = torch.cat([sample[name] for sample in samples])
        layout = original[name].layout
        tensors[name] = tensor if layout == torch.strided else tensor.to_sparse(layout=layout)
    return tensors


@contextmanager
def attributes_restored(backbone: nn.Module) -> Iterator[None]:
    """Wrap a trial on a smaller input, and restore the attributes of all the backbone's modules afterwards.

    After such an input, some models keep a smaller window or another kind of attention.
    """
    tables: list[dict[str, Any]] = []
    for module in backbone.modules():
        tables += [vars(module), module._modules, module._buffers]
    snapshots = [dict(table) for table in tables]
    try:
        yield
    finally:
        for table, snapshot in zip(tables, snapshots, strict=True):
            table.update(snapshot)
            for added_name in table.keys() - snapshot.keys():
                del table[added_name]
