"""Write a graph to a file, with its weights beside it if they are too large, and open it in onnxruntime."""

import glob
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from onnx import ModelProto, TensorProto

from ..._common.writing import PathLike, is_stream, replacing, require_file_name
from ..._onnx.sessions import session_of

LARGEST_FILE = 2**31 - 2**26  # bytes of weights. Protobuf's limit of 2 GiB must also hold the nodes.
_SMALLEST_EXTERNAL = 1024  # bytes. Shape inference reads the small constants, so they stay in the graph.
_ALIGNMENT = 2**16  # so that a runtime can map each tensor into memory
_DIGITS = 8


def size_of(model: ModelProto) -> int:
    """The bytes of the weights, which are nearly all of the file."""
    return sum(len(tensor.raw_data) for tensor in model.graph.initializer)


def write(path: PathLike, model: ModelProto) -> list[Path]:
    """Return the files that were written, the graph's first.

    A file of weights is named after its contents, and is written before the graph that names it. So an
    earlier export stays whole until its graph is replaced.
    """
    target = require_file_name(path)
    if size_of(model) <= LARGEST_FILE:
        _write_graph(path, model)
        _remove_weights_beside(target, but=None)
        return [Path(path)]
    if is_stream(path):
        raise ValueError(f"A model over 2 GB takes two files, so it cannot go to {str(path)!r}. Name a file.")

    weights = target.with_name(f"{target.name}.{_digest_of(model)}.weights")
    is_new = not weights.exists()
    graph = _write_weights(weights, model, like=target)
    try:
        _write_graph(path, graph)
    except OSError:
        if is_new:
            weights.unlink()
        raise
    _remove_weights_beside(target, but=weights)
    return [Path(path), weights if Path(path).is_symlink() else Path(path).with_name(weights.name)]


@contextmanager
def opened(model: ModelProto, more_outputs: Sequence[str] = ()) -> Iterator[Any]:
    """A session on the CPU, which also gives the inner values that `more_outputs` names."""
    count = len(model.graph.output)
    with TemporaryDirectory(prefix="torchspikeqda", ignore_cleanup_errors=True) as folder:
        for name in more_outputs:
            model.graph.output.add(name=name)
        try:
            if size_of(model) <= LARGEST_FILE:
                session = session_of(model.SerializeToString(), device="cpu")
            else:
                session = session_of(write(Path(folder, "model.onnx"), model)[0], device="cpu")
        finally:
            del model.graph.output[count:]
        yield session


def _write_graph(path: PathLike, model: ModelProto) -> None:
    with replacing(path) as file:
        file.write(model.SerializeToString())


def _write_weights(path: Path, model: ModelProto, like: Path) -> ModelProto:
    """Return the model with references to that file in place of its weights."""
    light = ModelProto(
        ir_version=model.ir_version,
        producer_name=model.producer_name,
        opset_import=model.opset_import,
        metadata_props=model.metadata_props,
    )
    light.graph.name = model.graph.name
    for field in ("input", "output", "node", "value_info"):
        getattr(light.graph, field).extend(getattr(model.graph, field))
    with replacing(path, like) as file:
        for tensor in model.graph.initializer:
            data = tensor.raw_data
            if len(data) < _SMALLEST_EXTERNAL:
                light.graph.initializer.append(tensor)
                continue
            file.write(bytes(-file.tell() % _ALIGNMENT))
            reference = light.graph.initializer.add(name=tensor.name, data_type=tensor.data_type)
            reference.dims.extend(tensor.dims)
            reference.data_location = TensorProto.EXTERNAL
            for key, value in {"location": path.name, "offset": file.tell(), "length": len(data)}.items():
                reference.external_data.add(key=key, value=str(value))
            file.write(data)
    return light


def _digest_of(model: ModelProto) -> str:
    digest = hashlib.sha256()
    for tensor in model.graph.initializer:
        digest.update(tensor.raw_data)
    return digest.hexdigest()[:_DIGITS]


def _remove_weights_beside(graph: Path, but: Path | None) -> None:
    """Remove those of earlier exports under this name."""
    pattern = f"{glob.escape(os.fspath(graph))}.{'[0-9a-f]' * _DIGITS}.weights"
    for weights in map(Path, glob.glob(pattern)):
        if weights != but:
            weights.unlink(missing_ok=True)
