"""What an anomaly head's fit learned, as plain Python values.

A sample is an embedding or a feature map. The head gives a *distance* from the normal data for each position
of a map, or one for an embedding, and reduces a sample's distances to one *score*.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from ._state.format import from_digits


@dataclass(frozen=True)
class AnomalyReport:
    """A description of a `SpikedAnomalyHead`'s fit. Its figures come from held-out normal samples.

    Attributes:
        samples: The number of distinct embeddings or maps in the fit. If they did not all fit into the
            memory budget, only those that were kept count.
        groups: The number of groups, which are samples that belong together. Each has the same weight in the
            figures.
        rank: The number of spikes, the directions in which normal data varies more than in all others.
        typical_distance: The median distance of a position.
        high_distance: The distance that 1% of the positions exceed.
        score_quantiles: The scores' 101 percentiles, from the lowest score to the highest.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedAnomalyHead
        >>> report = SpikedAnomalyHead(8).fit(torch.randn(6, 8, 5, 5)).report()
        >>> report.groups, report.typical_distance < report.typical_score
        (6, True)
    """

    samples: int
    groups: int
    rank: int
    typical_distance: float
    high_distance: float
    score_quantiles: tuple[float, ...] = field(repr=False)

    @property
    def typical_score(self) -> float:
        """The median score."""
        return self.score_quantiles[50]

    def __str__(self) -> str:
        return (
            f"{self.samples} normal samples in {self.groups} groups, rank {self.rank}\n"
            f"held-out scores: median {self.typical_score:.3g}, from {self.score_quantiles[0]:.3g} to "
            f"{self.score_quantiles[-1]:.3g}\n"
            f"held-out distances: median {self.typical_distance:.3g}, 99% below {self.high_distance:.3g}"
        )


def anomaly_report_from(state: Mapping[str, Tensor]) -> AnomalyReport:
    """Read the report from the buffers of a fitted head, which store each count as digits."""
    sample_digits, group_digits = state["held_out_counts"].tolist()
    typical_distance, high_distance = state["held_out_distances"].tolist()
    return AnomalyReport(
        samples=from_digits(sample_digits),
        groups=from_digits(group_digits),
        rank=int(state["shrinkage"].count_nonzero()),  # This buffer has one value per spike, and then zeros.
        typical_distance=typical_distance,
        high_distance=high_distance,
        score_quantiles=tuple(state["held_out_scores"].tolist()),
    )
