"""Open an ONNX graph in onnxruntime, on the chosen device and with a thread for each usable core."""

import os
import re
from pathlib import Path
from typing import Any

from .._common.extras import needing_extra
from .._pictures.streaming import usable_cores

CPU = "CPUExecutionProvider"
_CUDA = "CUDAExecutionProvider"
_FATAL_ONLY = 4  # a level of logging. onnxruntime's errors are raised, and need not be logged as well.


def session_of(graph: Path | bytes, device: str | None = None) -> Any:
    """Return an `InferenceSession` for a graph's file or its bytes.

    `device` is "cpu", "cuda" or "cuda:N". If None, it is a GPU where onnxruntime has one.
    """
    with needing_extra("onnx", "Running an ONNX file"):
        import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = _usable_threads()
    # Idle threads would otherwise spin on the cores that decode the next pictures.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    providers = _providers_for(device, onnxruntime.get_available_providers())
    return onnxruntime.InferenceSession(graph, options, providers)


def _usable_threads() -> int:
    """Return the number of cores, unless OMP_NUM_THREADS asks for fewer threads."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return min(int(wanted), usable_cores())
    return usable_cores()


def _providers_for(device: str | None, available: list[str]) -> list[Any]:
    """Return onnxruntime's execution providers for a device, in the order of preference."""
    if device == "cpu" or (device is None and _CUDA not in available):
        return [CPU]
    match = re.fullmatch(r"cuda(?::(\d+))?", device or "cuda")
    if not match or _CUDA not in available:
        raise ValueError(
            f"An ONNX file cannot run on the device {device!r} here. Choose 'cpu', or install "
            "onnxruntime-gpu and choose 'cuda'."
        )
    gpu_number = int(match[1] or 0)
    return [(_CUDA, {"device_id": gpu_number}), CPU]
