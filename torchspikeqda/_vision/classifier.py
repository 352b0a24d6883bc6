"""Pickles of release 0.5 look for these classes here."""

from .tasks.classification import ImageClassifier, Prediction

__all__ = ["ImageClassifier", "Prediction"]
