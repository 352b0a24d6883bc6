"""Base classes from whichever Lightning packages are installed."""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule
else:
    _names = [name for name in ("lightning.pytorch", "pytorch_lightning") if find_spec(name.split(".")[0])]
    if not _names:
        raise ImportError("The callbacks need Lightning. Install it with: pip install lightning")
    _packages = [importlib.import_module(name) for name in _names]
    LightningModule = _packages[0].LightningModule

    class Callback(*(package.Callback for package in _packages)):
        """Each package's Trainer wants its own Callback class, so this is both."""


__all__ = ["Callback", "LightningModule"]
