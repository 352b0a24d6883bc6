"""Write a head to one safetensors file, and find a head in any file or folder of weights."""

import json
import os
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from safetensors.torch import save
from torch import Tensor

from .._common.messages import listed
from .._common.writing import PathLike, replacing
from .._fit.quadratic import capacity_for
from . import anomaly_format
from .format import Sizes, State, check_state, classifier_names, sizes_for
from .migration import SAVED_NAMES, in_present_format
from .weights_files import ANOMALY_MARK, METADATA, Weights, head_prefixes

_MARKS = ("format_version", "projection", "curvature")
_ANOMALY_MARKS = ("format_version", "prototypes")
ANOMALY_KIND = "SpikedAnomalyHead"


class SavedHead(NamedTuple):
    kind: str  # the name of its class
    state: State  # in the present format
    sizes: Sizes
    arguments: dict[str, Any]  # of the constructor, after the two sizes


def write(path: PathLike, tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    """Write a safetensors file, which appears whole or not at all."""
    on_cpu = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    with replacing(path) as file:
        file.write(save(on_cpu, {"format": "pt", **metadata}))


def with_arguments(checkpoint: dict[str, Any], prefix: str, arguments: dict[str, Any]) -> None:
    """Note in a checkpoint the arguments of the head at this prefix."""
    checkpoint.setdefault(METADATA, {})[prefix] = json.dumps(arguments)


def read(source: Any, prefix: str | None) -> SavedHead:
    """The head in a path or a mapping. Raises ValueError if there is no single one, or it is damaged."""
    name = "The state dict" if isinstance(source, Mapping) else repr(os.fspath(source))
    weights = Weights(source)
    start = _chosen_prefix(weights.readers, prefix, name)
    is_anomaly_head = start + ANOMALY_MARK in weights.readers
    keys = anomaly_format.NAMES if is_anomaly_head else SAVED_NAMES
    state = {key: reader() for key in keys if (reader := weights.readers.get(start + key))}
    if not all(map(_holds_its_values, state.values())):
        raise ValueError(
            f"{name} is damaged: the head's tensors claim more values than they hold. Save it again."
        )
    if is_anomaly_head:  # Its tensors say all that its arguments do.
        features = anomaly_format.check_state(state)
        return SavedHead(ANOMALY_KIND, state, Sizes(features, classes=1), arguments={})
    try:
        if "layout" in state and not 0 < state["layout"][:2].prod() <= 2**29:
            raise ValueError("The head's state claims an absurd size. Save it again.")
        arguments = dict(json.loads(weights.notes.get(start.rstrip("."), "{}")))
        state = in_present_format(state)
    except (RuntimeError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged: {error}. Save the head again.") from error
    sizes = check_state(state)
    arguments = arguments or _guessed_arguments(state, sizes)
    for key, size in (("in_features", sizes.features), ("out_features", sizes.classes)):
        if arguments.pop(key, size) != size:
            raise ValueError("The file's metadata gives another size than its tensors have. Save it again.")
    kind = "SpikedQDAHead2d" if arguments.pop("kind", None) == "SpikedQDAHead2d" else "SpikedQDAHead"
    return SavedHead("SpikedQDAMultilabelHead" if sizes.multilabel else kind, state, sizes, arguments)


def _chosen_prefix(keys: Collection[str], wanted: str | None, name: str) -> str:
    """What comes before the buffers' names. `wanted` may be only the end of the head's path."""
    starts = [start for start in head_prefixes(keys) if _is_head_at(start, keys)]
    heads = {start.rstrip("."): start for start in starts}
    if not heads:
        raise ValueError(
            f"{name} holds no head of torchspikeqda. Load a file from head.save, or the weights of a model "
            "that holds a head."
        )
    chosen = list(heads)
    if wanted is not None:
        path = wanted.rstrip(".")
        chosen = [path] if path in heads else [one for one in heads if one.endswith(f".{path}")]
    if len(chosen) != 1:
        problem = "holds several heads" if wanted is None else f"has no single head at {wanted!r}"
        raise ValueError(f"{name} {problem}. Pass prefix= with one of: {listed(heads, 50)}.")
    return heads[chosen[0]]


def _is_head_at(start: str, keys: Collection[str]) -> bool:
    marks = _ANOMALY_MARKS if start + ANOMALY_MARK in keys else _MARKS
    return all(start + mark in keys for mark in marks)


def _holds_its_values(tensor: Tensor) -> bool:
    """Whether the storage is as large as the shape says. A strided view can claim any size."""
    is_dense = tensor.layout == torch.strided and not tensor.is_meta
    return is_dense and tensor.nbytes <= tensor.untyped_storage().nbytes()


def _guessed_arguments(state: State, sizes: Sizes) -> dict[str, Any]:
    """The rule and the rank that give a state's buffers their sizes. They matter only for a refit."""
    if sizes.multilabel:
        return {}
    rule = {"plug-in": "plugin", "fisher": "fisher"}.get("".join(classifier_names(state)), "blend")

    features, classes, _ = sizes.interface

    def sizes_at(rank: int | None) -> Sizes:
        return sizes_for(features, classes, capacity_for(features, classes, rule, rank))

    is_given = sizes_at(None) != sizes == sizes_at(sizes.spikes) and sizes.spikes < features
    return {"rule": rule, "rank": sizes.spikes if is_given else None}
