"""Metrics of predictions, which are called figures here, and their text. This uses NumPy and no torch."""
