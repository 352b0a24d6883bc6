"""Find the layers that give other embeddings in training mode than in the eval mode of a fit."""

from typing import Any

from torch import nn

from .._common.messages import warn
from .models import module_behind

# Where torch, torchvision, timm and transformers keep the probability of a dropout or a stochastic depth.
_RATE_NAMES = ("p", "dropout", "drop_prob", "drop_rate")


def training_batch_norms(model: Any) -> list[nn.Module]:
    """The layers that normalize by each batch's statistics, but in eval mode would use their running ones."""
    layers = module_behind(model).modules()  # For a bound method, these are its owner's.
    return [layer for layer in layers if layer.training and getattr(layer, "track_running_stats", False)]


def warn_of_training_mode(model: Any) -> None:
    """After a fit, warn if calling the model as it is would give other embeddings than the fit saw."""
    dropouts = [
        layer for layer in module_behind(model).modules() if layer.training and _has_dropout_rate(layer)
    ]
    kinds = sorted({type(layer).__name__ for layer in training_batch_norms(model) + dropouts})
    if kinds:
        warn(
            "The head was fitted on the model's embeddings in eval mode, but the model is in training mode, "
            f"where its {' and '.join(kinds)} layers give other embeddings. Call model.eval() before you "
            "predict. To silence this warning, call it before fit_loader."
        )


def _has_dropout_rate(layer: nn.Module) -> bool:
    rates = [getattr(layer, name, None) for name in _RATE_NAMES]
    return any(isinstance(rate, float) and 0 < rate < 1 for rate in rates)
