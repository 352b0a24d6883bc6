"""Pickles of format 1 name this module."""

from ._fit.moments import Moments as Moments
