"""Pickled Trainers of format 2 name this module."""

from .hook_order import _First as _First
from .hook_order import _Last as _Last
