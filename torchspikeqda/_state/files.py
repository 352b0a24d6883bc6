"""Write a head to one safetensors file, and find a head in any file or folder of weights."""

import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from .._common.messages import listed
from .._fit.fit import Options
from .format import Sizes, State, classifier_names, shapes
from .migration import VERSION_1_NAMES, in_present_format

_METADATA = "torchspikeqda"  # the key, in a safetensors header or a checkpoint, of a head's arguments
_MARKS = ("format_version", "projection", "curvature", "member_names")
# In a folder, the first kind that matches is read: an index names its shards, and other files may be stale.
_FOLDER_FILES = (
    "*.safetensors.index.json",
    "*.safetensors",
    "*.bin.index.json",
    "pytorch_model*.bin",
    "*.pth",
    "*.pt",
    "*.ckpt",
)

_Readers = dict[str, Callable[[], Tensor]]


def write(path: str | os.PathLike[str], state: State, arguments: dict[str, Any]) -> None:
    """The file appears whole or not at all."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {os.fspath(path)!r}. Give a file name inside a folder that exists."
        )
    tensors = {name: value.detach().cpu().contiguous() for name, value in state.items()}
    data = save(tensors, {"format": "pt", _METADATA: json.dumps(arguments)})
    partial_file = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with partial_file.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial_file, target)
    finally:
        partial_file.unlink(missing_ok=True)


def with_arguments(checkpoint: dict[str, Any], prefix: str, arguments: dict[str, Any]) -> None:
    """Note in a checkpoint the arguments of the head at this prefix."""
    checkpoint.setdefault(_METADATA, {})[prefix] = json.dumps(arguments)


def read(source: Any, prefix: str | None) -> tuple[State, dict[str, Any] | None]:
    """The state of the head in a path or a mapping, in the present format, and its arguments if saved."""
    readers: _Readers = {}
    notes: dict[str, str] = {}
    if isinstance(source, Mapping):
        name = "The state dict"
        _add_mapping(source, readers, notes)
    else:
        name = repr(os.fspath(source))
        for file in _files(Path(source)):
            _add_file(file, readers, notes)
    prefixes = [
        key.removesuffix("member_names") for key in readers if key.rpartition(".")[2] == "member_names"
    ]
    heads = {one.rstrip("."): one for one in prefixes if all(one + mark in readers for mark in _MARKS)}
    if not heads:
        raise ValueError(
            f"{name} holds no head of torchspikeqda. Load a file from head.save, or the weights of a model "
            "that holds a head."
        )
    if prefix is None:
        chosen = list(heads)
    else:
        wanted = prefix.rstrip(".")
        chosen = [wanted] if wanted in heads else [one for one in heads if f".{one}".endswith(f".{wanted}")]
    if len(chosen) != 1:
        problem = "holds several heads" if prefix is None else f"has no single head at {prefix!r}"
        raise ValueError(f"{name} {problem}. Pass prefix= with one of: {listed(heads, 50)}.")
    start = heads[chosen[0]]
    names = {*shapes(Sizes(0, 0)), *VERSION_1_NAMES}
    state = {key: readers[start + key]() for key in names if start + key in readers}
    # A strided view can claim any size with a few bytes behind it.
    if any(
        value.is_meta or value.layout != torch.strided or value.nbytes > value.untyped_storage().nbytes()
        for value in state.values()
    ):
        raise ValueError(
            f"{name} is damaged: the head's tensors claim more values than they hold. Save it again."
        )
    try:
        if "layout" in state and not 0 < int(state["layout"][:2].prod()) <= 2**29:
            raise ValueError("The head's state claims an absurd size. Save it again.")
        arguments = json.loads(notes[chosen[0]]) if chosen[0] in notes else None
        return in_present_format(state), None if arguments is None else dict(arguments)
    except (RuntimeError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged: {error}. Save the head again.") from error


def guessed_arguments(state: State, sizes: Sizes) -> dict[str, Any]:
    """The rule and the rank that give a state's buffers their sizes. They matter only for a refit."""
    if sizes.multilabel:
        return {}
    rule = {"plug-in": "plugin", "fisher": "fisher"}.get("".join(classifier_names(state)), "blend")
    default = Options(rule).capacity(*sizes[:2])
    is_default = (sizes.spikes, sizes.directions) == (default.spikes, default.spikes + default.pooled)
    given = Options(rule, (sizes.spikes,)).capacity(*sizes[:2])
    expected = given.spikes + given.pooled, given.squares
    is_given = (sizes.directions, sizes.squares) == expected and sizes.spikes < sizes.features
    return {"rule": rule, "rank": sizes.spikes if is_given and not is_default else None}


def _files(path: Path) -> Iterator[Path]:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}. Check the path.")
    found = [path]
    if path.is_dir():
        matches = (
            [one for one in sorted(path.glob(pattern)) if not one.name.startswith(".")]
            for pattern in _FOLDER_FILES
        )
        found = next(filter(None, matches), [])
    for file in found:
        if not file.name.endswith(".index.json"):
            yield file
            continue
        try:
            shards = dict(json.loads(file.read_bytes())["weight_map"])
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(f"{str(file)!r} is no index of shards. Save the model again.") from error
        starts = tuple(key.removesuffix("member_names") for key in shards if key.endswith("member_names"))
        yield from sorted(
            {file.with_name(Path(str(shard)).name) for key, shard in shards.items() if key.startswith(starts)}
        )


def _add_file(file: Path, readers: _Readers, notes: dict[str, str]) -> None:
    with file.open("rb") as stream:
        start = stream.read(9)
    is_archive = start[:2] == b"PK"
    own: _Readers = {}
    try:
        if start[8:] == b"{" and not is_archive:
            with safe_open(file, "pt") as opened:
                own = {key: partial(_tensor_in, file, key) for key in opened.keys()}  # noqa: SIM118
                metadata = opened.metadata() or {}
            notes |= {"": metadata[_METADATA]} if _METADATA in metadata else {}
        else:
            _add_mapping(torch.load(file, "cpu", weights_only=True, mmap=is_archive), own, notes)
    except Exception as error:
        raise ValueError(
            f"Cannot read {str(file)!r} as weights: it is truncated, is of another kind, or holds pickled "
            "objects, which are never loaded. If you trust it, open it with torch.load(path, "
            "weights_only=False) and pass its state dict."
        ) from error
    if any(key.endswith("member_names") for key in own.keys() & readers.keys()):
        raise ValueError(f"Several files in {str(file.parent)!r} hold a head. Pass the path of one of them.")
    readers |= own


def _tensor_in(file: Path, key: str) -> Tensor:
    with safe_open(file, "pt") as opened:
        return opened.get_tensor(key)


def _add_mapping(
    mapping: Any, readers: _Readers, notes: dict[str, str], path: str = "", depth: int = 5
) -> None:
    """Nested dicts are flattened. A checkpoint's "state_dict" adds nothing to the names."""
    for key, value in mapping.items() if isinstance(mapping, Mapping) and depth else ():
        if isinstance(value, Tensor):
            readers[f"{path}{key}"] = value.detach
        elif key == _METADATA and isinstance(value, Mapping):
            notes |= {f"{path}{prefix}": text for prefix, text in value.items()}
        else:
            _add_mapping(value, readers, notes, path if key == "state_dict" else f"{path}{key}.", depth - 1)
