"""The version of the saved format."""

FORMAT_VERSION = 3  # of heads, statistics and callbacks alike


def require_known_format(version: float, subject: str) -> None:
    """`subject` begins the message, as in "The head's state has". An averaged version may be a little off."""
    if version > FORMAT_VERSION + 0.5:
        raise ValueError(
            f"{subject} the newer format version {version:.0f}; this release reads up to {FORMAT_VERSION}. "
            "Upgrade torchspikeqda."
        )
