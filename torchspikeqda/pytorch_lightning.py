"""The names of `torchspikeqda.lightning`, for those who `import pytorch_lightning`."""

import pytorch_lightning as _package  # noqa: F401 (without it, this is the error to see)

from ._lightning import classifier as _classifier
from ._lightning.probe import SpikedQDAProbe
from ._lightning.refit import RefitHead

__all__ = ["RefitHead", "SpikedQDAClassifier", "SpikedQDAProbe"]


class SpikedQDAClassifier(_classifier.for_package("pytorch_lightning")):  # type: ignore[misc]
    """`torchspikeqda.lightning.SpikedQDAClassifier` as a `pytorch_lightning.LightningModule`.

    Args:
        backbone: As there.
        head: As there.
        unpack_batch: As there.

    Raises:
        TypeError, ValueError: As there.

    Example:
        >>> import pytorch_lightning
        >>> issubclass(SpikedQDAClassifier, pytorch_lightning.LightningModule)
        True
    """
