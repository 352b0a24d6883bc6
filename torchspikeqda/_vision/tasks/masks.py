"""`ImageSegmenter`, the picture model that gives each pixel a class, and its `MaskPrediction`.

This file has its two ways to fit, and its evaluation. `mask_fitting.py` does the fit, and the base class
`PictureModel` predicts, saves, loads and exports. The coding of the masks says which of their values or
colors stands for which class. It is found in the fit, and predicted masks use it too.

Axes: N pictures of H by W pixels, feature maps of h by w positions with p features, and K classes.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ..._common.writing import PathLike
from ..._head2d import SpikedQDAHead2d
from ..._metrics.masks import MaskEvaluation
from ..._pictures.masks.codings import Coding
from ..._pictures.masks.pairing import listed_mask_samples, mask_samples
from ..._pictures.samples import Sample
from ..._tasks.masks import Segmentation, indices_of
from ..._tasks.task import Result
from .. import mask_fitting
from ..building import DEFAULT_BACKBONE, FitOptions
from ..devices import Device
from ..model import PictureModel
from ..outputs import HeadOutputs


class MaskPrediction:
    """What `ImageSegmenter.predict` says of one picture. The masks have the picture's own size.

    They are computed when they are first read, so a list of predictions takes little memory. All are None if
    the picture cannot be read.

    Args:
        result: The model's outputs. Only `predict` makes one.
        coding: That of the training masks.

    Attributes:
        path: The picture's file, or None for a Pillow image that has none.
        mask: In the coding of the training masks: their values [H, W], or their colors [H, W, 3].
        indices: Each pixel's place in `class_names`, [H, W].
        image: The mask as a Pillow image, with any palette of the training masks. Save it as PNG.

    Example:
        >>> import timm
        >>> from PIL import Image
        >>> from torchspikeqda.vision import ImageSegmenter
        >>> masks = [Image.linear_gradient("L").point(lambda v: 255 * (v > edge)) for edge in (80, 170)]
        >>> options = {"backbone": timm.create_model("test_resnet"), "image_size": 32, "progress": False}
        >>> (found,) = ImageSegmenter.from_files(masks, masks, **options).predict(masks[0])
        >>> found.mask.unique().tolist(), found.indices.unique().tolist()
        ([0, 255], [0, 1])
    """

    def __init__(self, result: Result, coding: Coding) -> None:
        self.path = result.path
        self._logits = result.outputs.get("logits")
        self._size = result.size
        self._coding = coding

    @cached_property
    def mask(self) -> Tensor | None:
        if self._indices is None:
            return None
        values = self._coding.values_of(self._indices)
        if values.itemsize > 1:  # torch has few operators for unsigned types wider than uint8.
            values = values.astype(np.int32)
        return torch.from_numpy(values)

    @cached_property
    def indices(self) -> Tensor | None:
        return None if self._indices is None else torch.from_numpy(self._indices).long()

    @cached_property
    def image(self) -> Image.Image | None:
        return None if self._indices is None else self._coding.image_of(self._indices)

    @cached_property
    def _indices(self) -> np.ndarray | None:
        """Each pixel's best class [H, W], from the logits enlarged to the picture's size."""
        return None if self._logits is None else indices_of(self._logits, self._size)

    def __repr__(self) -> str:
        return f"MaskPrediction(path={self.path!r}, size={self._size})"


class _Outputs(HeadOutputs):
    """Takes maps [N, p, h, w] to logits [N, K, h, w]. An export adds each pixel's class index [N, H, W]."""

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        return {"logits": self.head(x)}

    def for_export(self, x: Tensor, size: Sequence[int]) -> dict[str, Tensor]:
        logits = self.head(x)
        return {"indices": F.interpolate(logits, size, mode="bilinear").argmax(1), "logits": logits}


