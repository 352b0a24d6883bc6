"""Callbacks for the Trainer of either Lightning package, and a ready-made classifier.

The classifier here is a `lightning.pytorch.LightningModule` where `lightning` is installed. For
`pytorch_lightning.Trainer`, import it from `torchspikeqda.pytorch_lightning`.
"""

from ._lightning import classifier as _classifier
from ._lightning import packages as _packages
from ._lightning.probe import SpikedQDAProbe
from ._lightning.refit import RefitHead

__all__ = ["RefitHead", "SpikedQDAClassifier", "SpikedQDAProbe"]

# "lightning.pytorch" if it is installed, and otherwise "pytorch_lightning".
_PREFERRED_PACKAGE = next(iter(_packages.MODULE_CLASSES))


class SpikedQDAClassifier(_classifier.for_package(_PREFERRED_PACKAGE)):  # type: ignore[misc]
    """A frozen backbone and a head that is refitted each epoch.

    It logs `train_`, `val_` and `test_` `loss` and `accuracy` once the head is fitted, and for a multi-label
    head the micro-averaged `f1`. They follow the sample weights, and are the same for any number of ranks.

    Args:
        backbone: Turns a batch's inputs into embeddings. It is frozen in place and kept in eval mode.
        head: The head to fit.
        unpack_batch: As in `SpikedQDAHead.fit_loader`.

    Raises:
        TypeError, ValueError: If the two are swapped, or the backbone already holds the head.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedQDAHead
        >>> model = SpikedQDAClassifier(torch.nn.Linear(4, 8), SpikedQDAHead(8, 2))
        >>> model.backbone.weight.requires_grad  # Fit it with Trainer(max_epochs=1).fit(model, loader).
        False
    """
