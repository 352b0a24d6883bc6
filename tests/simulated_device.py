"""A pretend accelerator: real values held on the CPU, with CUDA's rules for mixing devices.

Importing it affects the whole process, and it uses a private torch API.
"""

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend


class _Backend(torch.utils.backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("sim", backend_module=_Backend())
DEVICE = torch.device("sim", 0)
aten = torch.ops.aten
_INDEXING = {
    aten.index.Tensor,
    aten.index_put_.default,
    aten.index_put.default,
    aten._index_put_impl_.default,
}


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=DEVICE,
        )
        self.host = host
        return self

    def __repr__(self):
        return f"sim({self.host})"

    def tolist(self):
        return self.host.tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run_operator(op, *args, **(kwargs or {}))


def _map_tensors(function, value):
    """Apply a function to each tensor in an operator's arguments or results. `tree_map` is much slower."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_map_tensors(function, item) for item in value])
    if isinstance(value, dict):
        return {name: _map_tensors(function, item) for name, item in value.items()}
    return value


def run_operator(op, *args, **kwargs):
    tensors = []
    _map_tensors(tensors.append, (args, kwargs))
    checked = tensors
    if op is aten.copy_.default:
        checked = []
    elif op in _INDEXING and isinstance(args[0], SimTensor):
        checked = [t for t in args[2:] if isinstance(t, torch.Tensor)]  # CPU indices are legal
    if any(not isinstance(t, SimTensor) and t.ndim > 0 for t in checked):
        raise RuntimeError(f"{op}: expected all tensors on {DEVICE}, found one on cpu")

    target = kwargs.get("device")
    if target is not None:
        kwargs["device"] = torch.device("cpu")
    originals = {id(getattr(t, "host", t)): t for t in tensors}
    args, kwargs = _map_tensors(lambda t: getattr(t, "host", t), (args, kwargs))
    out = op(*args, **kwargs)
    if target is not None and torch.device(target).type == "cpu":
        return out

    def wrap(t):
        return originals[id(t)] if op._schema.is_mutable and id(t) in originals else SimTensor(t)

    return _map_tensors(wrap, out)


_LIBRARY = torch.library.Library("aten", "IMPL")
for _name in (
    "empty.memory_format",
    "empty_strided",
    "eye",
    "eye.m",
    "arange",
    "arange.start",
    "arange.start_step",
    "linspace",
):
    _packet, _, _overload = _name.partition(".")
    _op = getattr(getattr(aten, _packet), _overload or "default")
    _LIBRARY.impl(_name, lambda *a, _op=_op, **k: run_operator(_op, *a, **k), "PrivateUse1")


def _copy_from(source, destination, non_blocking=False):
    getattr(destination, "host", destination).copy_(getattr(source, "host", source))
    return destination


_LIBRARY.impl("_copy_from", _copy_from, "PrivateUse1")
