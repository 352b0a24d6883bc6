"""How many directions a head has room for. The constructor's arguments alone decide it."""

from typing import NamedTuple

ROUNDS = 2
_MOST_SPIKES = 16
_FEWEST_SPIKES = 4
# The blend's classes share these many directions, so that many classes do not make a huge head.
_ALL_SPIKES = 100
_ALL_POOLED = 40
_COMPONENTS = 128
SQUARES_A_CLASS = 16
_SQUARES_A_ROUND = 1024


class Room(NamedTuple):
    spikes: int  # sample eigenvectors a class
    pooled: int  # directions a class for the pooled members
    components: int  # d, the dimension of the span in which the shared directions lie
    squares: int  # S, the shared directions


def room_for(features: int, classes: int, rule: str, rank: int | None) -> Room:
    """`rank` is the largest that the user gave."""
    most = min(_MOST_SPIKES, features) if rank is None else rank
    if rule != "blend" or most == 0:
        return Room(most, 0, 0, 0)
    spikes, pooled = (
        min(most, max(total // classes, _FEWEST_SPIKES)) if rank is None else rank
        for total in (_ALL_SPIKES, _ALL_POOLED)
    )
    components, sources = min(features, _COMPONENTS), source_classes(classes)
    # d components have fewer than d^2 independent products.
    each = min(SQUARES_A_CLASS, _SQUARES_A_ROUND // sources, components, components**2 // sources + 1)
    return Room(spikes, pooled, components if each else 0, ROUNDS * sources * each)


def source_classes(classes: int) -> int:
    """The classes that give shared directions. The errors of two mirror each other, so one serves both."""
    return 1 if classes == 2 else classes
