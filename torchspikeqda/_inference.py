"""Apply a fit to input of any accepted shape, in bounded memory and at full precision."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._common.indexing import in_chunks
from ._common.precision import (
    is_being_captured,
    products_are_rounded,
    split_linear,
    without_autocast,
)
from ._fit.anomaly.model import Model, distances_to
from ._fit.novelty import NoveltyParameters, Ranking, novelty_from
from ._fit.quadratic import Coefficients, Linear, Terms, logits_from, terms_of, unit_length
from ._inputs.task import Task

_SCRATCH_ELEMENTS = 2**22
_SMALLEST_CHUNK = 256
_Parts = TypeVar("_Parts", Coefficients, NoveltyParameters, Ranking, Model)


def logits_of(x: Tensor, fit: Coefficients, task: Task, normalize: bool) -> Tensor:
    """[..., K] for embeddings [..., p], and [N, K, H, W] for maps."""
    fit = _safe_for_backward(_cast(fit, task.dtype), x)
    return _from_terms(x, fit, task, normalize, lambda terms, linear: logits_from(fit, terms, linear))


def distances_of(x: Tensor, model: Model, task: Task, normalize: bool) -> Tensor:
    """[N] for embeddings [N, p], and [N, H, W] for maps."""
    model = _safe_for_backward(_cast(model, task.dtype), x)

    def apply(chunk: Tensor, linear: Linear) -> Tensor:
        return distances_to(model, unit_length(chunk) if normalize else chunk, linear)

    return _in_chunks(x, task, model.prototypes.shape[0], apply)


def novelty_of(
    x: Tensor, fit: Coefficients, parameters: NoveltyParameters, ranking: Ranking, task: Task, normalize: bool
) -> Tensor:
    """[...] for embeddings [..., p], and [N, H, W] for maps."""

    def finish(terms: Terms, _: Linear) -> Tensor:
        return novelty_from(_cast(parameters, task.dtype), _cast(ranking, task.dtype), terms)

    return _from_terms(x.detach(), _cast(fit, task.dtype), task, normalize, finish)


def _from_terms(
    x: Tensor, fit: Coefficients, task: Task, normalize: bool, finish: Callable[[Terms, Linear], Tensor]
) -> Tensor:
    def apply(chunk: Tensor, linear: Linear) -> Tensor:
        return finish(terms_of(fit, chunk, normalize, linear), linear)

    return _in_chunks(x, task, max(fit.projection.shape[0], fit.mixing.shape[0]), apply)


def _in_chunks(x: Tensor, task: Task, products: int, apply: Callable[[Tensor, Linear], Tensor]) -> Tensor:
    """`apply` to embeddings [n, p], for each of which it makes up to `products` numbers at once."""
    embeddings = task.embeddings(x)
    flat = embeddings.reshape(-1, task.features)
    captured = is_being_captured()

    width = max(products, task.features)
    # A chunk's temporaries take about _SCRATCH_ELEMENTS. For a very wide head they may take four times that,
    # since tiny chunks would spend their time rereading the coefficients.
    size = max(_SCRATCH_ELEMENTS // width, min(_SMALLEST_CHUNK, 4 * _SCRATCH_ELEMENTS // width), 1)
    # An exported graph's precision is up to the runtime that runs it.
    is_exported = captured and not torch.compiler.is_dynamo_compiling()
    linear: Linear = split_linear if products_are_rounded() and not is_exported else F.linear

    def compute(chunk: Tensor) -> Tensor:
        return apply(chunk.to(task.dtype), linear)

    with without_autocast(flat.device):
        # A captured graph must not depend on the batch size, so it takes the batch whole.
        if captured or flat.shape[0] <= size:
            result = compute(flat)
        elif flat.requires_grad and torch.is_grad_enabled():
            # Use `split` and `cat`. With slices, each chunk's backward pass would allocate a gradient as
            # large as the whole batch.
            result = torch.cat([compute(chunk) for chunk in flat.split(size)])
        else:
            result = in_chunks(lambda chunk: compute(flat[chunk]), len(flat), size)
    return task.arranged(result.reshape((*embeddings.shape[:-1], *result.shape[1:])), x)


def traced_call(module: nn.Module, x: Any, named: dict[str, Any] | None = None) -> Any:
    """Enter a module in an FX graph as one node, as torch's own layers are entered."""
    path = x.tracer.path_of_module(module)
    if not path:
        raise RuntimeError(
            f"FX traces a {type(module).__name__} only inside a model. Trace nn.Sequential(module) instead."
        )
    return x.tracer.create_proxy("call_module", path, (x,), named or {})


def _safe_for_backward(parts: _Parts, x: Tensor) -> _Parts:
    """A copy if gradients will flow to x, because a refit or DDP may overwrite the buffers before they do."""
    if x.requires_grad and torch.is_grad_enabled() and not is_being_captured():
        return type(parts)(*[part.clone() for part in parts])
    return parts


def _cast(parts: _Parts, dtype: torch.dtype) -> _Parts:
    """Cast to the working dtype, since some loading code replaces buffers with half-precision tensors."""
    return parts if parts[0].dtype == dtype else type(parts)(*[part.to(dtype) for part in parts])
