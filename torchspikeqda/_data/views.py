"""Match what a model made of one batch to the batch's labels, where it made several views of each sample."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

# How many standard errors more alike than strangers two views of a batch must be.
_CLEAR = 3
_PLAUSIBLE = 2
_ENOUGH_SAMPLES = 16
_MOST_SAMPLES = 256


def views_of(calls: Sequence[Tensor], samples: int) -> list[Tensor]:
    """Tensors [samples, ...] in the batch's order, from the head's inputs during one batch.

    A call may hold part of the batch, all of it, or several views, joined one after another or
    interleaved. The rows show which: a view of a sample is more like it than like the others. Rows that
    are no views, such as unlabelled data, are left out. If nothing matches, the first call is returned.
    """
    same_shape = len({call.shape[1:] for call in calls}) == 1 and all(call.ndim > 1 for call in calls)
    whole = [call for call in calls if call.ndim > 1 and samples and len(call) and len(call) % samples == 0]
    if len(calls) > 1 and same_shape and not whole and samples and sum(map(len, calls)) % samples == 0:
        whole = [torch.cat(list(calls))]
    if not whole:
        return list(calls[:1])
    whole.sort(key=lambda call: len(call) != samples)
    views = [whole[0]] if len(whole[0]) == samples else _split(whole[0], samples)
    for call in whole[1:]:
        if call.shape[1:] == views[0].shape[1:]:
            options = [(_likeness(views[0], layout), layout) for layout in _layouts(call, samples)]
            scores, layout = max(options, key=lambda option: max(option[0]))
            views += [view for view, score in zip(layout, scores, strict=True) if score > _CLEAR]
    return views


def _split(call: Tensor, samples: int) -> list[Tensor]:
    options = [(_likeness(layout[0], layout[1:]), layout) for layout in _layouts(call, samples)]
    scores, layout = max(options, key=lambda option: sum(option[0]))
    if samples < _ENOUGH_SAMPLES:  # Too few to doubt any.
        return list(layout)
    if max(scores) < _PLAUSIBLE:
        raise ValueError(
            f"The lengths differ: {len(call)} rows of embeddings and {samples} labels, and the rows do not "
            "look like views of the batch. Give each row a label with unpack_batch=, or call the head on the "
            "labelled rows alone. In Lightning, RefitHead(dataloader=...) makes a pass of its own."
        )
    return [layout[0], *(view for view, score in zip(layout[1:], scores, strict=True) if score >= _PLAUSIBLE)]


def _layouts(call: Tensor, samples: int) -> list[Tensor]:
    """The call as [views, samples, ...], if the views come one after another and if they are interleaved."""
    layouts = [call.unflatten(0, (-1, samples)), call.unflatten(0, (samples, -1)).transpose(0, 1)]
    return layouts[: 1 if len(call) == samples else 2]


def _likeness(first: Tensor, others: Tensor) -> list[float]:
    """How far the cosines of each of [V, B, ...] with its own samples in [B, ...] exceed the others."""
    rows = torch.cat([first[None], others]).detach()[:, :_MOST_SAMPLES].flatten(2).float().nan_to_num(0, 0, 0)
    rows, count = F.normalize(rows - rows.mean((0, 1)), dim=2), rows.shape[1]
    cosines = rows[1:] @ rows[0].T
    paired, strangers = cosines.diagonal(dim1=1, dim2=2), max(count * (count - 1), 1)
    mean = (cosines.sum((1, 2)) - paired.sum(1)) / strangers
    variance = (cosines.square().sum((1, 2)) - paired.square().sum(1)) / strangers - mean.square()
    # A few strangers can agree by chance, so their spread counts as no less than that of random directions.
    return ((paired.mean(1) - mean) * (count / variance.clamp(min=1 / rows.shape[2])).sqrt()).tolist()
