"""What the rules take and give, and the steps that they share."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..folds import HeldOut
from ..form import Members
from ..spectrum import Spectrum, class_spectra
from ..spikes import (
    Spikes,
    largest_ranks,
    noise_at_each_rank,
    significant_ranks,
    spikes_of,
    steadied_noise,
)
from ..training_set import TrainingSet

MOST_SPIKES = 16


class Given(NamedTuple):
    """What the user fixed, for the classes present and in standard coordinates."""

    ranks: Tensor | None  # [K]
    noise: Tensor | None  # [K]

    @property
    def complete(self) -> bool:
        return self.ranks is not None and self.noise is not None


class Distance(NamedTuple):
    """The score bias - (precision |x - mean|^2 + sum_j weight_j (u_j . (x - mean))^2) / 2."""

    rule: str
    bias: Tensor  # [K]
    precision: Tensor  # [K]
    weights: Tensor  # [K, R]


class Solution(NamedTuple):
    families: Sequence[Members]
    names: Sequence[str]  # one for each member of each family
    weights: Tensor  # [M], the multiplier of each member
    shares: Tensor  # [M], each member's part in the result, summing to one
    spikes: Spikes
    held_out: HeldOut | None  # with the weighted sum as its one member


def estimate_spikes(
    data: TrainingSet, given: Given, caps: Sequence[int | None], *, always_test: bool = False
) -> tuple[Spectrum, list[Spikes]]:
    """The classes' spectrum, and their spikes under each cap on the rank; None is no further cap.

    A given rank replaces the significance test, or with `always_test` bounds its result.
    """
    spectrum = class_spectra(data, MOST_SPIKES if given.ranks is None else int(given.ranks.max()))
    if given.noise is None:
        levels, ranks = noise_at_each_rank(spectrum), largest_ranks(spectrum)
    else:
        levels = given.noise[:, None].expand(-1, spectrum.eigenvalues.shape[1] + 1)
        ranks = spectrum.counts.long() - 1
    if given.ranks is not None:
        ranks = ranks.minimum(given.ranks)
    if given.ranks is None or always_test:
        ranks = ranks.minimum(significant_ranks(spectrum, levels))
    spikes = []
    for cap in caps:
        capped = ranks if cap is None else ranks.clamp(max=cap)
        noise = steadied_noise(spectrum, levels, capped) if given.noise is None else given.noise
        spikes.append(spikes_of(spectrum, noise, capped))
    return spectrum, spikes


def distance_members(data: TrainingSet, spectrum: Spectrum, distances: Sequence[Distance]) -> Members:
    """Expand each distance into a quadratic form."""
    _, *terms = zip(*distances, strict=True)
    bias, precision, weights = map(torch.stack, terms)
    means = data.moments.means
    return Members(
        bias=bias - precision * means.square().sum(1) / 2,
        linear=precision[..., None] * means,
        bulk=-precision / 2,
        weights=-weights / 2,
        directions=spectrum.directions,
        offsets=(spectrum.directions @ means[..., None])[..., 0],
    )
