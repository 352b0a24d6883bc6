"""The small batches, made from the example, on which a backbone is tried."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._common.messages import described
from .._passes.models import like
from .calling import main_key, mask_key
from .pooling import middle


class TrialInputs(NamedTuple):
    """Three batches, each of the example's type."""

    pair: Any  # the example's first sample, and another one
    single: Any  # that other one alone. If there is an attention mask, half of it is padding.
    smaller: Any  # the same without its padding, or else cut to half its size


def trial_inputs_from(example: Any, backbone: nn.Module, copies: int) -> TrialInputs:
    """Make the test batches. `single` and `smaller` each hold so many `copies` of their sample.

    The example is shortened but never extended, because a position beyond a model's table of positions would
    crash the CUDA context.
    """
    entries = dict(example) if isinstance(example, Mapping) else {"": example}
    key = main_key(entries)
    if key is None or not entries[key].ndim or not len(entries[key]):
        raise TypeError(
            f"example_input must be one batch as the backbone takes it, got {described(example)}. "
            "Pass a tensor, or a mapping of tensors such as tokenizer(texts, return_tensors='pt')."
        )
    count = entries[key].shape[:1]
    batched = {
        name: value
        for name, value in entries.items()
        if isinstance(value, Tensor) and value.shape[:1] == count
    }
    first = {name: value.to_dense()[:1] for name, value in batched.items()}
    if mask_name := mask_key(first):
        single, smaller = _with_and_without_padding(first, mask_name)
    else:
        axes = _position_axes(first[key], backbone)
        x = _altered(first[key], axes)
        single = first | {key: x}
        for axis in axes:
            x = x.narrow(axis, 0, (x.shape[axis] + 1) // 2)
        smaller = first | {key: x}

    def batch_of(samples: list[dict[str, Tensor]]) -> Any:
        joined = {name: torch.cat([sample[name] for sample in samples]) for name in first}
        for name, value in batched.items():
            if value.layout != torch.strided:
                joined[name] = joined[name].to_sparse(layout=value.layout)
        return like(example, entries | joined) if isinstance(example, Mapping) else joined[key]

    return TrialInputs(batch_of([first, single]), batch_of([single] * copies), batch_of([smaller] * copies))


def _with_and_without_padding(
    sample: dict[str, Tensor], mask_name: str
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """A sequence cut to its first half and its last token, with padding and without.

    The padding consists of masked copies of the first token.
    """
    mask = sample[mask_name]
    length = mask.shape[1]
    real = mask[0].nonzero()[:, 0].tolist() or [0]
    kept = real[: len(real) // 2] + real[-1:]
    index = torch.tensor(kept + real[:1] * (length - len(kept)), device=mask.device)
    padded = dict(sample)
    cut = dict(sample)
    for name, value in sample.items():
        if length in value.shape[1:3] and value.ndim <= 3 and not name.startswith("decoder"):
            axis = value.shape.index(length, 1)
            padded[name] = value.index_select(axis, index)
            cut[name] = value.index_select(axis, index[: len(kept)])
    padded[mask_name][:, len(kept) :] = 0
    return padded, cut


def _position_axes(x: Tensor, backbone: nn.Module) -> list[int]:
    """The input's axes that probably allow another size. A wrong guess only skips one test."""
    if x.ndim > 3:
        return [-3, -2] if x.shape[-1] <= 4 < x.shape[1] else [-2, -1]
    first = next((module for module in backbone.modules() if list(module.parameters(recurse=False))), None)
    return [-1] if x.ndim < 3 or isinstance(first, nn.Conv1d | nn.Conv2d) else [1]


def _altered(x: Tensor, axes: list[int]) -> Tensor:
    """A sample with another center, whose values are in the range of x, so that tokens stay tokens."""
    other = x.roll(x.shape[-1] // 4 + 1, -1)
    if x.is_floating_point():
        noise = torch.rand(x.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
        extent = x.max() - x.min()
        other = x.min() + noise * torch.where(extent > 0, extent, 1)
    altered = x.clone()
    middle(altered, axes).copy_(middle(other, axes))
    return altered


@contextmanager
def attributes_restored(backbone: nn.Module) -> Iterator[None]:
    """Restore the attributes of all the backbone's modules on exit.

    After a smaller input, some models keep a smaller window or another kind of attention.
    """
    tables: list[dict[str, Any]] = [
        table for module in backbone.modules() for table in (vars(module), module._modules, module._buffers)
    ]
    copies = list(map(dict, tables))
    try:
        yield
    finally:
        for table, before in zip(tables, copies, strict=True):
            table.update(before)
            for name in table.keys() - before.keys():
                del table[name]
