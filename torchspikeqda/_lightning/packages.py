"""Lightning's classes, from whichever of its two packages are installed.

Lightning is published both as `lightning.pytorch` and as `pytorch_lightning`, with distinct copies of every
class. This module provides:

- `Callback`, a base class that the Trainers of both packages accept.
- `MODULE_CLASSES`, each installed package's `LightningModule` under the package's name. That of
  `lightning.pytorch` comes first.
- `LightningModule` and `Trainer`, for annotations only.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any


def _import_packages() -> dict[str, ModuleType]:
    """Import the packages that are installed, and raise ImportError if there is none."""
    packages = {}
    cause = None
    for name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            packages[name] = importlib.import_module(name)
        except Exception as error:  # An unrelated package is also called lightning, and may fail in any way.
            is_merely_absent = isinstance(error, ModuleNotFoundError) and error.name == name
            if not is_merely_absent:
                cause = error
    if not packages:
        raise ImportError(
            "The callbacks need Lightning. Install it with: pip install lightning (or pytorch-lightning)"
        ) from cause
    return packages


if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer

    MODULE_CLASSES: dict[str, type]
else:
    _packages = _import_packages()
    MODULE_CLASSES = {name: package.LightningModule for name, package in _packages.items()}
    LightningModule = Trainer = Any

    class Callback(*(package.Callback for package in _packages.values())):
        """Each package's Trainer wants its own Callback class, so this one inherits from both."""


__all__ = ["MODULE_CLASSES", "Callback", "LightningModule", "Trainer"]
