"""A head's saved state: its format, its buffers, its migration from earlier releases, and files.

Start at `format.py`, which lists the tensors.
"""
