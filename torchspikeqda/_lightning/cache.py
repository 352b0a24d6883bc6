"""A small cache of a callback's latest fits of its head.

A fit is valid only for the backbone weights whose embeddings it was made on. Callbacks such as weight
averaging swap two sets of weights back and forth, and the cache saves a refit at each swap. Its keys are the
checksums of the weights.
"""

from typing import NamedTuple

from .._state.format import State

_KEPT_FITS = 2  # for the weights in training, and for their average


class CachedFit(NamedTuple):
    state: State  # a copy of the head's buffers
    metrics: dict[str, float]  # what the callback logs for this fit


class FitCache:
    """Keeps the most recently used fits, and drops the others."""

    def __init__(self) -> None:
        self._fits: dict[int, CachedFit] = {}  # from the least to the most recently used

    @property
    def is_empty(self) -> bool:
        return not self._fits

    def get(self, key: int) -> CachedFit | None:
        """Return the fit under this key, if there is one, and mark it as the most recently used."""
        fit = self._fits.get(key)
        if fit is not None:
            self.put(key, fit)
        return fit

    def put(self, key: int, fit: CachedFit) -> None:
        self._fits.pop(key, None)  # Assigning to an existing key would not move it to the end.
        self._fits[key] = fit
        if len(self._fits) > _KEPT_FITS:
            least_recently_used = next(iter(self._fits))
            del self._fits[least_recently_used]
