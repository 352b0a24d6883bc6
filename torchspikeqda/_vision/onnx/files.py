"""Write an ONNX graph to a file, or open it in onnxruntime, whatever its size.

An ONNX file is one protobuf message, which cannot exceed 2 GiB. The weights of a larger model go into a
second file beside it, NAME.DIGEST.weights, and the graph refers to them as external data.
"""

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
_MIN_EXTERNAL_BYTES = 1024  # Shape inference reads the small constants, so they stay in the graph.
_ALIGNMENT = 2**16  # Each tensor starts at a multiple of this, so that a runtime can map it into memory.
_DIGEST_LENGTH = 8  # in hexadecimal digits


def size_of(model: ModelProto) -> int:
    """Return the size of the weights in bytes, which is nearly all of the file."""
    return sum(len(tensor.raw_data) for tensor in model.graph.initializer)


def write(path: PathLike, model: ModelProto) -> list[Path]:
    """Write the model, and return the files that were written, the graph's first.

    A file of weights is named after its contents, and is written before the graph that names it. So an
    earlier export stays whole until its graph is replaced.
    """
    target = require_file_name(path)
    if size_of(model) <= LARGEST_FILE:
        _write_graph(path, model)
        _remove_earlier_weights(target, keep=None)
        return [Path(path)]
    if is_stream(path):  # a pipe or a device
        raise ValueError(f"A model over 2 GB takes two files, so it cannot go to {str(path)!r}. Name a file.")

    weights = target.with_name(f"{target.name}.{_digest_of(model)}.weights")
    is_new = not weights.exists()  # If not, an earlier export needs the file, and a failure must leave it.
    graph = _write_weights(weights, model, like=target)
    try:
        _write_graph(path, graph)
    except OSError:
        if is_new:
            weights.unlink()
        raise
    _remove_earlier_weights(target, keep=weights)
    if Path(path).is_symlink():  # The weights lie beside the link's target.
        return [Path(path), weights]
    return [Path(path), Path(path).with_name(weights.name)]


@contextmanager
def opened(model: ModelProto, more_outputs: Sequence[str] = ()) -> Iterator[Any]:
    """Open a session on the CPU. It can also output the graph's inner tensors that `more_outputs` names."""
    output_count = len(model.graph.output)
    with TemporaryDirectory(prefix="torchspikeqda", ignore_cleanup_errors=True) as folder:
        for name in more_outputs:
            model.graph.output.add(name=name)
        try:
            if size_of(model) <= LARGEST_FILE:
                session = session_of(model.SerializeToString(), device="cpu")
            else:
                graph_file, _ = write(Path(folder, "model.onnx"), model)
                session = session_of(graph_file, device="cpu")
        finally:
            del model.graph.output[output_count:]  # The caller gets the model back as it was.
        yield session


def _write_graph(path: PathLike, model: ModelProto) -> None:
    with replacing(path) as file:  # a temporary file, which takes the path's place once it is complete
        file.write(model.SerializeToString())


def _write_weights(path: Path, model: ModelProto, like: Path) -> ModelProto:
    """Write the large constants to `path`, and return a copy of the model that only refers to them.

    The file gets the permissions of the file `like`.
    """
    stripped = ModelProto(
        ir_version=model.ir_version,
        producer_name=model.producer_name,
        opset_import=model.opset_import,
        metadata_props=model.metadata_props,
    )
    stripped.graph.name = model.graph.name
    for field in ("input", "output", "node", "value_info"):
        getattr(stripped.graph, field).extend(getattr(model.graph, field))
    with replacing(path, like) as file:
        for tensor in model.graph.initializer:
            data = tensor.raw_data
            if len(data) < _MIN_EXTERNAL_BYTES:
                stripped.graph.initializer.append(tensor)
                continue
            padding = -file.tell() % _ALIGNMENT
            file.write(bytes(padding))
            reference = stripped.graph.initializer.add(name=tensor.name, data_type=tensor.data_type)
            reference.dims.extend(tensor.dims)
            reference.data_location = TensorProto.EXTERNAL
            for key, value in {"location": path.name, "offset": file.tell(), "length": len(data)}.items():
                reference.external_data.add(key=key, value=str(value))
            file.write(data)
    return stripped


def _digest_of(model: ModelProto) -> str:
    digest = hashlib.sha256()
    for tensor in model.graph.initializer:
        digest.update(tensor.raw_data)
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _remove_earlier_weights(graph: Path, keep: Path | None) -> None:
    """Remove the files of weights that earlier exports under this name have left."""
    pattern = f"{glob.escape(os.fspath(graph))}.{'[0-9a-f]' * _DIGEST_LENGTH}.weights"
    for weights in map(Path, glob.glob(pattern)):
        if weights != keep:
            weights.unlink(missing_ok=True)
