"""Give warnings at the user's line, and put values into the text of errors and warnings."""

import difflib
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any

_LIBRARIES = {"torchspikeqda", "contextlib", "torch", "sklearn", "joblib", "lightning", "pytorch_lightning"}
# While a `WarningLog` is active in a thread, the attribute `given` is its set of the lines that have warned.
_THREAD = threading.local()
_MAX_DESCRIBED_ITEMS = 8


def warn(message: str) -> None:
    """Warn at the user's line, however many of our own and other libraries' frames lie between."""
    frame = sys._getframe(1)
    given = vars(_THREAD).get("given")
    if given is not None:  # A `WarningLog` is active, so each calling line warns only once.
        source = (frame.f_code.co_filename, frame.f_lineno)
        if source in given:
            return
        given.add(source)
    level = 2  # of this function's caller
    while frame.f_back is not None and _package_of(frame) in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence UserWarnings, for a step that repeats work whose warnings were already given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def say(text: str) -> None:
    """Print a line of progress."""
    print(printable(text), file=sys.stderr, flush=True)


class WarningLog:
    """Remembers the warnings of a task that is repeated, such as a refit in every epoch."""

    def __init__(self) -> None:
        self._given: set[tuple[str, int]] = set()  # the lines of the package that have called `warn`

    @contextmanager
    def once_each(self) -> Iterator[None]:
        """While this is active, `warn` skips any warning that was already given under this log."""
        outer = vars(_THREAD).get("given")
        _THREAD.given = self._given
        try:
            yield
        finally:
            _THREAD.given = outer


def listed(items: Iterable[Any], most: int = 10) -> str:
    """The reprs of the first `most` items with commas between them, and "..." if there are more."""
    return _abridged([repr(item) for item in items], max_items=most)


def _abridged(texts: list[str], max_items: int) -> str:
    if len(texts) > max_items:
        texts = [*texts[:max_items], "..."]
    return ", ".join(texts)


def printable(text: str) -> str:
    """A user's text on one line, with control characters escaped so that a terminal does not act on them."""
    return "".join(_escaped(letter) for letter in text)


def _escaped(letter: str) -> str:
    # The categories are control characters, surrogates, and the separators of lines and of paragraphs.
    if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp"):
        return ascii(letter)[1:-1]  # without the quotes
    return letter


def nearest(name: str, known: Iterable[str]) -> str:
    """The known names that are most like a wrong one, as text."""
    by_lowercase = {one.lower(): one for one in known}
    close = difflib.get_close_matches(name.lower(), by_lowercase, cutoff=0)
    return listed(by_lowercase[one] for one in close)


def described(value: Any, depth: int = 2) -> str:
    """The structure of a batch or an output, such as "dict(x=float32[8, 3], y=list(str, str))"."""
    kind = type(value).__name__
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if not depth or not isinstance(value, Mapping | tuple | list):
        return kind
    if isinstance(value, Mapping):
        named_items = list(value.items())
    else:  # One item more than is shown tells whether there are more.
        named_items = [(None, item) for item in value[: _MAX_DESCRIBED_ITEMS + 1]]
    parts = []
    for name, item in named_items:
        description = described(item, depth - 1)
        parts.append(description if name is None else f"{name}={description}")
    return f"{kind}({_abridged(parts, _MAX_DESCRIBED_ITEMS)})"


class TooFewClassesError(ValueError):
    """The samples collected so far are too few for a fit, most often because they lack a second class."""
