"""The half of each task that needs no torch: its targets, its results, its figures and its reports."""
