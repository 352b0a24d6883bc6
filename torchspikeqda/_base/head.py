"""The base class of the public heads."""

from .fitting import FittingMixin
from .predicting import PredictingMixin
from .saving import SavingMixin


class Head(FittingMixin, PredictingMixin, SavingMixin):
    """A quadratic function of the embedding, held in buffers. A subclass says how it is fitted.

    Each mixin adds one job to `HeadModule`, which owns all the state.
    """
