"""Write and read a samples file: a model's `Collection` of embedded pictures, which an update needs.

It is one safetensors file beside the model's, and predicting never needs it. For R distinct pictures with p
features each, it holds:

    features       float32 [R, p]
    test_features  float32 [p], of a fixed picture, which identify the backbones
    thumbnails     uint8 [R, 1027], for finding near copies
    table          the bytes of a JSON object, with the settings and each sample's path, target and row
    metadata       under `KEY`: the format's version, the id of the model's fit, and a checksum of the tensors

In memory, a collection has an `Entry` for each sample, and a store with the features and the thumbnails. An
entry's target is its class or its tags. Its `Record`, which is None if the picture cannot be read, holds the
picture's hashes, its row in the store and, if it has more than eight bits, its extreme values. The settings
are the priors, the bands that are read, and the ranges, which are the values that become black and white.
"""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from .._common.indexing import chunks
from .._pictures.depth import Extremes
from .._pictures.rasters import checked_bands
from .collection import Collection, Entry, Record
from .samples_header import KEY
from .store import FeatureStore

FORMAT_VERSION = 1
# This is their order in the file and in the checksum.
_TENSOR_NAMES = ("features", "test_features", "thumbnails", "table")
_BYTES_PER_NUMBER = {"F32": 4, "U8": 1}  # by the names that safetensors gives to the dtypes
_HEADER_ALIGNMENT = 8


class _StreamedTensor(NamedTuple):
    """A tensor to write, whose values are read a chunk at a time."""

    dtype: str
    shape: tuple[int, ...]
    read_chunks: Callable[[], Iterable[np.ndarray]]


def write(file: BinaryIO, collection: Collection, fit_id: str) -> None:
    """Stream the collection to a file. The writer of safetensors would hold all the features twice."""
    tensors = _tensors_of(collection)

    def all_chunks() -> Iterator[np.ndarray]:
        for name in _TENSOR_NAMES:
            yield from tensors[name].read_chunks()

    settings = {"format_version": FORMAT_VERSION, "fit": fit_id, "checksum": _checksum_of(all_chunks())}
    file.write(_header_of(tensors, settings))
    for chunk in all_chunks():
        file.write(chunk.tobytes())


def _tensors_of(collection: Collection) -> dict[str, _StreamedTensor]:
    """Describe the file's tensors. They cover the pictures that could be read, and only the rows in use."""
    entries = [entry for entry in collection.entries if entry.record]
    rows = sorted({entry.row for entry in entries})
    table = _table_of(collection, entries, file_rows={row: index for index, row in enumerate(rows)})
    test_features = collection.test_features.numpy()
    features = collection.store.features
    thumbnails = collection.store.thumbnails
    return {
        "features": _StreamedTensor("F32", (len(rows), features.width), lambda: features.in_chunks(rows)),
        "test_features": _StreamedTensor("F32", test_features.shape, lambda: [test_features]),
        "thumbnails": _StreamedTensor(
            "U8", (len(rows), thumbnails.width), lambda: thumbnails.in_chunks(rows)
        ),
        "table": _StreamedTensor("U8", table.shape, lambda: [table]),
    }


def _table_of(collection: Collection, entries: list[Entry], file_rows: dict[int, int]) -> np.ndarray:
    """Return the table's bytes. `file_rows` maps a row of the store to its row in the file."""

    def as_json(entry: Entry) -> dict[str, Any]:
        assert entry.record
        return {
            "path": entry.absolute_path,
            "target": entry.target,
            "group": entry.group,
            "part": entry.part,
            "file_digest": entry.record.file_digest.hex(),
            "digest": entry.record.digest.hex(),
            "extremes": entry.record.extremes,
            "row": file_rows[entry.row],
        }

    table = {
        "ranges": collection.ranges,
        "bands": collection.bands,
        "priors": collection.priors,
        "samples": [as_json(entry) for entry in entries],
    }
    return np.frombuffer(json.dumps(table).encode(), np.uint8)


def _header_of(tensors: dict[str, _StreamedTensor], settings: dict[str, Any]) -> bytes:
    """Return a safetensors header: its length in 8 bytes, and then JSON that says where each tensor lies."""
    header: dict[str, Any] = {"__metadata__": {KEY: json.dumps(settings)}}
    start = 0
    for name in _TENSOR_NAMES:
        tensor = tensors[name]
        stop = start + math.prod(tensor.shape) * _BYTES_PER_NUMBER[tensor.dtype]
        header[name] = {"dtype": tensor.dtype, "shape": tensor.shape, "data_offsets": [start, stop]}
        start = stop
    text = json.dumps(header).encode()
    padding = -len(text) % _HEADER_ALIGNMENT
    text += b" " * padding
    return len(text).to_bytes(8, "little") + text


def read(path: Path) -> tuple[Collection, str]:
    """Return the collection and its fit id. Raise ValueError for a damaged, newer or foreign file."""
    try:
        with safe_open(path, "np") as file:
            settings = json.loads(file.metadata()[KEY])
            if settings["format_version"] <= FORMAT_VERSION:
                return _collection_in(file, settings["checksum"]), settings["fit"]
    except (KeyError, SafetensorError, TypeError, ValueError):
        raise ValueError(
            f"{str(path)!r} is damaged, or is no samples file. Copy it again, or fit on all the pictures "
            "again."
        ) from None
    raise ValueError(
        f"{str(path)!r} has the newer format version {settings['format_version']}; this release reads "
        f"samples files up to {FORMAT_VERSION}. Upgrade torchspikeqda."
    )


def _collection_in(file: Any, checksum: str) -> Collection:
    """Check the open file against its checksum, and copy its rows into a new store, a chunk at a time."""

    def chunks_of(name: str, width: int) -> Iterator[np.ndarray]:
        """Read a tensor in chunks. `width` only sets their length, so the same one makes them line up."""
        tensor = file.get_slice(name)
        count = tensor.get_shape()[0]
        return (tensor[chunk.start : min(chunk.stop, count)] for chunk in chunks(count, width))

    test_features = file.get_tensor("test_features")
    width = len(test_features)
    all_chunks = (chunk for name in _TENSOR_NAMES for chunk in chunks_of(name, width))
    if _checksum_of(all_chunks) != checksum:
        raise ValueError("The checksum differs.")

    store = FeatureStore(width)
    for features, thumbnails in zip(
        chunks_of("features", width), chunks_of("thumbnails", width), strict=True
    ):
        store.append(features, thumbnails)
    table = json.loads(file.get_tensor("table").tobytes())
    return Collection(
        entries=[_entry_from(saved) for saved in table["samples"]],
        store=store,
        ranges={kind: tuple(values) for kind, values in table["ranges"].items()},
        bands=checked_bands(table["bands"]),
        priors=table["priors"],
        test_features=torch.tensor(test_features),
    )


def _entry_from(saved: dict[str, Any]) -> Entry:
    record = Record(
        file_digest=bytes.fromhex(saved["file_digest"]),
        digest=bytes.fromhex(saved["digest"]),
        extremes=Extremes(*saved["extremes"]) if saved["extremes"] else None,
        row=saved["row"],
    )
    return Entry(
        path=Path(saved["path"]) if saved["path"] else None,
        absolute_path=saved["path"],
        # JSON has turned a tuple of tags into a list.
        target=tuple(saved["target"]) if isinstance(saved["target"], list) else saved["target"],
        group=saved["group"],
        part=saved["part"],
        record=record,
    )


def _checksum_of(contents: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for chunk in contents:
        digest.update(chunk.tobytes())
    return digest.hexdigest()
