"""The samples file: a model's `Collection`, as one safetensors file that serving never needs.

features       float32 [R, p], a row for each distinct picture
thumbnails     uint8 [R, 1027], likewise
test_features  float32 [p], of a fixed picture
table          the bytes of a JSON object, with the settings and an entry for each sample
metadata       under `KEY` the format's version, the id of the model's fit, and a checksum of the tensors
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
_NAMES = ("features", "test_features", "thumbnails", "table")  # in the order of the file and of the checksum


class _Streamed(NamedTuple):
    dtype: str  # as safetensors names it
    shape: tuple[int, ...]
    chunks: Callable[[], Iterable[np.ndarray]]

    @property
    def size(self) -> int:
        return math.prod(self.shape) * {"F32": 4, "U8": 1}[self.dtype]


def write(file: BinaryIO, collection: Collection, fit_id: str) -> None:
    """The library's own writer would need all the features in memory, twice over."""
    entries = [entry for entry in collection.entries if entry.record]
    rows = sorted({entry.row for entry in entries})
    table = _table_of(collection, entries, {row: place for place, row in enumerate(rows)})
    store = collection.store
    test_features = collection.test_features.numpy()
    tensors = {
        "features": _Streamed(
            "F32", (len(rows), store.features.width), lambda: store.features.in_chunks(rows)
        ),
        "test_features": _Streamed("F32", test_features.shape, lambda: [test_features]),
        "thumbnails": _Streamed(
            "U8", (len(rows), store.thumbnails.width), lambda: store.thumbnails.in_chunks(rows)
        ),
        "table": _Streamed("U8", table.shape, lambda: [table]),
    }

    def contents() -> Iterator[np.ndarray]:
        return (chunk for name in _NAMES for chunk in tensors[name].chunks())

    settings = {"format_version": FORMAT_VERSION, "fit": fit_id, "checksum": _checksum_of(contents())}
    header: dict[str, Any] = {"__metadata__": {KEY: json.dumps(settings)}}
    start = 0
    for name in _NAMES:
        tensor = tensors[name]
        header[name] = {
            "dtype": tensor.dtype,
            "shape": tensor.shape,
            "data_offsets": [start, start + tensor.size],
        }
        start += tensor.size
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for chunk in contents():
        file.write(chunk.tobytes())


def read(path: Path) -> tuple[Collection, str]:
    """The collection and its fit's id. Raises ValueError if the file is damaged, newer or another kind."""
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


def _table_of(collection: Collection, entries: list[Entry], places: dict[int, int]) -> np.ndarray:
    def described(entry: Entry) -> dict[str, Any]:
        assert entry.record
        return {
            "path": entry.absolute_path,
            "target": entry.target,
            "group": entry.group,
            "part": entry.part,
            "file_digest": entry.record.file_digest.hex(),
            "digest": entry.record.digest.hex(),
            "extremes": entry.record.extremes,
            "row": places[entry.row],
        }

    table = {
        "ranges": collection.ranges,
        "bands": collection.bands,
        "priors": collection.priors,
        "samples": list(map(described, entries)),
    }
    return np.frombuffer(json.dumps(table).encode(), np.uint8)


def _collection_in(file: Any, checksum: str) -> Collection:
    def chunks_of(name: str, width: int) -> Iterator[np.ndarray]:
        tensor = file.get_slice(name)
        count = tensor.get_shape()[0]
        return (tensor[chunk.start : min(chunk.stop, count)] for chunk in chunks(count, width))

    test_features = file.get_tensor("test_features")
    width = len(test_features)
    if _checksum_of(chunk for name in _NAMES for chunk in chunks_of(name, width)) != checksum:
        raise ValueError("The checksum differs.")
    store = FeatureStore(width)
    for features, thumbnails in zip(
        chunks_of("features", width), chunks_of("thumbnails", width), strict=True
    ):
        store.append(features, thumbnails)
    table = json.loads(file.get_tensor("table").tobytes())
    return Collection(
        entries=list(map(_entry_from, table["samples"])),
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
        extremes=saved["extremes"] and Extremes(*saved["extremes"]),
        row=saved["row"],
    )
    return Entry(
        path=saved["path"] and Path(saved["path"]),
        absolute_path=saved["path"],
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
