"""Keep old pickles loadable. Nothing in the package imports this module.

A pickle names each class by its module. Trainers that were pickled under format 2 hold the two helper
callbacks of `hook_order.py`, and look for their classes here.
"""

from .hook_order import _First as _First
from .hook_order import _Last as _Last
