"""A closed-form quadratic classifier head for frozen backbones."""

from ._data.statistics import ClassStatistics
from ._head import SpikedQDAHead
from ._head2d import SpikedQDAHead2d
from ._report import ClassReport, Report

__all__ = ["ClassReport", "ClassStatistics", "Report", "SpikedQDAHead", "SpikedQDAHead2d"]
