"""The normal samples of one fit. A sample is an embedding, which has one position, or a whole map."""

from typing import NamedTuple

from torch import Tensor

from ..._common.indexing import order_by_class, place_in_class

_LARGEST_GROUP = 4  # times the mean size


class NormalSamples(NamedTuple):
    """M distinct positions of N samples in G groups, sorted by sample."""

    x: Tensor  # [M, p]
    samples: Tensor  # each position's sample, from 0 to N - 1, [M]
    groups: Tensor  # its group, from 0 to G - 1, [M]
    copies: Tensor  # how often it occurs in its sample, [M]
    keys: Tensor  # a hash of its values, [M]
    group_count: int

    def training_order(self) -> Tensor:
        """Indices [m] that take turns between the groups, so that any first few are spread over them all.

        A group that is much larger than the others is cut short, so that it cannot outvote them.
        """
        by_group = order_by_class(self.groups, self.keys)
        turns = place_in_class(self.groups[by_group])
        most_turns = _LARGEST_GROUP * len(self.x) // self.group_count
        count = int((turns < most_turns).sum())
        return by_group[turns.argsort(stable=True)[:count]]
