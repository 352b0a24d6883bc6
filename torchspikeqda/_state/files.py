"""Write a head to one safetensors file, and find a head in any file, folder or state dict of weights.

`read` is the first half of a head's `load`. It finds the head's keys among those of a whole model, reads only
those tensors, checks them, and works out the arguments with which to construct the head.

A head's *prefix* begins its keys, as "model.fc." does, and its *path* is that without the last dot. A *state*
is a dict of one head's tensors, and `Sizes` holds the numbers that decide their shapes.

`Weights` opens a source lazily. Its `readers` maps each key to a function that returns the tensor, and its
`arguments` maps each head's path to the constructor's arguments as JSON. `head_prefixes` finds the heads by
the names of buffers that only heads have. `ANOMALY_MARK` is that name for an anomaly head.
"""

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
from .checks import check_state
from .format import Sizes, State, classifier_names, sizes_for
from .migration import SAVED_NAMES, in_present_format
from .weights_files import ANOMALY_MARK, METADATA, Weights, head_prefixes

ANOMALY_KIND = "SpikedAnomalyHead"
# A prefix counts as a head's only if it also has these buffers, which every format has.
_CLASSIFIER_BUFFERS = ("format_version", "projection", "curvature")
_ANOMALY_BUFFERS = ("format_version", "prototypes")
# Converting a file of the old format 1 allocates whatever size the file claims, so that size has a limit.
_MAX_FEATURES_TIMES_CLASSES = 2**29
_MAX_LISTED_HEADS = 50
# The constructor's `rule` chooses the classifiers that a fit is made of, and the fit saves their names. The
# default rule, "blend", stacks several. The other two rules use one classifier each, whose name tells the
# rule.
_RULE_OF_CLASSIFIER = {"plug-in": "plugin", "fisher": "fisher"}


class SavedHead(NamedTuple):
    kind: str  # the name of its class
    state: State  # its tensors, in the present format
    sizes: Sizes
    arguments: dict[str, Any]  # of the constructor, after the two sizes


