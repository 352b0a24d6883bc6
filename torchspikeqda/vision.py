"""From a folder of pictures to a model for classes, tags, masks or anomalies, to save, serve and export."""

from ._common.extras import needing_extra as _needing_extra

with _needing_extra("vision", "Working with pictures"):
    from ._metrics.anomalies import AnomalyEvaluation
    from ._metrics.masks import MaskEvaluation
    from ._pictures.in_memory import read_folder
    from ._vision.model import load
    from ._vision.tasks.anomalies import AnomalyDetector, AnomalyPrediction
    from ._vision.tasks.classification import ImageClassifier, Prediction
    from ._vision.tasks.masks import ImageSegmenter, MaskPrediction
    from ._vision.tasks.tags import ImageTagger, TagPrediction

__all__ = [
    "AnomalyDetector",
    "AnomalyEvaluation",
    "AnomalyPrediction",
    "ImageClassifier",
    "ImageSegmenter",
    "ImageTagger",
    "MaskEvaluation",
    "MaskPrediction",
    "Prediction",
    "TagPrediction",
    "load",
    "read_folder",
]
