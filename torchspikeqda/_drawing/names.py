"""Draw a user's names as plain text, at a length that fits and in a font that has their characters."""

from collections.abc import Iterable
from typing import Any

from .._common.fonts import families_for
from .._common.messages import printable

_LONGEST_NAME = 24


def shortened(names: Iterable[str]) -> list[str]:
    """Escape the names' control characters, and cut off those names that are too long."""
    texts = [printable(name) for name in names]
    return [text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}..." for text in texts]


def as_text(names: Iterable[str]) -> dict[str, Any]:
    """Return matplotlib's arguments for these names: fonts that have them, and no math between $ signs."""
    return {"family": families_for(names), "parse_math": False}
