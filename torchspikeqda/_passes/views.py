"""Guess which of a head's inputs belong to a batch's labels, for a step that does not call `head.record`.

A training step may call the head several times, and a call may hold more samples than the batch has labels.
The others may be augmented views of the same samples, which share their labels, or unrelated samples, such as
unlabeled data. They are told apart by content: a view of a sample is more similar to that sample than to the
batch's other samples.

1. Keep the calls whose length is a multiple of the batch's.
2. Take one batch of embeddings as the reference. It is trusted to belong to the labels.
3. Cut each call into parts of the batch's length, in two ways: as if concatenated, and as if interleaved.
4. Score each part's similarity to the reference. In a small batch the difference is weak, so the scores are
   summed over the batches.
5. Keep the parts with a significant score, from the way of cutting that gives the higher scores.

Axes: B samples in the batch, and V parts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

RECORD = "Call head.record(embeddings, labels) in the step, to say what to fit on."

_CLEAR_Z_SCORE = 3  # standard errors by which a sample must be closer to its view than to other samples
_PLAUSIBLE_Z_SCORE = 2  # a lower threshold, for a call whose length only views can explain
_LEAST_MEAN_Z_SCORE = 0.5  # per batch. Otherwise a slight similarity would pass after enough batches.
_ENOUGH_SAMPLES = 16  # A smaller batch cannot show that a call holds no views.
_MOST_COMPARED_SAMPLES = 256


class _SummedScores(NamedTuple):
    """The z-scores of one call's parts, summed over the batches so far."""

    total: Tensor  # a row for each way of cutting the call, and a column for each compared part
    batches: int

    def are_significant(self, z_score: float) -> Tensor:
        """A mask in the shape of `total`. A sum of n z-scores has a standard error of sqrt(n)."""
        threshold = max(z_score * self.batches**0.5, _LEAST_MEAN_Z_SCORE * self.batches)
        return self.total > threshold


class Views:
    """Finds the views of a batch's samples among the head's calls, for the batches of one pass."""

    def __init__(self) -> None:
        # If the latest batch of the largest size had inputs that were left out, a sentence that says so.
        self.doubt: str | None = None
        # A pickled LightningModule can hold these attributes, so they keep their names and plain types.
        self._largest = 0  # the size of the largest batch so far
        # The fields of `_SummedScores`, by the call's number and the shape of its scores.
        self._evidence: dict[tuple[int, ...], tuple[Tensor, int]] = {}

    def of(self, calls: Sequence[Tensor], samples: int) -> list[Tensor]:
        """The views [B, ...] of a batch of B `samples`, each in the order of its labels.

        `calls` are the head's inputs during the step. Each may hold part of the batch, all of it, or several
        views. If none matches the batch's length, the result is the first call as it is.
        """
        candidates = _calls_of_whole_batches(calls, samples)
        if not candidates:
            return [calls[0]]

        views: list[Tensor] = []  # The first one is the reference.
        for number, call in enumerate(candidates):
            if not views and len(call) == samples:
                views = [call]
            elif not views:
                views = self._views_in(call, number, samples, reference=None)
            elif call.shape[1:] == views[0].shape[1:]:
                views += self._views_in(call, number, samples, reference=views[0])

        if samples >= self._largest:  # A short last batch shows less, so it must not change the verdict.
            self._largest = samples
            self.doubt = _doubt_about(candidates, views, samples)
        return views

    def _views_in(self, call: Tensor, number: int, samples: int, reference: Tensor | None) -> list[Tensor]:
        """The parts [B, ...] of a call [V B, ...] that are views of the reference [B, ...].

        Without a reference, the call's own first part serves as one, and comes first in the result. `number`
        tells this call from the step's others.
        """
        layouts = _layouts_of(call, samples)
        scores = torch.stack([_similarity_scores(parts, reference) for parts in layouts])
        summed = self._add_to_earlier_batches(scores, number)

        # Without a reference, no call had the batch's length. Only views can explain this longer one.
        must_hold_views = reference is None and samples >= _ENOUGH_SAMPLES
        is_view = summed.are_significant(_PLAUSIBLE_Z_SCORE if must_hold_views else _CLEAR_Z_SCORE)
        if must_hold_views and not is_view.any():
            raise ValueError(
                f"The lengths differ: {len(call)} embeddings and {samples} labels, and the embeddings do not "
                f"look like views of the batch. {RECORD}"
            )

        # `is_view` has a row for each way of cutting. Take the way whose significant scores sum highest.
        score_of_layouts = (summed.total * is_view).sum(1)
        best = int(score_of_layouts.argmax())
        is_kept = is_view[best].tolist()
        if reference is None:
            is_kept = [True, *is_kept]
        return [part for part, keep in zip(layouts[best], is_kept, strict=True) if keep]

    def _add_to_earlier_batches(self, scores: Tensor, number: int) -> _SummedScores:
        """Add this batch's scores of a call to those of the same call in the earlier batches."""
        key = (number, *scores.shape)
        earlier_total, earlier_batches = self._evidence.get(key, (0, 0))
        summed = _SummedScores(total=scores + earlier_total, batches=earlier_batches + 1)
        self._evidence[key] = (summed.total, summed.batches)
        return summed


