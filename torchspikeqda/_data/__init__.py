"""The samples that are collected for a fit: their bounded store, their saved form, and merging them.

Start at `statistics.py`, which has the public class `ClassStatistics`.
"""
