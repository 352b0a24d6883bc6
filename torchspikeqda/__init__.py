"""A quadratic classifier head for frozen backbones, with nothing to train and nothing to tune."""

from ._data.statistics import ClassStatistics
from ._features import MultiLayerFeatures
from ._head import SpikedQDAHead
from ._head2d import SpikedQDAHead2d
from ._multilabel import SpikedQDAMultilabelHead
from ._report import ClassReport, Report

__version__ = "0.4.0"
__all__ = [
    "ClassReport",
    "ClassStatistics",
    "MultiLayerFeatures",
    "Report",
    "SpikedQDAHead",
    "SpikedQDAHead2d",
    "SpikedQDAMultilabelHead",
]