def write(path: PathLike, tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    """Write a safetensors file, which appears whole or not at all."""
    on_cpu = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    with replacing(path) as file:
        file.write(save(on_cpu, {"format": "pt", **metadata}))


def with_arguments(checkpoint: dict[str, Any], prefix: str, arguments: dict[str, Any]) -> None:
    """Add the constructor's arguments of the head at this prefix to a checkpoint, in place."""
    checkpoint.setdefault(METADATA, {})[prefix] = json.dumps(arguments)


def read(source: Any, prefix: str | None) -> SavedHead:
    """The head in a path or a mapping. Raises ValueError if there is no single one, or it is damaged."""
    source_name = "The state dict" if isinstance(source, Mapping) else repr(os.fspath(source))
    weights = Weights(source)
    key_prefix = _choose_head(weights.readers.keys(), prefix, source_name)

    is_anomaly_head = key_prefix + ANOMALY_MARK in weights.readers
    buffer_names = anomaly_format.NAMES if is_anomaly_head else SAVED_NAMES
    state = {name: reader() for name in buffer_names if (reader := weights.readers.get(key_prefix + name))}
    if not all(_holds_its_values(tensor) for tensor in state.values()):
        raise ValueError(
            f"{source_name} is damaged: the head's tensors claim more values than they hold. Save it again."
        )

    if is_anomaly_head:  # It needs no saved arguments, since its tensors give its size and `normalize`.
        features = anomaly_format.check_state(state)
        return SavedHead(ANOMALY_KIND, state, Sizes(features, classes=1), arguments={})
    arguments_json = weights.arguments.get(key_prefix.rstrip("."), "{}")
    return _classifier_head(state, arguments_json, source_name)


def _choose_head(keys: Collection[str], wanted: str | None, source_name: str) -> str:
    """The prefix of the chosen head's keys, such as "model.fc.". `wanted` may be only the end of its path."""
    prefix_by_path = {
        prefix.rstrip("."): prefix for prefix in head_prefixes(keys) if _is_head_at(prefix, keys)
    }
    if not prefix_by_path:
        raise ValueError(
            f"{source_name} holds no head of torchspikeqda. Load a file from head.save, or the weights of a "
            "model that holds a head."
        )
    if wanted is None:
        matches = list(prefix_by_path)
    elif (wanted_path := wanted.rstrip(".")) in prefix_by_path:
        matches = [wanted_path]
    else:
        matches = [path for path in prefix_by_path if path.endswith(f".{wanted_path}")]
    if len(matches) != 1:
        problem = "holds several heads" if wanted is None else f"has no single head at {wanted!r}"
        paths = listed(prefix_by_path, _MAX_LISTED_HEADS)
        raise ValueError(f"{source_name} {problem}. Pass prefix= with one of: {paths}.")
    return prefix_by_path[matches[0]]


def _is_head_at(prefix: str, keys: Collection[str]) -> bool:
    required = _ANOMALY_BUFFERS if prefix + ANOMALY_MARK in keys else _CLASSIFIER_BUFFERS
    return all(prefix + name in keys for name in required)


def _holds_its_values(tensor: Tensor) -> bool:
    """Whether the storage is as large as the shape says. A strided view can claim any size."""
    is_dense = tensor.layout == torch.strided and not tensor.is_meta
    return is_dense and tensor.nbytes <= tensor.untyped_storage().nbytes()


def _classifier_head(state: State, arguments_json: str, source_name: str) -> SavedHead:
    """Migrate and check a classifier head's tensors, and find its class and its arguments."""
    try:
        # Only format 1 has a layout. It begins with the numbers of features and of classes.
        if "layout" in state and not 0 < state["layout"][:2].prod() <= _MAX_FEATURES_TIMES_CLASSES:
            raise ValueError("The head's state claims an absurd size. Save it again.")
        arguments = dict(json.loads(arguments_json))
        state = in_present_format(state)
    except (RuntimeError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{source_name} is damaged: {error}. Save the head again.") from error
    sizes = check_state(state)

    arguments = arguments or _guessed_arguments(state, sizes)
    in_features = arguments.pop("in_features", sizes.features)
    out_features = arguments.pop("out_features", sizes.classes)
    if in_features != sizes.features or out_features != sizes.classes:
        raise ValueError("The file's metadata gives another size than its tensors have. Save it again.")

    saved_kind = arguments.pop("kind", None)
    if sizes.multilabel:
        kind = "SpikedQDAMultilabelHead"
    elif saved_kind == "SpikedQDAHead2d":  # Its tensors are those of a SpikedQDAHead.
        kind = "SpikedQDAHead2d"
    else:
        kind = "SpikedQDAHead"
    return SavedHead(kind, state, sizes, arguments)


def _guessed_arguments(state: State, sizes: Sizes) -> dict[str, Any]:
    """Guess the constructor's `rule` and `rank` for tensors that were saved without their arguments.

    `rank` limits each class's spikes, its directions of high variance, and so decides the buffers' sizes. It
    is guessed to be the saved number of spikes, if that explains the saved sizes and the default, None, does
    not. The guesses matter for later refits, and do not change the loaded fit.
    """
    if sizes.multilabel:
        return {}
    # Several names, once joined, match no key, and so give "blend".
    rule = _RULE_OF_CLASSIFIER.get("".join(classifier_names(state)), "blend")

    def sizes_with(rank: int | None) -> Sizes:
        capacity = capacity_for(sizes.features, sizes.classes, rule, rank)
        return sizes_for(sizes.features, sizes.classes, capacity)

    has_default_sizes = sizes == sizes_with(None)
    # The constructor takes only a rank below the number of features.
    rank_explains_sizes = sizes == sizes_with(sizes.spikes) and sizes.spikes < sizes.features
    rank = sizes.spikes if rank_explains_sizes and not has_default_sizes else None
    return {"rule": rule, "rank": rank}
