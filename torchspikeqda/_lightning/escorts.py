"""Keep old pickles loadable. Nothing in the package imports this module.

A pickle names each class by its module. A Trainer that an earlier release pickled may hold the two helper
callbacks that are defined in `hook_order.py`, and looks for their classes under this module's name.
"""

from .hook_order import _First as _First
from .hook_order import _Last as _Last
