"""Find the copies in a set of pictures. Start at `finding.py`."""
