"""The callbacks and the classifier: when to refit, on what samples, and for which weights."""

from .._state.migration import LIGHTNING_ALIAS, alias

alias(*LIGHTNING_ALIAS)
