"""Apply a fit to input of any accepted shape, in bounded memory and at full precision."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._common.precision import (
    FULL_PRECISION,
    is_being_captured,
    products_are_rounded,
    split_linear,
    without_autocast,
)
from ._fit.novelty import NoveltyParameters, Ranking, novelty_from
from ._fit.quadratic import Coefficients, Linear, Terms, logits_from, terms_of
from ._inputs.batch import Layout

_SCRATCH_ELEMENTS = 2**22
_SMALLEST_BLOCK = 256
_Parts = TypeVar("_Parts", Coefficients, NoveltyParameters, Ranking)


def logits_of(x: Tensor, fit: Coefficients, layout: Layout, normalize: bool) -> Tensor:
    """[..., K] for embeddings [..., p], and [N, K, H, W] for maps."""
    fit = _cast(fit, layout.dtype)
    if x.requires_grad and torch.is_grad_enabled() and not is_being_captured():
        # A fit, or DDP, may write before the backward pass.
        fit = Coefficients(*[part.clone() for part in fit])
    logits = _in_blocks(x, fit, layout, normalize, lambda terms, linear: logits_from(fit, terms, linear))
    if layout.ignore_index is None:
        return logits
    logits = logits.permute(0, 3, 1, 2).contiguous()
    return logits[0] if x.ndim == 3 else logits


def novelty_of(
    x: Tensor,
    fit: Coefficients,
    parameters: NoveltyParameters,
    ranking: Ranking,
    layout: Layout,
    normalize: bool,
) -> Tensor:
    """[...] for embeddings [..., p], and [N, H, W] for maps."""
    fit = _cast(fit, layout.dtype)
    parts = (_cast(parameters, layout.dtype), _cast(ranking, layout.dtype))
    shares = _in_blocks(x.detach(), fit, layout, normalize, lambda terms, _: novelty_from(*parts, terms))
    return shares[0] if layout.ignore_index is not None and x.ndim == 3 else shares


def traced_call(head: nn.Module, x: Any) -> Any:
    """Enter the head in an FX graph as one node, as torch's own layers are entered."""
    path = x.tracer.path_of_module(head)
    if not path:
        raise RuntimeError(
            f"FX traces a {type(head).__name__} inside a model. Trace nn.Sequential(head) instead."
        )
    return x.tracer.create_proxy("call_module", path, (x,), {})


def _in_blocks(
    x: Tensor, fit: Coefficients, layout: Layout, normalize: bool, finish: Callable[[Terms, Linear], Tensor]
) -> Tensor:
    x = layout.embeddings(x)
    flat = x.reshape(-1, layout.features)
    captured = is_being_captured()
    rounded = products_are_rounded()
    width = max(fit.projection.shape[0], fit.mixing.shape[0], layout.features)
    # A block must be long enough to repay reading the whole head, and at most four times the scratch.
    size = max(_SCRATCH_ELEMENTS // width, min(_SMALLEST_BLOCK, 4 * _SCRATCH_ELEMENTS // width), 1)
    linear: Linear = split_linear if rounded and torch.compiler.is_dynamo_compiling() else F.linear

    def compute(block: Tensor) -> Tensor:
        return finish(terms_of(fit, block.to(layout.dtype), normalize, linear), linear)

    with without_autocast(flat.device), FULL_PRECISION if rounded and not captured else nullcontext():
        # A captured graph must not depend on the batch size, so it takes the batch whole.
        if captured or flat.shape[0] <= size:
            result = compute(flat)
        elif flat.requires_grad:
            result = torch.cat([compute(block) for block in flat.split(size)])
        else:  # One result for all blocks, as many small ones would fragment the memory.
            first = compute(flat[:size])
            result = first.new_empty(len(flat), *first.shape[1:])
            for start in range(0, len(flat), size):
                result[start : start + size] = compute(flat[start : start + size]) if start else first
    return result.reshape((*x.shape[:-1], *result.shape[1:]))


def _cast(parts: _Parts, dtype: torch.dtype) -> _Parts:
    """Some loaders put half-precision tensors in the buffers' places."""
    return parts if parts[0].dtype == dtype else type(parts)(*[part.to(dtype) for part in parts])