def _calls_of_whole_batches(calls: Sequence[Tensor], samples: int) -> list[Tensor]:
    """The calls whose length is a multiple of B `samples`, with those of exactly that length first.

    If there is none, the step may have passed the batch in pieces. The result is then all the calls joined,
    provided that their total length is a multiple of B.
    """
    if not samples:
        return []
    batched = [call for call in calls if call.ndim > 1 and len(call) > 0]
    exact = [call for call in batched if len(call) == samples]
    longer = [call for call in batched if len(call) > samples and len(call) % samples == 0]
    if exact or longer:
        return exact + longer

    have_one_shape = len({call.shape[1:] for call in batched}) == 1
    total_length = sum(len(call) for call in batched)
    if have_one_shape and total_length % samples == 0:
        return [torch.cat(batched)]
    return []


def _layouts_of(call: Tensor, samples: int) -> list[Tensor]:
    """The two ways to cut a call [V B, ...] into parts [V, B, ...]."""
    concatenated = call.unflatten(0, (-1, samples))  # a b c a b c
    interleaved = call.unflatten(0, (samples, -1)).transpose(0, 1)  # a a b b c c
    return [concatenated, interleaved]


def _similarity_scores(parts: Tensor, reference: Tensor | None) -> Tensor:
    """A z-score [V] for each of parts [V, B, ...], which is high if the part is a view of the reference.

    It measures how much more similar a sample is to the reference's sample in the same place than to the
    reference's other samples. Without a reference, the first part is one, and the others get scores [V - 1].
    """
    batches = list(parts) if reference is None else [reference, *parts]
    directions = _centered_directions(torch.stack(batches))
    _, samples, width = directions.shape
    cosines = (directions[1:] @ directions[0].T).float().cpu()  # [V, B, B]

    is_same_place = torch.eye(samples, dtype=torch.bool, device="cpu")
    paired_mean = cosines[:, is_same_place].mean(1)
    unrelated = cosines[:, ~is_same_place]
    unrelated_mean = unrelated.mean(1)
    variance = unrelated.square().mean(1) - unrelated_mean.square()
    # A few unrelated pairs can have almost equal cosines by chance. So their variance is at least that of
    # random directions.
    variance = variance.clamp(min=1 / width)

    # The paired mean is over `samples` cosines, so its standard error is sqrt(variance / samples).
    scores = (paired_mean - unrelated_mean) * (samples / variance).sqrt()
    return scores.nan_to_num(0)  # A batch of one sample has no unrelated pairs.


def _centered_directions(batches: Tensor) -> Tensor:
    """The first n samples of batches [V, B, ...] as unit vectors [V, n, width] from their common mean."""
    x = batches[:, :_MOST_COMPARED_SAMPLES].flatten(2).float()
    x = x.nan_to_num(nan=0, posinf=0, neginf=0)
    return F.normalize(x - x.mean((0, 1)), dim=2)


def _doubt_about(calls: Sequence[Tensor], views: Sequence[Tensor], samples: int) -> str | None:
    """A sentence for a warning, if the calls hold more samples than the views that were found in them."""
    entered = sum(len(call) for call in calls)
    if entered <= len(views) * samples:
        return None
    return (
        f"{entered} samples entered the head in a batch of {samples} labels, and it is a guess which of them "
        "the labels belong to"
    )
