"""The version of the saved format."""

FORMAT_VERSION = 3  # of heads, statistics and callbacks alike
