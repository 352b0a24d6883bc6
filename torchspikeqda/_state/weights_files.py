"""Find tensors in any file, folder or mapping of weights, without reading the ones that are not wanted."""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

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


METADATA = "torchspikeqda"  # the key, in a safetensors header or a checkpoint, of a head's arguments
HEAD_MARK = "member_names"  # a buffer's name that only a classifier head has
ANOMALY_MARK = "held_out_scores"  # and one that only an anomaly head has


class Weights:
    """The tensors of a source by name, and the arguments of any heads by prefix."""

    def __init__(self, source: Any) -> None:
        self.readers: dict[str, Callable[[], Tensor]] = {}
        self.notes: dict[str, str] = {}
        if isinstance(source, Mapping):
            self._add_mapping(source)
        else:
            for file in _files(Path(source)):
                self._add_file(file)

    def _add_file(self, file: Path) -> None:
        with file.open("rb") as stream:
            start = stream.read(9)

        earlier = self.readers
        self.readers = {}
        try:
            if start[8:] == b"{":  # A safetensors file has eight bytes of length, and then its JSON header.
                self._add_safetensors(file)
            else:
                self._add_mapping(torch.load(file, "cpu", weights_only=True, mmap=start[:2] == b"PK"))
        except Exception as error:
            raise ValueError(
                f"Cannot read {str(file)!r} as weights: it is truncated, is of another kind, or holds "
                "pickled objects, which are never loaded. If you trust it, open it with torch.load(path, "
                "weights_only=False) and pass its state dict."
            ) from error
        if head_prefixes(earlier.keys() & self.readers.keys()):
            raise ValueError(
                f"Several files in {str(file.parent)!r} hold a head. Pass the path of one of them."
            )
        self.readers = earlier | self.readers

    def _add_safetensors(self, file: Path) -> None:
        with safe_open(file, "pt") as opened:
            self.readers = {key: partial(_tensor_in, file, key) for key in opened.keys()}  # noqa: SIM118
            metadata = opened.metadata() or {}
        if METADATA in metadata:
            self.notes[""] = metadata[METADATA]

    def _add_mapping(self, mapping: Any, path: str = "", depth: int = 5) -> None:
        """Nested dicts are flattened. A checkpoint's "state_dict" adds nothing to the names."""
        if not (isinstance(mapping, Mapping) and depth):
            return
        for prefix, entries in getattr(mapping, "_metadata", {}).items():
            if METADATA in entries:
                self.notes.setdefault(f"{path}{prefix}".rstrip("."), entries[METADATA])
        for key, value in mapping.items():
            if isinstance(value, Tensor):
                self.readers[f"{path}{key}"] = value.detach
            elif key == METADATA and isinstance(value, Mapping):
                self.notes |= {f"{path}{prefix}": text for prefix, text in value.items()}
            else:
                self._add_mapping(value, path if key == "state_dict" else f"{path}{key}.", depth - 1)


def head_prefixes(keys: Iterable[str]) -> tuple[str, ...]:
    parts = [key.rpartition(".") for key in keys]
    return tuple(path + dot for path, dot, name in parts if name in (HEAD_MARK, ANOMALY_MARK))


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}. Check the path.")
    if not path.is_dir():
        return _shards(path) if path.name.endswith(".index.json") else [path]
    for pattern in _FOLDER_FILES:
        if found := [file for file in sorted(path.glob(pattern)) if not file.name.startswith(".")]:
            return [shard for file in found for shard in _files(_whole_or_index(file))]
    return []


def _whole_or_index(file: Path) -> Path:
    """As transformers does, prefer a whole file to its index, which an earlier save may have left."""
    whole = file.with_name(file.name.removesuffix(".index.json"))
    return whole if whole.exists() else file


def _shards(index: Path) -> list[Path]:
    """The shards that hold a part of a head, from a model's index file."""
    try:
        shards = dict(json.loads(index.read_bytes())["weight_map"])
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{str(index)!r} is no index of shards. Save the model again.") from error
    prefixes = head_prefixes(shards)
    names = {Path(str(shard)).name for key, shard in shards.items() if key.startswith(prefixes)}
    return sorted(map(index.with_name, names))


def _tensor_in(file: Path, key: str) -> Tensor:
    with safe_open(file, "pt") as opened:
        return opened.get_tensor(key)
