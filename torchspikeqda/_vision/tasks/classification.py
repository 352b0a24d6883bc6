"""`ImageClassifier`, the picture model that gives each picture one class, and its `Prediction`.

This file has its three ways to fit, which differ only in where the samples come from. `LabelModel` does the
fit, and evaluates and updates the model. `PictureModel`, its base, predicts, saves, loads and exports.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._common.writing import PathLike
from ..._head import SpikedQDAHead, unchecked_novelty
from ..._pictures.folders import folder_samples
from ..._pictures.samples import listed_samples
from ..._pictures.sources import samples_in
from ..._pictures.tables.options import TableOptions
from ..._tasks.classification import Classification
from ..._tasks.task import Result
from ..building import DEFAULT_BACKBONE, FitOptions, priors_in_order
from ..collection import Priors
from ..devices import Device
from ..label_model import LabelModel
from ..outputs import HeadOutputs


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `ImageClassifier.predict` says of one picture.

    Args:
        path: The picture's file, or None for a Pillow image that has none.
        label: The most probable class's name, or None if the picture cannot be read.
        probabilities: [K], in the order of `class_names`. NaN if the picture cannot be read.
        novelty: How unlike the training pictures it is, from 0 to 1, as from `SpikedQDAHead.novelty`. NaN if
            the picture cannot be read, or if the fit had too few pictures to hold any out.

    Example:
        >>> import torch
        >>> Prediction(None, "cat", torch.tensor([0.9, 0.1]), novelty=0.4).label
        'cat'
    """

    path: Path | None
    label: str | None
    probabilities: Tensor
    novelty: float


class _Outputs(HeadOutputs):
    """Takes features [N, p] to the classes' probabilities [N, K] and each picture's novelty [N]."""

    def __init__(self, head: SpikedQDAHead) -> None:
        super().__init__(head)
        try:  # This call only finds out whether the head can give a novelty.
            head.novelty(torch.zeros(1, head.in_features))
            self.has_novelty = True
        except RuntimeError:  # The fit had too few pictures to hold any out.
            self.has_novelty = False

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        probabilities = self.head(x).softmax(1)
        # `unchecked_novelty` skips the check for NaN, which would wait for the device. Without a novelty, the
        # product gives one NaN for each picture.
        novelty = unchecked_novelty(self.head, x) if self.has_novelty else probabilities[:, 0] * torch.nan
        return {"probabilities": probabilities, "novelty": novelty}


