"""The eval-mode pass: embed the samples of a callback's own loader, without disturbing the training run.

Lightning does not know that loader. So the pass itself does what Lightning does for a validation loader. It
splits the samples between the ranks, sends each batch through the module's transfer hooks, and runs the
backbone in the Trainer's precision. Afterwards the modules' modes and the random states are as before.
"""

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

LoaderSource = Iterable[Any] | Callable[[], Iterable[Any]]  # a loader, or a function that returns one
# What one rank's share of a DataLoader takes over from the whole loader.
_LOADER_SETTINGS = ("num_workers", "collate_fn", "pin_memory", "worker_init_fn", "multiprocessing_context")


class EvalPass(NamedTuple):
    trainer: Trainer
    backbone: str  # the backbone's attribute path in the Trainer's module
    head: Head
    reader: BatchReader  # finds the inputs and the labels in a batch
    warnings: WarningLog  # gives each warning once, however many passes meet it

    def run(
        self,
        source: LoaderSource,
        consume: Callable[[Batch], object],
        *,
        labeled: bool = True,
        check: AugmentationCheck | None = None,
    ) -> Iterable[Any]:
        """Embed this rank's share of the samples. An error on one rank is raised on all.

        Args:
            source: The loader, or a function that returns it.
            consume: Is called with each batch's embeddings and labels, once they have been checked.
            labeled: Whether the batches hold labels.
            check: If given, it watches the loading for signs of augmentation.

        Returns:
            The loader.
        """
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
        earlier_stage = trainer.state.stage
        embedder = self._embedder()

        with undisturbed(pl_module, pl_module.device):  # in eval mode, and without gradients
            loader = source if isinstance(source, Iterable | Dataset) else source()
            share = _share_of_rank(loader, trainer.global_rank, trainer.world_size)

            def transfer_each(batches: Iterable[Any]) -> Iterable[Any]:
                if check:
                    batches = check.watching(batches, loader)
                return (transfer(trainer, batch) for batch in batches)

            trainer.validating = True  # Transfer hooks that augment ask the trainer whether it is training.
            try:
                embedder.run(share, consume, transfer_each, labeled=labeled)
            finally:
                trainer.state.stage = earlier_stage
        return loader

    def _embedder(self) -> Embedder:
        """Make the object that loops over a loader, and calls the backbone in the Trainer's precision.

        The backbone may return the embeddings, or call the head. In that case the head's *listener* captures
        the head's inputs, and those are the embeddings.
        """
        # Any DDP wrapper is taken off, because it would communicate with the other ranks.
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
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch)
    return trainer.strategy.batch_to_device(batch)


def _share_of_rank(loader: Any, rank: int, world_size: int) -> Iterable[Any]:
    """Make a loader of this rank's samples, without the padding that a DistributedSampler would add.

    Only a plain DataLoader can be split like that. Any other loader is returned as it is.
    """
    if world_size == 1 or not _is_plain(loader):
        return loader
    settings = {name: getattr(loader, name) for name in _LOADER_SETTINGS}
    indices = range(rank, len(loader.dataset), world_size)
    return DataLoader(loader.dataset, loader.batch_sampler.batch_size, sampler=indices, **settings)


def _is_plain(loader: Any) -> bool:
    """Whether the loader passes over its whole data set with torch's own classes, and no subclasses."""
    if type(loader) is not DataLoader or type(loader.batch_sampler) is not BatchSampler:
        return False
    dataset: Any = loader.dataset
    sampler: Any = loader.batch_sampler.sampler
    if type(sampler) is DistributedSampler:  # Its length is one rank's share, but all ranks cover the set.
        return True
    return type(sampler) in (SequentialSampler, RandomSampler) and len(sampler) == len(dataset)
