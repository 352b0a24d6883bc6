"""The Gaussian likelihood with the variances that new rows have along the sample eigenvectors."""

from collections.abc import Sequence

import torch

from .._folds import score_held_out
from .._form import Members
from .._spectrum import Spectrum
from .._spikes import Spikes
from .._training_set import TrainingSet
from .._weights import temperature
from .base import Given, Solution, distance_members, estimate_spikes


def plugin_members(data: TrainingSet, spectrum: Spectrum, candidates: Sequence[Spikes]) -> Members:
    """One log-likelihood for each set of spikes, up to a constant."""
    noise = torch.stack([spikes.noise for spikes in candidates])
    excess = torch.stack([spikes.excess for spikes in candidates])
    # Measuring the noise against its mean drops a large term that all classes share.
    log_determinant = data.features * (noise / noise.mean(1, True)).log() + excess.log1p().sum(2)
    weights = -excess / (1 + excess) / noise[..., None]
    return distance_members(data.moments.means, spectrum.directions, -log_determinant / 2, 1 / noise, weights)


def fit_plugin(data: TrainingSet, given: Given) -> Solution:
    """The likelihood, tempered on held-out rows unless the whole model was given."""
    held_out = score_held_out(
        data, lambda part: [plugin_members(part, *estimate_spikes(part, given, [None]))]
    )
    one = data.rows.new_ones(1)
    weight = one if held_out is None or given.complete else temperature(held_out)
    spectrum, spikes = estimate_spikes(data, given, [None])
    members = plugin_members(data, spectrum, spikes)
    return Solution([members], ["plug-in"], weight, one, spikes[0], held_out and held_out.summed(weight))
