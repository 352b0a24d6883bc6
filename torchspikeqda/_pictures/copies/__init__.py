"""Find the copies in a set of pictures, which would flatter the held-out figures.

`grouping.py` is the way in. It asks `finding.py` which pictures are copies, and that asks `near.py` for the
ones that are not identical.
"""
