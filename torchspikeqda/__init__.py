"""A quadratic classifier head for frozen backbones, with nothing to train and nothing to tune."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._anomaly import SpikedAnomalyHead
    from ._anomaly_report import AnomalyReport
    from ._data.statistics import ClassStatistics
    from ._evaluation.result import Evaluation
    from ._evaluation.running import cross_validate, evaluate
    from ._features import MultiLayerFeatures
    from ._head import SpikedQDAHead
    from ._head2d import SpikedQDAHead2d
    from ._heat import heat_maps
    from ._maps import MultiLayerMaps
    from ._multilabel import SpikedQDAMultilabelHead
    from ._report import ClassReport, Report

__version__ = "0.6.0"
__all__ = [
    "AnomalyReport",
    "ClassReport",
    "ClassStatistics",
    "Evaluation",
    "MultiLayerFeatures",
    "MultiLayerMaps",
    "Report",
    "SpikedAnomalyHead",
    "SpikedQDAHead",
    "SpikedQDAHead2d",
    "SpikedQDAMultilabelHead",
    "cross_validate",
    "evaluate",
    "heat_maps",
]

# Each name is imported on first use, so that `torchspikeqda --help` need not wait for torch.
_MODULES = {
    "AnomalyReport": "._anomaly_report",
    "ClassReport": "._report",
    "ClassStatistics": "._data.statistics",
    "Evaluation": "._evaluation.result",
    "MultiLayerFeatures": "._features",
    "MultiLayerMaps": "._maps",
    "Report": "._report",
    "SpikedAnomalyHead": "._anomaly",
    "SpikedQDAHead": "._head",
    "SpikedQDAHead2d": "._head2d",
    "SpikedQDAMultilabelHead": "._multilabel",
    "cross_validate": "._evaluation.running",
    "evaluate": "._evaluation.running",
    "heat_maps": "._heat",
}

if not TYPE_CHECKING:  # A type checker should go on reporting names that do not exist.

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_MODULES[name], __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
