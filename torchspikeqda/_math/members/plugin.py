"""The Gaussian likelihood with the variances that new rows have along the sample eigenvectors."""

from ..spikes import Spikes
from .distance import Distance


def plugin_distance(spikes: Spikes, features: int) -> Distance:
    """The log-likelihood of each class, up to a constant."""
    noise, excess = spikes.noise, spikes.excess
    # Measuring the noise against its mean drops a large term that all classes share.
    log_determinant = features * (noise / noise.mean()).log() + excess.log1p().sum(1)
    return Distance("plug-in", -log_determinant / 2, 1 / noise, -excess / (1 + excess) / noise[:, None])
