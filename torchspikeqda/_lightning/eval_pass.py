"""An eval-mode pass over the callback's own loader, which leaves the training run unchanged."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
)

from .._base.head import Head
from .._base.module import listener_of
from .._common.messages import WarningLog
from .._common.ranks import failing_together
from .._inputs.batch import Batch
from .._passes.augmentation import AugmentationCheck
from .._passes.batches import BatchReader
from .._passes.models import call, undisturbed, unwrapped
from .._passes.run import Embedder
from .finding import backbone_at
from .packages import Trainer

LoaderSource = Iterable[Any] | Callable[[], Iterable[Any]]
_LOADER_SETTINGS = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "multiprocessing_context")


class EvalPass(NamedTuple):
    """Embeds a loader's batches with the Trainer's module, which treats them as in validation."""

    trainer: Trainer
    backbone: str  # its attribute path
    head: Head
    reader: BatchReader
    warnings: WarningLog

    def run(
        self,
        source: LoaderSource,
        consume: Callable[[Batch], object],
        *,
        labeled: bool = True,
        check: AugmentationCheck | None = None,
    ) -> Iterable[Any]:
        """Give `consume` this rank's batches, and return the loader. An error is raised on all ranks."""
        is_distributed = self.trainer.world_size > 1
        with failing_together(is_distributed, self.trainer.strategy.root_device), self.warnings.once_each():
            return self._run_on_this_rank(source, consume, labeled, check)

    def _run_on_this_rank(
        self,
        source: LoaderSource,
        consume: Callable[[Batch], object],
        labeled: bool,
        check: AugmentationCheck | None,
    ) -> Iterable[Any]:
        trainer = self.trainer
        pl_module = trainer.lightning_module
        stage = trainer.state.stage
        embedder = self._embedder()

        def transferred(batches: Iterable[Any]) -> Iterable[Any]:
            watched = check.watching(batches, loader) if check else batches
            return (transfer(trainer, batch) for batch in watched)

        with undisturbed(pl_module, pl_module.device):
            loader = source if isinstance(source, Iterable | Dataset) else source()
            share = _shard(loader, trainer.global_rank, trainer.world_size)
            trainer.validating = True  # Transfer hooks that augment ask the trainer whether it is training.
            try:
                embedder.run(share, consume, transferred, labeled=labeled)
            finally:
                trainer.state.stage = stage
        return loader

    def _embedder(self) -> Embedder:
        """Calls the backbone in the Trainer's precision."""
        model = unwrapped(backbone_at(self.trainer.lightning_module, self.backbone))
        precision = self.trainer.precision_plugin

        def embed(inputs: Any) -> Any:
            with precision.forward_context():
                return call(model, inputs)

        return Embedder(
            head=self.head, listener=listener_of(self.head), model=model, embed=embed, reader=self.reader
        )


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
