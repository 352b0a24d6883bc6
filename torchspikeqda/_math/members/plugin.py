"""The Gaussian likelihood with the variances that new rows have along the sample eigenvectors."""

from ..spikes import Spikes
from .distance import Distance


def plugin_distance(spikes: Spikes, features: int) -> Distance:
    """The log-likelihood of each class, up to a constant. The spikes may have leading axes."""
    noise, excess = spikes.noise, spikes.excess
    # Measuring the noise against its mean drops a large term that all classes share.
    log_determinant = features * (noise / noise.mean(-1, keepdim=True)).log() + excess.log1p().sum(-1)
    return Distance(
        "plug-in", -0.5 * log_determinant, noise.reciprocal(), -excess / (1 + excess) / noise[..., None]
    )
