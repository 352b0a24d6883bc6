"""Pickles of format 1 name this module."""

from ._data.statistics import ClassStatistics as ClassStatistics
