"""Guess which of a head's inputs belong to a batch's labels, for a step that does not call `head.record`."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_CLEAR = 3  # standard errors by which two views of a batch must be more alike than strangers
_PLAUSIBLE = 2
_ENOUGH_SAMPLES = 16
_MOST_SAMPLES = 256
RECORD = "Call head.record(embeddings, labels) in the step, to say what to fit on."


class Views:
    """A call may hold part of the batch, all of it, or several views, one after another or interleaved.

    A view of a sample is more like it than like the others. A small batch shows that only faintly, so the
    evidence adds up over the batches. Whatever is no view, such as unlabeled data, is left out.
    """

    def __init__(self) -> None:
        self.doubt: str | None = None  # about the latest batch of the largest size
        self._largest = 0
        self._evidence: dict[tuple[int, ...], tuple[Tensor, int]] = {}

    def of(self, calls: Sequence[Tensor], samples: int) -> list[Tensor]:
        """Tensors [samples, ...] in the batch's order. If nothing matches, the first call."""
        same_shape = len({call.shape[1:] for call in calls}) == 1 and all(call.ndim > 1 for call in calls)
        whole = [
            call for call in calls if call.ndim > 1 and samples and len(call) and len(call) % samples == 0
        ]
        if len(calls) > 1 and same_shape and not whole and samples and sum(map(len, calls)) % samples == 0:
            whole = [torch.cat(list(calls))]
        if not whole:
            return list(calls[:1])
        whole.sort(key=lambda call: len(call) != samples)
        views: list[Tensor] = []
        for number, call in enumerate(whole):
            if len(call) == samples and not views:
                views = [call]
            elif not views or call.shape[1:] == views[0].shape[1:]:
                views += self._views_in(call, samples, views[:1], number)
        if samples >= self._largest:
            self._largest = samples
            left_out = sum(map(len, whole)) - len(views) * samples
            self.doubt = (
                f"{left_out + len(views) * samples} samples entered the head in a batch of {samples} labels, "
                "and it is a guess which of them the labels belong to"
                if left_out
                else None
            )
        return views

    def _views_in(self, call: Tensor, samples: int, first: list[Tensor], number: int) -> list[Tensor]:
        """The parts of a call that are views of `first`, or else its first part and the views of that."""
        layouts = [call.unflatten(0, (-1, samples)), call.unflatten(0, (samples, -1)).transpose(0, 1)]
        likenesses = [_likeness(first[0], one) if first else _likeness(one[0], one[1:]) for one in layouts]
        scores = torch.stack(likenesses).cpu()
        before, batches = self._evidence.get(key := (number, *scores.shape), (0 * scores, 0))
        total, batches = self._evidence[key] = before + scores, batches + 1
        sure = _CLEAR if first or samples < _ENOUGH_SAMPLES else _PLAUSIBLE
        is_view = total > max(sure * batches**0.5, batches / 2)
        best = int((total * is_view).sum(1).argmax())
        if not first and samples >= _ENOUGH_SAMPLES and not is_view.any():
            raise ValueError(
                f"The lengths differ: {len(call)} embeddings and {samples} labels, and the embeddings do not "
                f"look like views of the batch. {RECORD}"
            )
        chosen = [True] * (not first) + is_view[best].tolist()
        return [view for view, is_chosen in zip(layouts[best], chosen, strict=True) if is_chosen]


def _likeness(first: Tensor, others: Tensor) -> Tensor:
    """[V]: how far the cosines of each of [V, B, ...] with its own samples in [B, ...] exceed the others."""
    x = torch.cat([first[None], others]).detach()[:, :_MOST_SAMPLES].flatten(2).float().nan_to_num(0, 0, 0)
    x, count = F.normalize(x - x.mean((0, 1)), dim=2), x.shape[1]
    cosines = (x[1:] @ x[0].T).float()
    paired = cosines.diagonal(dim1=1, dim2=2)
    strangers = max(count * (count - 1), 1)
    mean = (cosines.sum((1, 2)) - paired.sum(1)) / strangers
    variance = (cosines.square().sum((1, 2)) - paired.square().sum(1)) / strangers - mean.square()
    # A few strangers can agree by chance, so their spread counts as no less than that of random directions.
    return (paired.mean(1) - mean) * (count / variance.clamp(min=1 / x.shape[2])).sqrt() * (count > 1)
