"""Held-out predictions, and the figures that are made from them. Start reading at `running.py`."""
