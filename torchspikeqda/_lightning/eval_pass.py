"""An eval-mode pass over the callback's own loader, which leaves the training run unchanged."""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
)

from .._base import Head
from .._inputs.batch import Batch
from .._passes.augmentation import AugmentationCheck
from .._passes.batches import BatchReader
from .._passes.models import call, undisturbed, unwrapped
from .._passes.run import Embedder
from .packages import LightningModule, Trainer

LoaderSource = Iterable[Any] | Callable[[], Iterable[Any]]
_LOADER_SETTINGS = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "multiprocessing_context")


def attribute_at(pl_module: LightningModule, path: str, argument: str) -> Any:
    try:
        return attrgetter(path)(pl_module)
    except AttributeError as error:
        raise ValueError(
            f"{type(pl_module).__name__} has no attribute {path!r}. Set {argument}= to the attribute's "
            f"dotted path; the module's children are {[name for name, _ in pl_module.named_children()]}."
        ) from error


def backbone_at(pl_module: LightningModule, path: str) -> Callable[[Any], Any]:
    backbone = attribute_at(pl_module, path, "backbone")
    if not callable(backbone) or getattr(backbone, "__qualname__", "") == "LightningModule.forward":
        raise ValueError(
            f"{type(pl_module).__name__}.{path} cannot embed a batch. Set backbone= to the name of the "
            "submodule or method that turns inputs into embeddings."
        )
    return pl_module if path == "forward" else backbone


def run_pass(
    trainer: Trainer,
    source: LoaderSource,
    backbone: str,
    head: Head,
    reader: BatchReader,
    consume: Callable[[Batch], object],
    labeled: bool,
    check: AugmentationCheck | None,
) -> Iterable[Any]:
    """`Embedder.run` on this rank's samples, with batches treated as in validation. Returns the loader."""
    pl_module = trainer.lightning_module
    stage = trainer.state.stage
    model = unwrapped(backbone_at(pl_module, backbone))
    precision = trainer.precision_plugin

    def transferred(batches: Iterable[Any]) -> Iterable[Any]:
        watched = check.watching(batches, loader) if check else batches
        return (transfer(trainer, batch) for batch in watched)

    def embed(inputs: Any) -> Any:
        with precision.forward_context():
            return call(model, inputs)

    with undisturbed(pl_module, pl_module.device):
        loader = source if isinstance(source, Iterable | Dataset) else source()
        share = _shard(loader, trainer.global_rank, trainer.world_size)
        trainer.validating = True  # Transfer hooks that augment ask the trainer whether it is training.
        try:
            Embedder(head, model, embed, reader).run(share, consume, transferred, labeled=labeled)
        finally:
            trainer.state.stage = stage
    return loader


def transfer(trainer: Trainer, batch: Any) -> Any:
    """Take a batch through the Trainer's precision and the module's transfer hooks, as a step's batch is."""
    converted = trainer.precision_plugin.convert_input(batch)
    return trainer.strategy.batch_to_device(trainer.lightning_module._on_before_batch_transfer(converted))


def _shard(loader: Any, rank: int, ranks: int) -> Iterable[Any]:
    """This rank's share of a plain DataLoader, with no padding. Any other loader runs as it is."""
    if ranks == 1 or type(loader) is not DataLoader or type(loader.batch_sampler) is not BatchSampler:
        return loader
    dataset: Any = loader.dataset
    sampler: Any = loader.batch_sampler.sampler
    is_plain = type(sampler) in (SequentialSampler, RandomSampler) and len(sampler) == len(dataset)
    if not (is_plain or type(sampler) is DistributedSampler):
        return loader
    settings = {name: getattr(loader, name) for name in _LOADER_SETTINGS}
    share = range(rank, len(dataset), ranks)
    return DataLoader(dataset, loader.batch_sampler.batch_size, sampler=share, **settings)
