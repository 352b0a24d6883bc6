"""Base classes from whichever Lightning packages are installed."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer

    MODULE_CLASSES: dict[str, type]
else:
    _packages = {}
    _failure = None
    for _name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            _packages[_name] = importlib.import_module(_name)
        except Exception as error:  # An unrelated package is also called lightning, and may fail in any way.
            if not (isinstance(error, ModuleNotFoundError) and error.name == _name):
                _failure = error
    if not _packages:
        raise ImportError(
            "The callbacks need Lightning. Install it with: pip install lightning (or pytorch-lightning)"
        ) from _failure
    MODULE_CLASSES = {name: package.LightningModule for name, package in _packages.items()}
    LightningModule = Trainer = Any  # They serve as annotations alone.

    class Callback(*(package.Callback for package in _packages.values())):
        """Each package's Trainer wants its own Callback class, so this is both."""


__all__ = ["MODULE_CLASSES", "Callback", "LightningModule", "Trainer"]
