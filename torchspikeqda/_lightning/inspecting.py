"""Ask what kinds of callbacks and module a Trainer runs.

`lightning` and `pytorch_lightning` each have their own copy of every class, and older versions lack some. So
these functions compare the names of classes, where other code would use `isinstance`.
"""

from typing import Any

from .packages import Callback, LightningModule, Trainer

# The name of a dummy parameter of `SpikedQDAClassifier`. It never changes, but DDP needs one to train.
PLACEHOLDER = "_placeholder"
_AVERAGERS = {"StochasticWeightAveraging", "WeightAveraging"}


def class_names_of(instance: Any) -> set[str]:
    """Return the names of an object's class and of all its base classes."""
    return {cls.__name__ for cls in type(instance).__mro__}


def callback_in(trainer: Trainer, class_names: set[str]) -> Callback | None:
    """Find the first of the Trainer's callbacks that is an instance of a class with one of these names."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if class_names_of(callback) & class_names:
            return callback
    return None


def averager_in(trainer: Trainer) -> Callback | None:
    """Find the Trainer's callback that averages the weights, as SWA and EMA do."""
    return callback_in(trainer, _AVERAGERS)


def is_classifier(pl_module: LightningModule) -> bool:
    """Whether the module is a `SpikedQDAClassifier` of either package, by their common base class."""
    return "FrozenClassifier" in class_names_of(pl_module)


def is_learning(pl_module: LightningModule) -> bool:
    """Whether training can change the module's weights."""
    return any(weight.requires_grad for name, weight in pl_module.named_parameters() if name != PLACEHOLDER)
