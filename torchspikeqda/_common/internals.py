"""The one way for the package to reach behind a public object, so that the public classes gain no name."""

from typing import Protocol, TypeVar

_Internals = TypeVar("_Internals", covariant=True)


class _Public(Protocol[_Internals]):
    @property
    def _internals(self) -> _Internals: ...


def internals(public: _Public[_Internals]) -> _Internals:
    """The objects that own the state of a head, of statistics or of a callback."""
    return public._internals
