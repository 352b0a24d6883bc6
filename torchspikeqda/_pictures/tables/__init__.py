"""Read tables of paths and labels, from CSV files and workbooks as people keep them.

Start at `reading.py` for one class per picture, or at `tag_reading.py` for several tags.
"""
