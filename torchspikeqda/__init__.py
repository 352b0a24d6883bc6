"""A quadratic classifier head for frozen backbones, with nothing to train and nothing to tune."""

from ._data.statistics import ClassStatistics
from ._evaluation.result import Evaluation
from ._evaluation.running import cross_validate, evaluate
from ._features import MultiLayerFeatures
from ._head import SpikedQDAHead
from ._head2d import SpikedQDAHead2d
from ._multilabel import SpikedQDAMultilabelHead
from ._report import ClassReport, Report

__version__ = "0.5.0"
__all__ = [
    "ClassReport",
    "ClassStatistics",
    "Evaluation",
    "MultiLayerFeatures",
    "Report",
    "SpikedQDAHead",
    "SpikedQDAHead2d",
    "SpikedQDAMultilabelHead",
    "cross_validate",
    "evaluate",
]
