"""From samples to features, to a task's fitted model, and to its files. Start at `model.py`."""
