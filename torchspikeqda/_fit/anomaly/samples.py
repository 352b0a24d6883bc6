"""The samples that an anomaly head learns from. All of them are normal, which means free of defects.

A sample is a feature map, which has a vector of features at each of its *positions*, or an embedding, which
counts as one position. A *group* holds samples that belong together, such as the views of one picture.
"""

from typing import NamedTuple

from torch import Tensor

from ..._common.indexing import order_by_class, place_in_class

_LARGEST_GROUP = 4  # A fit takes from one group at most this many times the positions of an average group.


class NormalSamples(NamedTuple):
    """M distinct positions with p features, of N samples in G groups. They are sorted by sample."""

    x: Tensor  # [M, p]
    samples: Tensor  # each position's sample, from 0 to N - 1, [M]
    groups: Tensor  # its group, from 0 to G - 1, [M]
    copies: Tensor  # how often it occurs in its sample, [M]
    keys: Tensor  # a hash of its values, by which the positions are shuffled, [M]
    group_count: int  # G

    def training_order(self) -> Tensor:
        """Indices of the positions, with one from each group, then a second from each, and so on.

        So a fit that takes only the first few still learns from all the groups. A group that is much larger
        than the others is cut short, so that it cannot outvote them.
        """
        by_group = order_by_class(self.groups, self.keys)  # sorted by group, and by key within a group
        place_in_group = place_in_class(self.groups[by_group])  # 0, 1, 2, ... within each group
        most_per_group = _LARGEST_GROUP * len(self.x) // self.group_count
        kept_count = int((place_in_group < most_per_group).sum())
        interleaved = place_in_group.argsort(stable=True)
        return by_group[interleaved[:kept_count]]
