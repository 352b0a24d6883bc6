"""Tables of paths and labels, as people keep them. Start at `reading.py`."""
