"""`AnomalyDetector`, the picture model that finds defects, and its `AnomalyPrediction`.

It measures how far a picture, and each part of it, lies from the normal pictures of the fit. This file has
its two ways to fit, and its evaluation. `anomaly_fitting.py` does the fit, and the base class `PictureModel`
predicts, saves, loads and exports.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._anomaly import SpikedAnomalyHead
from ..._common.writing import PathLike
from ..._metrics.anomalies import AnomalyEvaluation
from ..._pictures.conditions import condition_samples, normal_samples
from ..._pictures.resizing import resized_map
from ..._pictures.samples import Sample, as_pictures
from ..._tasks.anomalies import AnomalyDetection
from ..._tasks.task import Result
from .. import anomaly_fitting
from ..building import FitOptions
from ..devices import Device
from ..model import PictureModel
from ..outputs import HeadOutputs

_DEFAULT_BACKBONE = AnomalyDetection.default_backbone


class AnomalyPrediction:
    """What `AnomalyDetector.predict` says of one picture.

    Args:
        result: The model's outputs. Only `predict` makes one.

    Attributes:
        path: The picture's file, or None for a Pillow image that has none.
        score: Higher is more anomalous. NaN if the picture cannot be read.
        novelty: The share of normal pictures that have a lower score, from 0 to 1. NaN likewise.
        heat: Each pixel's distance from the normal pictures, [H, W] at the picture's own size, in the units
            of `score`. It is computed when it is first read. None if the picture cannot be read.

    Example:
        >>> import timm
        >>> from PIL import Image
        >>> from torchspikeqda.vision import AnomalyDetector
        >>> good = [Image.effect_noise((32, 32), 20) for _ in range(4)]
        >>> options = {"backbone": timm.create_model("test_resnet"), "image_size": 32, "progress": False}
        >>> AnomalyDetector.from_files(good, **options).predict(good[0].resize((60, 40)))[0].heat.shape
        torch.Size([40, 60])
    """

    def __init__(self, result: Result) -> None:
        self.path = result.path
        self.score = float(result.outputs.get("score", math.nan))
        self.novelty = float(result.outputs.get("novelty", math.nan))
        self._distances = result.outputs.get("distances")
        self._size = result.size

    @cached_property
    def heat(self) -> Tensor | None:
        return None if self._distances is None else torch.from_numpy(resized_map(self._distances, self._size))

    def __repr__(self) -> str:
        return f"AnomalyPrediction(path={self.path!r}, score={self.score:.4g}, novelty={self.novelty:.4g})"


class _Outputs(HeadOutputs):
    """Takes maps [N, p, h, w] to distances [N, h, w], and each picture's score and novelty [N]."""

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        distances = self.head(x)
        score = self.head.score_of(distances)
        return {"score": score, "novelty": self.head.novelty_of(score), "distances": distances}

    def for_export(self, x: Tensor, size: Sequence[int]) -> dict[str, Tensor]:
        outputs = self(x)
        heat = F.interpolate(outputs["distances"][:, None], size, mode="bilinear")[:, 0]  # [N, *size]
        return outputs | {"heat": heat}


