"""Name the extra that installs an optional package, where that package is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing_extra(extra: str, purpose: str) -> Iterator[None]:
    """Wrap imports of optional packages. `purpose` begins the message, as in "Exporting to ONNX"."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the {extra!r} extra, torchspikeqda[{extra}] ({error}). In a clone, install it "
            f'with: pip install ".[{extra}]"'
        ) from error
