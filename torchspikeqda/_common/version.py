"""The version of the saved format.

A head stores it in a floating-point buffer, which averaging may leave a little off. So the comparisons here
allow for half a version.
"""

FORMAT_VERSION = 3  # of heads, statistics and callbacks alike


def is_older_format(version: float, *, than: int) -> bool:
    return version < than - 0.5


def require_known_format(version: float, subject: str) -> None:
    """Raise ValueError for a newer format. `subject` begins the message, as in "The head's state has"."""
    if version > FORMAT_VERSION + 0.5:
        raise ValueError(
            f"{subject} the newer format version {version:.0f}; this release reads up to {FORMAT_VERSION}. "
            "Upgrade torchspikeqda."
        )
