"""Helpers for errors and warnings."""

import difflib
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_LIBRARIES = {"torchspikeqda", "contextlib", "torch", "sklearn", "joblib", "lightning", "pytorch_lightning"}
_THREAD = threading.local()


def warn(message: str) -> None:
    """Warn at the user's line, however many of our own and other libraries' frames lie between."""
    frame = sys._getframe(1)
    given = vars(_THREAD).get("given")
    if given is not None:
        source = (frame.f_code.co_filename, frame.f_lineno)
        if source in given:
            return
        given.add(source)
    level = 2
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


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
    texts = [repr(item) for item in items]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))


def printable(text: str) -> str:
    """A user's text on one line, with control characters escaped so that a terminal does not act on them."""
    is_control = [unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in text]
    return "".join(
        ascii(letter)[1:-1] if escape else letter for letter, escape in zip(text, is_control, strict=True)
    )


def nearest(name: str, known: Iterable[str]) -> str:
    """The known names that are most like a wrong one, as text."""
    by_lowercase = {one.lower(): one for one in known}
    close = difflib.get_close_matches(name.lower(), by_lowercase, cutoff=0)
    return listed(map(by_lowercase.get, close))


def described(value: Any, depth: int = 2) -> str:
    """The structure of a batch or an output."""
    kind = type(value).__name__
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if not depth or not isinstance(value, Mapping | tuple | list):
        return kind
    named = value.items() if isinstance(value, Mapping) else [(None, item) for item in value[:9]]
    parts = [("" if name is None else f"{name}=") + described(item, depth - 1) for name, item in named]
    return f"{kind}({', '.join(parts[:8] + ['...'] * (len(parts) > 8))})"


class TooFewClassesError(ValueError):
    """The statistics do not yet hold two classes."""
