"""An alias of `tasks/classification.py`. Pickles of release 0.5 name these classes by this module."""

from .tasks.classification import ImageClassifier, Prediction

__all__ = ["ImageClassifier", "Prediction"]
