"""Guess which of a head's inputs belong to a batch's labels, for a step that does not call `head.record`."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_CLEAR = 3  # standard errors by which a sample must be closer to its view than to other samples
_PLAUSIBLE = 2  # the same threshold, where the call's length leaves no other explanation than views
_ENOUGH_SAMPLES = 16
_MOST_SAMPLES = 256
RECORD = "Call head.record(embeddings, labels) in the step, to say what to fit on."


class Views:
    """Finds the views of a batch's samples among the head's calls.

    A call may hold part of the batch, all of it, or several views, concatenated or interleaved. A view of a
    sample is more similar to that sample than to the others. In a small batch the difference is weak, so it
    is summed over the batches. Inputs that are not views, such as unlabeled data, are left out.
    """

    def __init__(self) -> None:
        self.doubt: str | None = None  # about the latest batch of the largest size
        self._largest = 0
        self._evidence: dict[tuple[int, ...], tuple[Any, int]] = {}

    def of(self, calls: Sequence[Tensor], samples: int) -> list[Tensor]:
        """Tensors [samples, ...] in the batch's order. If nothing matches, the first call."""
        whole = _whole_batches(calls, samples)
        if not whole:
            return [calls[0]]
        whole.sort(key=lambda call: len(call) != samples)
        views: list[Tensor] = []
        for number, call in enumerate(whole):
            if len(call) == samples and not views:
                views = [call]
            elif not views or call.shape[1:] == views[0].shape[1:]:
                views += self._views_in(call, samples, views[:1], number)
        if samples >= self._largest:
            self._largest = samples
            self.doubt = None
            entered = sum(map(len, whole))
            if entered > len(views) * samples:
                self.doubt = (
                    f"{entered} samples entered the head in a batch of {samples} labels, and it is a guess "
                    "which of them the labels belong to"
                )
        return views

    def _views_in(self, call: Tensor, samples: int, first: list[Tensor], number: int) -> list[Tensor]:
        """The parts of a call that are views of `first`, or else its first part and the views of that."""
        one_after_another = call.unflatten(0, (-1, samples))
        interleaved = call.unflatten(0, (samples, -1)).transpose(0, 1)
        layouts = [one_after_another, interleaved]
        scores = torch.stack([_likeness(torch.stack([*first, *layout])) for layout in layouts])
        key = (number, *scores.shape)
        total, batches = self._evidence.get(key, (0, 0))
        total += scores
        batches += 1
        self._evidence[key] = total, batches
        must_hold_views = not first and samples >= _ENOUGH_SAMPLES
        sure = _PLAUSIBLE if must_hold_views else _CLEAR
        is_view = total > max(sure * batches**0.5, batches / 2)
        if must_hold_views and not is_view.any():
            raise ValueError(
                f"The lengths differ: {len(call)} embeddings and {samples} labels, and the embeddings do not "
                f"look like views of the batch. {RECORD}"
            )
        best = int((total * is_view).sum(1).argmax())
        chosen = is_view[best].tolist()
        return list(itertools.compress(layouts[best], chosen if first else [True, *chosen]))


def _likeness(views: Tensor) -> Tensor:
    """A z-score [V - 1] for each of views [V, B, ...] after the first.

    It measures how much more similar a sample is to itself in the first view than to the other samples.
    """
    x = views[:, :_MOST_SAMPLES].flatten(2).float().nan_to_num(0, 0, 0)
    x = F.normalize(x - x.mean((0, 1)), dim=2)
    _, count, width = x.shape
    cosines = (x[1:] @ x[0].T).float().cpu()
    is_paired = torch.eye(count, dtype=torch.bool, device="cpu")
    unrelated = cosines[:, ~is_paired]
    mean = unrelated.mean(1)
    # A few unrelated pairs can have almost equal cosines by chance. So their variance is at least that of
    # random directions.
    variance = (unrelated.square().mean(1) - mean.square()).clamp(min=1 / width)
    scores = (cosines[:, is_paired].mean(1) - mean) * (count / variance).sqrt()
    return scores.nan_to_num(0)  # A batch of one sample has no unrelated pairs.


def _whole_batches(calls: Sequence[Tensor], samples: int) -> list[Tensor]:
    """The calls that hold a multiple of the batch, or else all the calls joined, if that does."""
    batched = [call for call in calls if call.ndim > 1 and len(call) and samples]
    whole = [call for call in batched if len(call) % samples == 0]
    can_join = len({call.shape[1:] for call in batched}) == 1
    if not whole and can_join and sum(map(len, batched)) % samples == 0:
        return [torch.cat(batched)]
    return whole
