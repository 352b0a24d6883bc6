"""From a folder of pictures to a classifier that can be saved, served and exported."""

from ._common.extras import needing_extra as _needing_extra

with _needing_extra("vision", "Classifying pictures"):
    from ._vision.model import load
    from ._vision.tasks.classification import ImageClassifier, Prediction

__all__ = ["ImageClassifier", "Prediction", "load"]
