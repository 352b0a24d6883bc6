"""The latest fits of a callback, each under the checksum of the weights that it belongs to."""

from typing import NamedTuple

from .._state.format import State

_KEPT_FITS = 2  # for the weights in training, and for their average


class CachedFit(NamedTuple):
    state: State
    metrics: dict[str, float]


class FitCache:
    def __init__(self) -> None:
        self._fits: dict[int, CachedFit] = {}

    def __bool__(self) -> bool:
        return bool(self._fits)

    def get(self, key: int) -> CachedFit | None:
        """The fit of these weights, which then counts as the latest."""
        if fit := self._fits.get(key):
            self.put(key, fit)
        return fit

    def put(self, key: int, fit: CachedFit) -> None:
        others = [entry for entry in self._fits.items() if entry[0] != key]
        self._fits = dict([*others, (key, fit)][-_KEPT_FITS:])
