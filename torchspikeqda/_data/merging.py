"""Make one fit from the samples of all ranks.

Rank 0 receives the other ranks' samples, fits, and broadcasts the head's state, which is a dict of tensors.
Separate fits on each rank could differ by rounding. Each rank's `Samples` object holds its embeddings and
labels within a `budget` of bytes. `state_from` turns them into named tensors, which `contents_from` reads.

The samples travel in pieces. An error on one rank must not leave another waiting, so each piece takes three
messages:

1. The sender announces the piece's length in bytes. A length of 0 says that it has finished.
2. Rank 0 allocates the memory, and answers 1 to accept the piece, or 0 if anything has failed.
3. The sender sends the piece if it was accepted, and otherwise finishes.
"""

import io
import math
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor

from .._common.ranks import failing_together, noting
from .samples import Samples
from .saved import contents_from, state_from

_PIECES = 64  # A piece holds about 1 / _PIECES of the sender's budget, so rank 0 needs little extra memory.
_MIN_PIECE_BYTES = 2**16


def fit_across_ranks(
    samples: Samples, fit: Callable[[Samples], dict[str, Tensor]], device: torch.device, consume: bool
) -> dict[str, Tensor]:
    """Merge the samples and fit on rank 0. Every rank calls this, and gets the same state or the same error.

    `fit` may overwrite the merged samples. With `consume`, the caller gives up `samples`, and the merge goes
    into them. Otherwise it goes into a copy. `device` is where the messages between the ranks are held.
    """
    is_rank_zero = dist.get_rank() == 0
    packed_state = torch.zeros(0, dtype=torch.uint8, device=device)
    # If this block raises on one rank, it raises on all. True says that the run is distributed.
    with failing_together(True, device):
        if is_rank_zero:
            packed_state = _to_bytes(fit(_receive_samples(samples, device, consume)), device)
        else:
            _send_samples(samples, device)

    # Broadcast the state's length first, so that the other ranks can make room for it.
    length = torch.tensor([len(packed_state)], device=device)
    dist.broadcast(length, src=0)
    with failing_together(True, device):  # The allocation may fail on one rank alone.
        if not is_rank_zero:
            packed_state = packed_state.new_empty(int(length))
    dist.broadcast(packed_state, src=0)
    return _from_bytes(packed_state)


def _send_samples(samples: Samples, device: torch.device) -> None:
    message = torch.zeros(1, dtype=torch.int64, device=device)  # holds each length and each answer
    sample_bytes = samples.task.features * samples.task.dtype.itemsize
    piece_bytes = max(samples.budget // _PIECES, _MIN_PIECE_BYTES)
    samples_per_piece = math.ceil(piece_bytes / sample_bytes)
    try:
        for piece in samples.contents.pieces(samples_per_piece):
            packed = _to_bytes(state_from(piece), device)
            dist.send(message.fill_(len(packed)), dst=0)
            dist.recv(message, src=0)
            is_accepted = bool(message)
            if not is_accepted:
                break
            dist.send(packed, dst=0)
    finally:
        dist.send(message.zero_(), dst=0)  # the length 0, also after an error


def _receive_samples(samples: Samples, device: torch.device, consume: bool) -> Samples:
    """Merge the other ranks' samples into rank 0's. An error is raised only once they have all finished."""
    failures: list[Exception] = []  # `noting` catches an error and appends it here.
    message = torch.zeros(1, dtype=torch.int64, device=device)  # holds each length and each answer
    if not consume:
        with noting(failures):
            samples = samples.copy()

    for sender in range(1, dist.get_world_size()):
        dist.recv(message, src=sender)
        while length := int(message):
            with noting(failures):
                packed = torch.empty(length, dtype=torch.uint8, device=device)
            is_accepted = not failures
            dist.send(message.fill_(is_accepted), dst=sender)
            if is_accepted:
                dist.recv(packed, src=sender)
                with noting(failures):
                    samples.merge(contents_from(_from_bytes(packed), samples.task.dtype))
            dist.recv(message, src=sender)
    if failures:
        raise failures[0]
    return samples


def _to_bytes(tensors: dict[str, Tensor], device: torch.device) -> Tensor:
    """Serialize named tensors into one tensor of bytes."""
    file = io.BytesIO()
    # Copy, because `torch.save` would write the whole storage behind a view.
    torch.save({name: value.to("cpu", copy=True) for name, value in tensors.items()}, file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8).to(device)


def _from_bytes(packed: Tensor) -> dict[str, Tensor]:
    return torch.load(io.BytesIO(packed.cpu().numpy().tobytes()), weights_only=True)
