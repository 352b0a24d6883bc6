"""Run a model over data without leaving a trace, and pair what enters the head with its labels."""

import copy
import random
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .inputs import as_embeddings


@contextmanager
def undisturbed(model: Any, device: torch.device) -> Iterator[None]:
    """Eval mode and no grad. Afterwards each module's mode and the global random states are as before."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        backend = getattr(torch, device.type, None)
        if device.type != "cpu" and backend is not None and hasattr(backend, "get_rng_state"):
            restore.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        module = module_behind(model)
        if module is not None:
            for child in module.modules():
                restore.callback(setattr, child, "training", child.training)
            restore.callback(module.train, module.training)  # Runs first, for a train() with other effects.
            module.eval()
        with torch.no_grad():
            yield


def module_behind(model: Any) -> nn.Module | None:
    """The module itself, or the owner of a bound method such as `model.forward_features`."""
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else None


def device_of(model: Any) -> torch.device | None:
    module = module_behind(model)
    tensors = () if module is None else chain(module.parameters(), module.buffers())
    return next((tensor.device for tensor in tensors), None)


@contextmanager
def separate(loader: Iterable[Any]) -> Iterator[Iterable[Any]]:
    """A loader whose pass neither ends one that is under way nor changes the next one's shuffle."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:  # They share one iterator.
        loader = copy.copy(loader)
        loader._iterator = None
    with ExitStack() as restore:
        for owner in (loader, getattr(loader, "sampler", None)):
            generator = getattr(owner, "generator", None)
            if isinstance(generator, torch.Generator):
                restore.callback(generator.set_state, generator.get_state())
        yield loader


def matching_call(calls: list[Tensor], labels: Tensor) -> Tensor:
    """Of the inputs that the head got during one batch, the one that the labels describe."""
    if len(calls) > 1 and labels.ndim and sum(map(len, calls)) == len(labels):
        return torch.cat(calls)
    return next((call for call in calls if call.shape[:1] == labels.shape[:1]), calls[0])


class Unpadded:
    """Cuts a stream of batches off after `rows` rows; None is no limit."""

    def __init__(self, rows: int | None, features: int) -> None:
        self.remaining, self.features = rows, features

    def __call__(self, embeddings: Any, labels: Tensor) -> tuple[Any, Tensor]:
        if self.remaining is None:
            return embeddings, labels
        kept = max(self.remaining, 0)
        self.skip(len(labels))
        if kept >= len(labels):
            return embeddings, labels
        return as_embeddings(embeddings, self.features)[:kept], labels[:kept]

    def skip(self, rows: int) -> None:
        if self.remaining is not None:
            self.remaining -= rows
