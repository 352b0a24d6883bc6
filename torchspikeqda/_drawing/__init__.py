"""Charts of the figures in `_metrics`. It imports matplotlib, but neither pyplot nor torch."""
