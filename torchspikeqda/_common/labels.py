"""The label that marks a sample or a pixel as left out, for the code with torch and the code without."""

IGNORED_LABEL = -100  # as in the default `ignore_index` of torch's cross-entropy