class ImageClassifier(LabelModel[Prediction]):
    """Pretrained backbones and a fitted head, with the preprocessing that they were fitted under.

    Make one with `from_folder`, `from_files`, `from_table` or `load`. The backbones are frozen and always in
    eval mode.

    Args:
        features: Turns a batch of pictures into the head's input.
        head: A fitted head with class names.
        ranges: The values that become black and white in pictures of more than eight bits.
        evaluation: How well the fit did on held-out pictures.
        bands: The bands that are read of each picture, or None.

    Attributes:
        evaluation: The fit's cross-validated `Evaluation`, or for a split the one on its test part. None if
            no class had two pictures, or once the head has been fitted in another way.
        evaluated_paths: The file of each of that evaluation's samples, to look up its `suspects`, whose
            labels are doubtful. The paths are not in the model's file, so this is empty after `load`.
        changes: What the latest `update` or `forget` changed, as text. Empty before the first.

    Example:
        >>> import timm
        >>> from PIL import Image
        >>> pictures = [Image.new("RGB", (20, 20), (red, 50, 255 - red)) for red in range(0, 250, 25)]
        >>> labels = ["blue"] * 5 + ["red"] * 5
        >>> model = ImageClassifier.from_files(pictures, labels, backbone=timm.create_model("test_resnet"))
        >>> model.predict(Image.new("RGB", (30, 20), (210, 50, 40)))[0].label
        'red'
    """

    _task_type = Classification
    _head_type = SpikedQDAHead
    _outputs_type = _Outputs

    @classmethod
    def from_folder(
        cls,
        folder: PathLike,
        *,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] = 128,
        views: int = 1,
        bands: int | Sequence[int] | None = None,
        unlabeled: Any = None,
        priors: Any = None,
        reuse: PathLike | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageClassifier":
        """Fit on a folder with a subfolder of pictures for each class.

        Args:
            folder: The folder of the classes' subfolders. It may instead hold train/ beside test/ or val/,
                each with such subfolders. The fit is then on train/, and `evaluation` is on the other.
            backbone: As in `from_files`, and so are the arguments below.
            image_size: A side or (height, width).
            views: From 1 to 5.
            bands: One or three, counted from 1.
            unlabeled: More pictures, without labels.
            priors: As in `SpikedQDAHead`.
            reuse: A saved model whose stored features to reuse.
            device: Where to run.
            batch_size: How many pictures to embed at once.
            progress: Whether to show the progress.

        Returns:
            The fitted classifier.

        Raises:
            OSError, TypeError, ValueError: If the folder does not hold two classes, or as in `from_files`.
        """
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            views=views,
            bands=bands,
            unlabeled=unlabeled,
            priors=priors,
            reuse=reuse,
            device=device,
            progress=progress,
            batch_size=batch_size,
        )
        return cls._fit(folder_samples(Path(folder)), options)

    @classmethod
    def from_table(
        cls,
        path: PathLike,
        *,
        images: PathLike | None = None,
        path_column: str | int | None = None,
        label_column: str | int | None = None,
        group_column: str | int | None = None,
        split_column: str | int | None = None,
        sheet: str | int | None = None,
        encoding: str | None = None,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] = 128,
        views: int = 1,
        bands: int | Sequence[int] | None = None,
        unlabeled: Any = None,
        priors: Any = None,
        reuse: PathLike | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageClassifier":
        """Fit on a table of paths and labels. A column is given by its name, or by its number from 1.

        Args:
            path: A CSV file with any separator, or an .xlsx workbook.
            images: The folder where the paths start. If None, the table's own.
            path_column: If None, the column that names the pictures.
            label_column: If None, the one with a header such as "label", the only other one, or one-hot
                columns.
            group_column: If None, one with a header such as "patient". "none" takes no column.
            split_column: If None, one that says "train" and "test" or "val". "none" takes no column.
            sheet: A workbook's sheet, if several name pictures.
            encoding: Such as "cp1251", for a table that is not in Unicode.
            backbone: As in `from_files`, and so are the arguments below.
            image_size: A side or (height, width).
            views: From 1 to 5.
            bands: One or three, counted from 1.
            unlabeled: More pictures, without labels.
            priors: As in `SpikedQDAHead`.
            reuse: A saved model whose stored features to reuse.
            device: Where to run.
            batch_size: How many pictures to embed at once.
            progress: Whether to show the columns that were taken, and the progress.

        Returns:
            The fitted classifier. With a split, its `evaluation` is on the rows for testing.

        Raises:
            OSError, TypeError, ValueError: If a column is unclear, or as in `from_files`.
        """
        table = TableOptions(
            images=images,
            path_column=path_column,
            label_column=label_column,
            group_column=group_column,
            split_column=split_column,
            sheet=sheet,
            encoding=encoding,
        )
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            views=views,
            bands=bands,
            unlabeled=unlabeled,
            priors=priors,
            reuse=reuse,
            device=device,
            progress=progress,
            batch_size=batch_size,
        )
        samples = samples_in(Path(path), table, fewest_classes=2, progress=progress)
        return cls._fit(samples, options)

    @classmethod
    def from_files(
        cls,
        images: Any,
        labels: Any,
        *,
        groups: Any = None,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] = 128,
        views: int = 1,
        bands: int | Sequence[int] | None = None,
        unlabeled: Any = None,
        priors: Any = None,
        reuse: PathLike | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageClassifier":
        """Fit on pictures and their labels. A picture that cannot be read is named in a warning and left out.

        Args:
            images: Paths or Pillow images.
            labels: One for each picture. As text, and sorted, they become `class_names`.
            groups: One value of any kind for each picture. Pictures with the same one, such as a patient's,
                are held out together. Copies and near copies of a picture are held out together in any case.
            backbone: A timm or Hugging Face name, a folder, a timm or transformers model, or a list of these.
            image_size: The side or (height, width) to which the whole picture is resized. Nothing is cropped.
            views: How many views to average the features over, from 1 to 5. The first is the whole picture,
                and the others are crops at its corners. Each costs one pass of the backbones.
            bands: For pictures of more than three bands, the three to read as red, green and blue, or the one
                to read as gray. They are counted from 1, and the model remembers them.
            unlabeled: More pictures to learn from, without labels, in any form that `predict` takes.
            priors: As in `SpikedQDAHead`, in the order of `class_names`.
            reuse: The file of a model that was saved with its samples. If it has the same backbones and
                preprocessing, the pictures that it knows are not embedded again. The result is the same.
            device: Where to run. If None, a GPU where there is one.
            batch_size: How many pictures to embed at once, in the fit and afterwards. If None, it follows
                the device.
            progress: Whether to show the progress on standard error.

        Returns:
            The fitted classifier, with its cross-validated `evaluation`.

        Raises:
            OSError: If a backbone cannot be downloaded.
            TypeError, ValueError: If an argument is out of range, or fewer than two classes can be read.
        """
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            views=views,
            bands=bands,
            unlabeled=unlabeled,
            priors=priors,
            reuse=reuse,
            device=device,
            progress=progress,
            batch_size=batch_size,
        )
        return cls._fit(listed_samples(images, labels, groups), options)

    @classmethod
    def _new_head(
        cls, blocks: Sequence[int], classes: Sequence[str], priors: Priors, device: torch.device
    ) -> SpikedQDAHead:
        """Make an unfitted head. `blocks` are the widths of the features' parts, for each layer's pooling."""
        in_order = priors_in_order(priors, classes)
        return SpikedQDAHead(
            sum(blocks), len(classes), class_names=classes, priors=in_order, blocks=blocks, device=device
        )

    def _prediction(self, task: Classification, result: Result) -> Prediction:
        if not result.outputs:  # The picture cannot be read.
            unknown = torch.full((len(task.class_names),), math.nan, dtype=torch.float32)
            return Prediction(result.path, label=None, probabilities=unknown, novelty=math.nan)
        probabilities = torch.from_numpy(result.outputs["probabilities"])
        label = task.class_names[int(probabilities.argmax())]
        return Prediction(result.path, label, probabilities, float(result.outputs["novelty"]))
