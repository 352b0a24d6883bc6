"""A closed-form quadratic classifier head for frozen backbones."""

from ._head import SpikedQDAHead
from ._report import ClassReport, Report
from ._statistics import ClassStatistics

__all__ = ["ClassReport", "ClassStatistics", "Report", "SpikedQDAHead"]
