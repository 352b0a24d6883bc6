"""Find the head and the backbone in a LightningModule, by the attribute paths that the user gave."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

from .._base.head import Head
from .packages import LightningModule


def head_at(pl_module: LightningModule, path: str | None) -> Head:
    """Return the head at a dotted path such as "model.fc". Without a path, return the module's only head."""
    if path is not None:
        head = _attribute_at(pl_module, path, "head")
        if not isinstance(head, Head):
            raise TypeError(f"{path!r} is a {type(head).__name__}. Set head= to a SpikedQDAHead's path.")
        return head
    heads = {name: child for name, child in pl_module.named_modules() if isinstance(child, Head)}
    if not heads:
        raise ValueError(f"{type(pl_module).__name__} holds no SpikedQDAHead. Add one as a submodule.")
    if len(heads) > 1:
        raise ValueError(f"The module has several heads: {list(heads)}. Use one RefitHead(path) for each.")
    return next(iter(heads.values()))


def backbone_at(pl_module: LightningModule, path: str) -> Callable[[Any], Any]:
    """Return the submodule or the method at a dotted path. For "forward", that is the module itself."""
    backbone = _attribute_at(pl_module, path, "backbone")
    # A module that defines no `forward` still inherits Lightning's, which only raises.
    is_undefined_forward = getattr(backbone, "__qualname__", "") == "LightningModule.forward"
    if not callable(backbone) or is_undefined_forward:
        raise ValueError(
            f"{type(pl_module).__name__}.{path} cannot embed a batch. Set backbone= to the name of the "
            "submodule or method that turns inputs into embeddings."
        )
    return pl_module if path == "forward" else backbone


def _attribute_at(pl_module: LightningModule, path: str, argument: str) -> Any:
    """Follow a dotted path. `argument` names the callback's argument that gave it, for the error message."""
    try:
        return attrgetter(path)(pl_module)
    except AttributeError as error:
        raise ValueError(
            f"{type(pl_module).__name__} has no attribute {path!r}. Set {argument}= to the attribute's "
            f"dotted path; the module's children are {[name for name, _ in pl_module.named_children()]}."
        ) from error