class ImageSegmenter(PictureModel[MaskPrediction, MaskEvaluation]):
    """Gives each pixel of a picture a class. It is used and saved as `ImageClassifier` is.

    Make one with `from_folder`, `from_files` or `load`. Its `class_names` are the masks' values or colors.
    Calling it gives logits [N, K, h, w] on the grid of its features, which covers the whole picture.

    Args:
        features: Turns a batch of pictures into maps.
        head: A fitted `SpikedQDAHead2d` with class names.
        ranges: The values that become black and white in pictures of more than eight bits.
        evaluation: How well the fit did on held-out pictures.
        bands: The channels that are read from each picture, such as three of a satellite's, or None.

    Example:
        >>> import numpy as np, timm
        >>> from PIL import Image
        >>> masks = [255 * (np.arange(48) > edge).repeat(48).reshape(48, 48) for edge in (12, 20, 28, 36)]
        >>> pictures = [Image.fromarray(mask.astype("uint8")) for mask in masks]
        >>> options = {"backbone": timm.create_model("test_resnet"), "image_size": 48, "progress": False}
        >>> model = ImageSegmenter.from_files(pictures, masks, **options)
        >>> model.class_names, model.predict(pictures[0].resize((60, 40)))[0].mask.shape
        (('0', '255'), torch.Size([40, 60]))
    """

    _task_type = Segmentation
    _head_type = SpikedQDAHead2d
    _outputs_type = _Outputs
    _task_settings: Mapping[str, Any]  # holds the coding of the masks

    @classmethod
    def from_folder(
        cls,
        images: PathLike,
        masks: PathLike | None = None,
        *,
        ignore_value: int | None = None,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] | None = None,
        bands: int | Sequence[int] | None = None,
        priors: Any = "tempered",
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageSegmenter":
        """Fit on a folder of pictures and a folder of their masks, which are matched by their files' stems.

        Args:
            images: The pictures' folder. If it holds train/ beside test/ or val/, the fit is on train/, and
                `evaluation` is on the other.
            masks: The masks' folder. A mask's name may add a word such as "_mask". If None, `images` must
                hold images/ and masks/.
            ignore_value: As in `from_files`, and so are the arguments below.
            backbone: A name, a folder, a model, or a list of these.
            image_size: A side or (height, width).
            bands: The one or three channels to read from each picture, counted from 1.
            priors: As in `SpikedQDAHead`.
            device: Where to run.
            batch_size: How many pictures to embed at once.
            progress: Whether to show the progress.

        Returns:
            The fitted model.

        Raises:
            OSError, TypeError, ValueError: If no picture has a mask, or as in `from_files`.
        """
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            bands=bands,
            priors=priors,
            device=device,
            batch_size=batch_size,
            progress=progress,
            ignore_value=ignore_value,
        )
        return cls._fit(mask_samples(Path(images), None if masks is None else Path(masks)), options)

    @classmethod
    def from_files(
        cls,
        images: Any,
        masks: Any,
        *,
        groups: Any = None,
        ignore_value: int | None = None,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] | None = None,
        bands: int | Sequence[int] | None = None,
        priors: Any = "tempered",
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageSegmenter":
        """Fit on pictures and their masks. A pair that cannot be used is named in a warning and left out.

        Args:
            images: Paths or Pillow images, which may differ in size.
            masks: One for each picture, as a path, a Pillow image, an array or a tensor. They hold indices, a
                palette, 0 and 255, or colors.
            groups: As in `ImageClassifier.from_files`.
            ignore_value: The value of the pixels that have no label, or -1 for none. If None, 255 or 65,535
                is ignored if the masks hold at least two other values, and all of those are small class
                indices. In masks of only 0 and 255, both are classes.
            backbone: As in `ImageClassifier.from_files`.
            image_size: The side or (height, width) at which the backbone sees a picture. If None, it has the
                pictures' aspect ratio, at 192 to 448 pixels a side. Thinner objects get a larger size.
            bands: As in `ImageClassifier.from_files`.
            priors: As in `SpikedQDAHead`, in the order of `class_names`.
            device: Where to run. If None, a GPU where there is one.
            batch_size: How many pictures to embed at once, in the fit and afterwards. If None, it follows
                the device.
            progress: Whether to show the progress on standard error.

        Returns:
            The fitted model, with its cross-validated `evaluation`.

        Raises:
            OSError: If a backbone cannot be downloaded.
            TypeError, ValueError: If an argument is out of range, or the masks show fewer than two classes.
        """
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            bands=bands,
            priors=priors,
            device=device,
            batch_size=batch_size,
            progress=progress,
            ignore_value=ignore_value,
        )
        return cls._fit(listed_mask_samples(images, masks, groups), options)

    def evaluate(
        self, images: Any, masks: Any = None, *, groups: Any = None, progress: bool = True
    ) -> MaskEvaluation:
        """Measure the model on other pictures, at their own size.

        Args:
            images: A list of pictures, or a folder as in `from_folder`. If the folder is split into train/
                and test/, only the test pictures are used.
            masks: Their folder, or a mask for each picture, in the coding of the training masks.
            groups: With lists, as in `from_files`.
            progress: Whether to show the progress on standard error, if this takes a while.

        Returns:
            The IoU of each class, and more.

        Raises:
            OSError, TypeError, ValueError: If no picture has a mask that can be used.
        """
        are_folders = isinstance(images, str | Path) and isinstance(masks, str | Path | None)
        if are_folders and groups is not None:
            raise ValueError("groups goes with lists of pictures and masks. For folders, leave it out.")
        if are_folders:
            samples = mask_samples(Path(images), None if masks is None else Path(masks))
        else:
            samples = listed_mask_samples(images, masks, groups)
        return self._evaluated_on(samples, progress)

    @classmethod
    def _fit(cls, samples: Sequence[Sample], options: FitOptions) -> "ImageSegmenter":
        # `survey` has the value ranges and the channels with which the pictures were read. `fitted` has the
        # head, and also the evaluation and the masks' coding, which `_install` copies into the model.
        features, survey, fitted = mask_fitting.fit(samples, options, cls._outputs_type)
        model = cls(features, fitted.head, survey.ranges, evaluation=None, bands=survey.bands)
        model._install(fitted)
        return model

    # `PictureModel` calls the methods below to wrap each result, and to save and load the coding.

    def _prediction(self, task: Segmentation, result: Result) -> MaskPrediction:
        return MaskPrediction(result, task.coding)

    def _settings(self) -> dict[str, Any]:
        return dict(self._task_settings)

    def _use_settings(self, settings: Mapping[str, Any]) -> None:
        self._task_settings = settings
