"""The label that marks a sample or a pixel as left out. It is here so that using it needs no torch."""

IGNORED_LABEL = -100  # as in the default `ignore_index` of torch's cross-entropy
