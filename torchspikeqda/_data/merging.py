"""One fit from the samples of all ranks."""

import io
import math
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor

from .._common.ranks import failing_together, noting
from .samples import Samples
from .saved import contents_from, state_from

_PIECES = 64  # Rank 0 receives at most 1 / _PIECES of its budget at a time.


def fit_across_ranks(
    samples: Samples, fit: Callable[[Samples], dict[str, Tensor]], device: torch.device, consume: bool
) -> dict[str, Tensor]:
    """Merge the samples and fit on rank 0, and send its state or its error to all ranks.

    Separate fits on each rank could differ by rounding. `fit` may overwrite the merged samples, so without
    `consume` they are merged into a copy of `samples`.
    """
    is_first = dist.get_rank() == 0
    packed = torch.zeros(0, dtype=torch.uint8, device=device)
    with failing_together(True, device):
        if is_first:
            packed = _packed(fit(_receive_all(samples, device, consume)), device)
        else:
            _send(samples, device)
    size = torch.tensor([len(packed)], device=device)
    dist.broadcast(size, 0)
    with failing_together(True, device):
        packed = packed if is_first else packed.new_empty(int(size))
    dist.broadcast(packed, 0)
    return _unpacked(packed)


def _send(samples: Samples, device: torch.device) -> None:
    """Announce each piece's size, and send it once rank 0 has memory for it. Size 0 ends the exchange."""
    wanted = torch.zeros(1, dtype=torch.int64, device=device)
    sample_bytes = samples.task.features * samples.task.dtype.itemsize
    size = math.ceil(max(samples.budget // _PIECES, 2**16) / sample_bytes)
    try:
        for piece in samples.contents.pieces(size):
            packed = _packed(state_from(piece), device)
            dist.send(wanted.fill_(len(packed)), 0)
            dist.recv(wanted, 0)
            if not wanted:
                break
            dist.send(packed, 0)
    finally:
        dist.send(wanted.zero_(), 0)


def _receive_all(samples: Samples, device: torch.device, consume: bool) -> Samples:
    """Merge the other ranks' samples. After a failure, decline their pieces, so that none is left waiting."""
    failures: list[Exception] = []
    size = torch.zeros(1, dtype=torch.int64, device=device)
    if not consume:
        with noting(failures):
            samples = samples.copy()
    for source in range(1, dist.get_world_size()):
        dist.recv(size, source)
        while length := int(size):
            with noting(failures):
                packed = torch.empty(length, dtype=torch.uint8, device=device)
            dist.send(size.fill_(not failures), source)
            if not failures:
                dist.recv(packed, source)
                with noting(failures):
                    samples.merge(contents_from(_unpacked(packed), samples.task.dtype))
            dist.recv(size, source)
    if failures:
        raise failures[0]
    return samples


def _packed(tensors: dict[str, Tensor], device: torch.device) -> Tensor:
    file = io.BytesIO()
    torch.save({name: value.to("cpu", copy=True) for name, value in tensors.items()}, file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8).to(device)


def _unpacked(packed: Tensor) -> dict[str, Tensor]:
    return torch.load(io.BytesIO(packed.cpu().numpy().tobytes()), weights_only=True)
