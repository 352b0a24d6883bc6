"""Callbacks for the Trainer of either Lightning package, and a ready-made classifier.

The classifier here is a `lightning.pytorch.LightningModule` where `lightning` is installed. For
`pytorch_lightning.Trainer`, import it from `torchspikeqda.pytorch_lightning`.
"""

from ._lightning import classifier as _classifier
from ._lightning import packages as _packages
from ._lightning.probe import SpikedQDAProbe
from ._lightning.refit import RefitHead

__all__ = ["RefitHead", "SpikedQDAClassifier", "SpikedQDAProbe"]


class SpikedQDAClassifier(_classifier.for_package(next(iter(_packages.MODULE_CLASSES)))):  # type: ignore[misc]
    """A frozen backbone and a head that is refitted each epoch.

    It logs `train_`, `val_` and `test_` `loss` and `accuracy` once the head is fitted.

    Args:
        backbone: Turns a batch's inputs into embeddings. It is frozen in place and kept in eval mode.
        head: The head to fit.
        unpack_batch: A function from a batch to (inputs, labels) or (inputs, labels, groups).
    """
