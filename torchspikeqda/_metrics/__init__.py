"""The figures of predictions against their labels, and their text. It imports NumPy and no torch."""
