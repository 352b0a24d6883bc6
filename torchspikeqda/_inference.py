"""Apply a fit to input of any accepted shape, in bounded memory and at full precision."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ._data.rows import Layout
from ._math.form import Form, Terms, logits_from, terms_of
from ._math.novelty import Landmarks, Ranking, novelty_from
from ._math.precision import is_being_captured, without_autocast

_SCRATCH_ELEMENTS = 2**22
_FEWEST_BLOCK_ROWS = 256
_Parts = TypeVar("_Parts", Form, Landmarks, Ranking)


def logits_of(x: Tensor, form: Form, layout: Layout, normalize: bool) -> Tensor:
    """[..., K] for rows [..., p], and [N, K, H, W] for maps."""
    form = _cast(form, layout.dtype)
    if x.requires_grad and torch.is_grad_enabled() and not is_being_captured():
        form = Form(*[part.clone() for part in form])  # A fit, or DDP, may write before the backward pass.
    logits = _each_row(x, form, layout, normalize, lambda terms: logits_from(form, terms))
    if layout.ignore_index is None:
        return logits
    logits = logits.permute(0, 3, 1, 2).contiguous()
    return logits[0] if x.ndim == 3 else logits


def novelty_of(
    x: Tensor, form: Form, landmarks: Landmarks, ranking: Ranking, layout: Layout, normalize: bool
) -> Tensor:
    """[...] for rows [..., p], and [N, H, W] for maps."""
    form, parts = _cast(form, layout.dtype), (_cast(landmarks, layout.dtype), _cast(ranking, layout.dtype))
    shares = _each_row(x.detach(), form, layout, normalize, lambda terms: novelty_from(*parts, terms))
    return shares[0] if layout.ignore_index is not None and x.ndim == 3 else shares


def traced_call(head: nn.Module, x: Any) -> Any:
    """Enter the head in an FX graph as one node, as torch's own layers are entered."""
    path = x.tracer.path_of_module(head)
    if not path:
        raise RuntimeError("FX traces a SpikedQDAHead inside a model. Trace nn.Sequential(head) instead.")
    return x.tracer.create_proxy("call_module", path, (x,), {})


def _each_row(
    x: Tensor, form: Form, layout: Layout, normalize: bool, finish: Callable[[Terms], Tensor]
) -> Tensor:
    x = layout.embeddings(x)
    rows = x.reshape(-1, layout.features)
    width = max(form.projection.shape[0], form.mixing.shape[0], layout.features)
    # A block must be long enough to repay reading the whole head, and at most four times the scratch.
    size = max(_SCRATCH_ELEMENTS // width, min(_FEWEST_BLOCK_ROWS, 4 * _SCRATCH_ELEMENTS // width), 1)
    # A captured graph must not depend on the batch size, so it takes the batch whole.
    blocks = [rows] if is_being_captured() or rows.shape[0] <= size else rows.split(size)
    with without_autocast(rows.device):
        results = [finish(terms_of(form, block.to(layout.dtype), normalize)) for block in blocks]
    result = results[0] if len(results) == 1 else torch.cat(results)
    return result.reshape((*x.shape[:-1], *result.shape[1:]))


def _cast(parts: _Parts, dtype: torch.dtype) -> _Parts:
    """Some loaders put half-precision tensors in the buffers' places."""
    return parts if parts[0].dtype == dtype else type(parts)(*[part.to(dtype) for part in parts])
