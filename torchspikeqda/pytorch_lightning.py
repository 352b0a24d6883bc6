"""The names of `torchspikeqda.lightning`, for those who `import pytorch_lightning`."""

# This import is only a check. If the package is missing, the user gets Python's usual error, which names it.
import pytorch_lightning as _package  # noqa: F401

from ._lightning import classifier as _classifier
from ._lightning.probe import SpikedQDAProbe
from ._lightning.refit import RefitHead

__all__ = ["RefitHead", "SpikedQDAClassifier", "SpikedQDAProbe"]


class SpikedQDAClassifier(_classifier.for_package("pytorch_lightning")):  # type: ignore[misc]
    """`torchspikeqda.lightning.SpikedQDAClassifier` as a `pytorch_lightning.LightningModule`.

    Args:
        backbone: Turns a batch's inputs into embeddings. It is frozen in place and kept in eval mode.
        head: The head to fit.
        unpack_batch: As in `SpikedQDAHead.fit_loader`.

    Raises:
        TypeError, ValueError: If the two are swapped, or the backbone already holds the head.

    Example:
        >>> import pytorch_lightning
        >>> issubclass(SpikedQDAClassifier, pytorch_lightning.LightningModule)
        True
    """
