"""Apply a fit to input of any accepted shape, in bounded memory and at full precision.

The formulas in `_fit/` take a matrix of embeddings [n, p]. `logits_of`, `distances_of` and `novelty_of` each
hand one formula to `_apply_in_chunks`. That flattens the input to such a matrix, works through it a chunk at
a time, and gives the result the input's shape. It also chooses the `linear` function for the formula's matrix
products: `F.linear`, or a more exact one where TF32 would round them.

The head's `Task` says whether the input is embeddings or feature maps, and gives the working dtype. All of
this runs inside `forward`, so it must also work while a compiler or an exporter *captures* it as a graph.

`Coefficients` holds the tensors of a classifier's logits, and `Model` those of an anomaly head's distances.
A classifier's novelty score, which says how unlike every class a sample is, also needs `NoveltyParameters`
and a `Ranking`. `terms_of` computes the products that the logits and that score share.

Axes: N samples, p features, K classes, and H by W positions of a map.
"""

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
from ._fit.quadratic import Coefficients, Linear, logits_from, terms_of, unit_length
from ._inputs.task import Task

_SCRATCH_ELEMENTS = 2**22  # about the size of a chunk's largest temporary tensor
_MIN_CHUNK = 256  # samples
_Tensors = TypeVar("_Tensors", Coefficients, NoveltyParameters, Ranking, Model)  # named tuples of tensors


def logits_of(x: Tensor, fit: Coefficients, task: Task, normalize: bool) -> Tensor:
    """The logits: [..., K] for embeddings [..., p], and [N, K, H, W] for maps."""
    fit = _safe_for_backward(_cast(fit, task.dtype), x)

    def formula(chunk: Tensor, linear: Linear) -> Tensor:
        return logits_from(fit, terms_of(fit, chunk, normalize, linear), linear)

    return _apply_in_chunks(formula, x, task, product_width=_product_width(fit))


def distances_of(x: Tensor, model: Model, task: Task, normalize: bool) -> Tensor:
    """An anomaly head's distances: [N] for embeddings [N, p], and [N, H, W] for maps."""
    model = _safe_for_backward(_cast(model, task.dtype), x)

    def formula(chunk: Tensor, linear: Linear) -> Tensor:
        return distances_to(model, unit_length(chunk) if normalize else chunk, linear)

    return _apply_in_chunks(formula, x, task, product_width=model.prototypes.shape[0])


def novelty_of(
    x: Tensor, fit: Coefficients, parameters: NoveltyParameters, ranking: Ranking, task: Task, normalize: bool
) -> Tensor:
    """A classifier's novelty scores: [...] for embeddings [..., p], and [N, H, W] for maps."""
    x = x.detach()
    fit = _cast(fit, task.dtype)

    def formula(chunk: Tensor, linear: Linear) -> Tensor:
        terms = terms_of(fit, chunk, normalize, linear)
        return novelty_from(_cast(parameters, task.dtype), _cast(ranking, task.dtype), terms)

    return _apply_in_chunks(formula, x, task, product_width=_product_width(fit))


def _cast(tensors: _Tensors, dtype: torch.dtype) -> _Tensors:
    """Cast to the working dtype, since some loading code replaces buffers with half-precision tensors."""
    if tensors[0].dtype == dtype:
        return tensors
    return type(tensors)(*[tensor.to(dtype) for tensor in tensors])


def _safe_for_backward(tensors: _Tensors, x: Tensor) -> _Tensors:
    """Copy the tensors if x needs a gradient, as a refit or DDP may overwrite them before `backward`."""
    if x.requires_grad and torch.is_grad_enabled() and not is_being_captured():
        return type(tensors)(*[tensor.clone() for tensor in tensors])
    return tensors


def _product_width(fit: Coefficients) -> int:
    """The most numbers that one of a classifier's matrix products gives for each embedding."""
    return max(fit.projection.shape[0], fit.mixing.shape[0])


def _apply_in_chunks(
    formula: Callable[[Tensor, Linear], Tensor], x: Tensor, task: Task, product_width: int
) -> Tensor:
    """Apply `formula` to every embedding in x. Its widest product gives `product_width` numbers for each."""
    embeddings = task.embeddings(x)  # [..., p]
    flat = embeddings.reshape(-1, task.features)
    size = _chunk_size(width=max(product_width, task.features))

    is_captured = is_being_captured()
    # An exported graph's precision is up to the runtime that runs it.
    is_exported = is_captured and not torch.compiler.is_dynamo_compiling()
    linear: Linear = split_linear if products_are_rounded() and not is_exported else F.linear

    def compute(chunk: Tensor) -> Tensor:
        return formula(chunk.to(task.dtype), linear)

    with without_autocast(flat.device):
        # A captured graph must not depend on the batch size, so it takes the batch whole.
        if is_captured or flat.shape[0] <= size:
            result = compute(flat)
        elif flat.requires_grad and torch.is_grad_enabled():
            # Use `split` and `cat`. With slices, each chunk's backward pass would allocate a gradient as
            # large as the whole batch.
            result = torch.cat([compute(chunk) for chunk in flat.split(size)])
        else:
            result = in_chunks(lambda chunk: compute(flat[chunk]), len(flat), size)
    unflattened = result.reshape((*embeddings.shape[:-1], *result.shape[1:]))
    return task.arranged(unflattened, x)  # For maps, this moves the class axis before the positions.


def _chunk_size(width: int) -> int:
    """How many samples to take at a time, if the widest temporary has `width` numbers for each."""
    usual_size = _SCRATCH_ELEMENTS // width
    # For a very wide head, tiny chunks would spend their time rereading the coefficients. So the temporaries
    # may take up to four times as much, to reach _MIN_CHUNK samples.
    stretched_size = min(_MIN_CHUNK, 4 * _SCRATCH_ELEMENTS // width)
    return max(usual_size, stretched_size, 1)


def traced_call(module: nn.Module, x: Any, named: dict[str, Any] | None = None) -> Any:
    """Record a module's call on the proxy `x` as one node of an FX graph, as torch's own layers are."""
    path = x.tracer.path_of_module(module)
    if not path:
        raise RuntimeError(
            f"FX traces a {type(module).__name__} only inside a model. Trace nn.Sequential(module) instead."
        )
    return x.tracer.create_proxy("call_module", path, (x,), named or {})