class AnomalyDetector(PictureModel[AnomalyPrediction, AnomalyEvaluation]):
    """Finds defects, having seen good pictures alone. It is used and saved as `ImageClassifier` is.

    Make one with `from_folder`, `from_files` or `load`. Calling it gives distances [N, h, w] on the grid of
    its features, which covers the whole picture.

    Args:
        features: Turns a batch of pictures into maps.
        head: A fitted `SpikedAnomalyHead`.
        ranges: The values that become black and white in pictures of more than eight bits.
        evaluation: How well the fit did on held-out pictures.
        bands: The bands that are read of each picture, or None.

    Example:
        >>> import timm
        >>> from PIL import Image
        >>> good = [Image.effect_noise((64, 64), 20) for _ in range(8)]
        >>> backbone = timm.create_model("test_resnet")
        >>> model = AnomalyDetector.from_files(good, backbone=backbone, image_size=64, progress=False)
        >>> spotted = good[0].copy()
        >>> spotted.paste(255, (20, 20, 40, 40))
        >>> model.predict(spotted)[0].novelty > 0.95
        True
    """

    _task_type = AnomalyDetection
    _head_type = SpikedAnomalyHead
    _outputs_type = _Outputs

    @classmethod
    def from_folder(
        cls,
        folder: PathLike,
        *,
        backbone: Any = _DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] | None = None,
        bands: int | Sequence[int] | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "AnomalyDetector":
        """Fit on a folder of good pictures.

        Args:
            folder: The good pictures. In MVTec's layout, the fit is on train/good, and `evaluation` is on
                test/ and ground_truth/.
            backbone: As in `from_files`, and so are the arguments below.
            image_size: A side or (height, width).
            bands: One or three, counted from 1.
            device: Where to run.
            batch_size: How many pictures to embed at once.
            progress: Whether to show the progress.

        Returns:
            The fitted detector.

        Raises:
            OSError, TypeError, ValueError: If the folder holds no pictures, or as in `from_files`.
        """
        options = FitOptions(
            backbone, image_size, bands=bands, device=device, batch_size=batch_size, progress=progress
        )
        return cls._fit(normal_samples(Path(folder)), options)

    @classmethod
    def from_files(
        cls,
        images: Any,
        *,
        groups: Any = None,
        backbone: Any = _DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] | None = None,
        bands: int | Sequence[int] | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "AnomalyDetector":
        """Fit on good pictures, from as few as four. One that cannot be read is named in a warning.

        Args:
            images: Paths or Pillow images.
            groups: As in `ImageClassifier.from_files`. In the novelty, each group has the same weight,
                however many pictures it has.
            backbone: As in `ImageClassifier.from_files`.
            image_size: The side or (height, width) at which the backbone sees a picture. If None, the
                pictures' shape at about 252 pixels a side. Raise it for defects of a few pixels.
            bands: As in `ImageClassifier.from_files`.
            device: Where to run. If None, a GPU where there is one.
            batch_size: How many pictures to embed at once, in the fit and afterwards. If None, it follows
                the device.
            progress: Whether to show the progress on standard error.

        Returns:
            The fitted detector, with its cross-validated `evaluation`.

        Raises:
            OSError: If a backbone cannot be downloaded.
            TypeError, ValueError: If an argument is out of range, or the pictures are all copies of one.
        """
        pictures = as_pictures(images)
        labels = ["good"] * len(pictures)
        # A picture's condition is good or a kind of defect. These have no masks, and come from no table.
        samples = condition_samples(pictures, labels, None, groups, {}, progress)
        options = FitOptions(
            backbone, image_size, bands=bands, device=device, batch_size=batch_size, progress=progress
        )
        return cls._fit(samples, options)

    def evaluate(
        self,
        folder: Any,
        labels: Any = None,
        *,
        masks: Any = None,
        groups: Any = None,
        progress: bool = True,
        **table: Any,
    ) -> AnomalyEvaluation:
        """Measure the detector on good pictures and on pictures with defects.

        Args:
            folder: A folder with good/ and a subfolder for each kind of defect, a folder in MVTec's layout,
                or a table. With `labels`, paths or Pillow images.
            labels: For each picture "good", False or 0, or else its kind of defect.
            masks: The defects' masks, as a folder or as a list with an entry for each picture.
            groups: With `labels`, as in `from_files`.
            progress: Whether to show the progress on standard error, if this takes a while.
            table: For a table, the arguments of `ImageClassifier.from_table` that say how to read it.

        Returns:
            The AUROC of the pictures, the figures for pixels where there are masks, and more.

        Raises:
            OSError, TypeError, ValueError: If no picture can be read.
        """
        samples = condition_samples(folder, labels, masks, groups, table, progress)
        return self._evaluated_on(samples, progress)

    @classmethod
    def _fit(cls, samples: Sequence[Sample], options: FitOptions) -> "AnomalyDetector":
        # The survey says how the pictures were read. `_install` takes over the fit's evaluation.
        features, survey, fitted = anomaly_fitting.fit(samples, options, cls._outputs_type)
        model = cls(features, fitted.head, survey.ranges, evaluation=None, bands=survey.bands)
        model._install(fitted)
        return model

    def _prediction(self, task: AnomalyDetection, result: Result) -> AnomalyPrediction:
        return AnomalyPrediction(result)

    def _settings(self) -> dict[str, Any]:
        """Return the threshold and the heat maps' range. They follow from the head, so none is kept here."""
        return anomaly_fitting.settings_of(self.head)
