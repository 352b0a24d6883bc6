"""Load a head whose kind the caller does not know."""

from typing import Any

from ._anomaly import SpikedAnomalyHead
from ._head import SpikedQDAHead
from ._head2d import SpikedQDAHead2d
from ._multilabel import SpikedQDAMultilabelHead
from ._state import files

_HEADS = (SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead, SpikedAnomalyHead)
_KINDS = {kind.__name__: kind for kind in _HEADS}


def load_any(source: Any, prefix: str | None = None, device: Any = None) -> Any:
    """`load` of the class that the source names."""
    return _KINDS[files.read(source, prefix).kind].load(source, prefix, device=device)
