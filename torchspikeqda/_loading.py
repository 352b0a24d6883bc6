"""Load a head whose kind the caller does not know."""

from typing import Any

from ._anomaly import SpikedAnomalyHead
from ._head import SpikedQDAHead
from ._head2d import SpikedQDAHead2d
from ._multilabel import SpikedQDAMultilabelHead
from ._state import files

_HEADS = (SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead, SpikedAnomalyHead)
_HEAD_BY_NAME = {head.__name__: head for head in _HEADS}


def load_any(source: Any, prefix: str | None = None, device: Any = None) -> Any:
    """Find out which class of head the source holds, and call that class's `load`."""
    head_class = _HEAD_BY_NAME[files.read(source, prefix).kind]
    return head_class.load(source, prefix, device=device)
