"""List the tensors in any file, folder or mapping of weights, without reading the ones that are not wanted.

A head's `load` uses this to take a head out of a large model. A source may be a safetensors file, a file from
`torch.save` such as a Lightning checkpoint, a state dict, or a transformers or timm folder. A model in a
folder may be split into shards, with an index file that says which shard holds each tensor.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

METADATA = "torchspikeqda"  # the key, in a safetensors header or a checkpoint, of a head's arguments
HEAD_MARK = "member_names"  # the name of a buffer that only a classifier head has
ANOMALY_MARK = "held_out_scores"  # the name of a buffer that only an anomaly head has

# In a folder, only the files of the first pattern that matches are read, since the others may be stale. An
# index of shards comes before the pattern that would match the shards themselves.
_FOLDER_FILES = (
    "*.safetensors.index.json",
    "*.safetensors",
    "*.bin.index.json",
    "pytorch_model*.bin",
    "*.pth",
    "*.pt",
    "*.ckpt",
)
_MAX_NESTING = 5  # of the dicts in a checkpoint


class Weights:
    """What a path or a mapping holds.

    Attributes:
        readers: For each key, such as "model.fc.center", a function that returns its tensor.
        arguments: For the path of each head that has them, such as "model.fc", its constructor's arguments as
            JSON.
    """

    def __init__(self, source: Any) -> None:
        self.readers: dict[str, Callable[[], Tensor]] = {}
        self.arguments: dict[str, str] = {}
        if isinstance(source, Mapping):
            self._add_mapping(source)
        else:
            for file in _files(Path(source)):
                self._add_file(file)

    def _add_file(self, file: Path) -> None:
        with file.open("rb") as stream:
            first_bytes = stream.read(9)
        is_safetensors = first_bytes[8:] == b"{"  # Eight bytes of length come first, and then a JSON header.
        is_zip = first_bytes[:2] == b"PK"  # Of torch's two formats, only this one can be memory-mapped.

        # Collect this file's keys on their own. If an earlier file has a head under the same keys, it is
        # unclear which one is meant.
        earlier_readers = self.readers
        self.readers = {}
        try:
            if is_safetensors:
                self._add_safetensors(file)
            else:
                self._add_mapping(torch.load(file, "cpu", weights_only=True, mmap=is_zip))
        except Exception as error:
            raise ValueError(
                f"Cannot read {str(file)!r} as weights: it is truncated, is of another kind, or holds "
                "pickled objects, which are never loaded. If you trust it, open it with torch.load(path, "
                "weights_only=False) and pass its state dict."
            ) from error
        repeated_keys = earlier_readers.keys() & self.readers.keys()
        if head_prefixes(repeated_keys):
            raise ValueError(
                f"Several files in {str(file.parent)!r} hold a head. Pass the path of one of them."
            )
        self.readers = earlier_readers | self.readers

    def _add_safetensors(self, file: Path) -> None:
        with safe_open(file, "pt") as opened:
            self.readers = {key: partial(_read_tensor, file, key) for key in opened.keys()}  # noqa: SIM118
            metadata = opened.metadata() or {}
        if METADATA in metadata:  # `head.save` wrote this file, so the head's path is empty.
            self.arguments[""] = metadata[METADATA]

    def _add_mapping(self, mapping: Any, prefix: str = "", levels_left: int = _MAX_NESTING) -> None:
        """Add the tensors of nested dicts, with their keys joined by dots."""
        if not isinstance(mapping, Mapping) or levels_left == 0:
            return
        # A state dict has a head's arguments in torch's metadata for each module.
        for module_path, entries in getattr(mapping, "_metadata", {}).items():
            if METADATA in entries:
                self.arguments.setdefault(f"{prefix}{module_path}".rstrip("."), entries[METADATA])
        for key, value in mapping.items():
            if isinstance(value, Tensor):
                self.readers[f"{prefix}{key}"] = value.detach  # not called: the method serves as the reader
            elif key == METADATA and isinstance(value, Mapping):  # a checkpoint's arguments, by head's path
                self.arguments |= {f"{prefix}{head_path}": text for head_path, text in value.items()}
            elif key == "state_dict":  # This key of a checkpoint is no part of a module's path.
                self._add_mapping(value, prefix, levels_left - 1)
            else:
                self._add_mapping(value, f"{prefix}{key}.", levels_left - 1)


def head_prefixes(keys: Iterable[str]) -> tuple[str, ...]:
    """The prefix of each head among these keys: "model.fc." for one in a model, and "" for one on its own."""
    parts = [key.rpartition(".") for key in keys]
    return tuple(path + dot for path, dot, name in parts if name in (HEAD_MARK, ANOMALY_MARK))


def _files(path: Path) -> list[Path]:
    """The files of weights to read for a path, which is a folder, an index of shards, or such a file."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}. Check the path.")
    if not path.is_dir():
        return _shards(path) if path.name.endswith(".index.json") else [path]
    for pattern in _FOLDER_FILES:
        if found := [file for file in sorted(path.glob(pattern)) if not file.name.startswith(".")]:
            return [shard for file in found for shard in _files(_whole_or_index(file))]
    return []


def _whole_or_index(file: Path) -> Path:
    """For model.safetensors.index.json, give model.safetensors if that exists. Any other file stays as it is.

    transformers prefers the whole file too, since the index may be left over from an earlier save.
    """
    whole = file.with_name(file.name.removesuffix(".index.json"))
    return whole if whole.exists() else file


def _shards(index: Path) -> list[Path]:
    """The shards that hold a part of a head, from a model's index file."""
    try:
        shard_by_key = dict(json.loads(index.read_bytes())["weight_map"])
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{str(index)!r} is no index of shards. Save the model again.") from error
    prefixes = head_prefixes(shard_by_key)
    names = {Path(str(shard)).name for key, shard in shard_by_key.items() if key.startswith(prefixes)}
    return sorted(index.with_name(name) for name in names)


def _read_tensor(file: Path, key: str) -> Tensor:
    with safe_open(file, "pt") as opened:
        return opened.get_tensor(key)
