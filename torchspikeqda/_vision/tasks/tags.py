"""`ImageTagger`, the picture model that gives each picture any number of tags, and its `TagPrediction`.

This file has its two ways to fit, and its thresholds. `LabelModel` does the fit, and evaluates and updates
the model. `PictureModel`, its base, predicts, saves, loads and exports. Both call the private methods at the
end of `ImageTagger`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._common.writing import PathLike
from ..._metrics.kinds import DEFAULT_THRESHOLD
from ..._multilabel import SpikedQDAMultilabelHead
from ..._pictures.sources import given_samples, samples_in
from ..._pictures.tables.options import TableOptions
from ..._pictures.tables.reading import Known
from ..._tasks.tags import Tagging
from ..._tasks.task import Result
from ..building import DEFAULT_BACKBONE, FitOptions
from ..collection import Priors
from ..devices import Device
from ..label_model import LabelModel
from ..outputs import HeadOutputs


@dataclass(frozen=True, eq=False)
class TagPrediction:
    """What `ImageTagger.predict` says of one picture.

    Args:
        path: The picture's file, or None for a Pillow image that has none.
        labels: The tags that reach their thresholds, or None if the picture cannot be read.
        probabilities: [K], in the order of `class_names`. NaN if the picture cannot be read.

    Example:
        >>> import torch
        >>> TagPrediction(None, ["rust"], torch.tensor([0.1, 0.8])).labels
        ['rust']
    """

    path: Path | None
    labels: list[str] | None
    probabilities: Tensor


class _Outputs(HeadOutputs):
    """Takes features [N, p] to the tags' probabilities [N, K]."""

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        return {"probabilities": self.head(x).sigmoid()}


class ImageTagger(LabelModel[TagPrediction]):
    """Gives each picture any number of tags. It is used, updated and saved as `ImageClassifier` is.

    Make one with `from_table`, `from_files` or `load`.

    Args:
        features: Turns a batch of pictures into the head's input.
        head: A fitted `SpikedQDAMultilabelHead` with class names.
        ranges: The values that become black and white in pictures of more than eight bits.
        evaluation: How well the fit did on held-out pictures.
        bands: The bands that are read of each picture, or None.

    Attributes:
        thresholds: [K], on the CPU: the probability from which each tag is predicted. The fit chooses them
            by the held-out F1. You may change them, and `save` keeps them.

    Example:
        >>> import timm
        >>> from PIL import Image
        >>> colors = [(red, 0, blue) for red in (0, 20, 40, 210, 230, 250) for blue in (0, 30, 220, 250)]
        >>> pictures = [Image.new("RGB", (20, 20), color) for color in colors]
        >>> tags = [["red"] * (red > 99) + ["blue"] * (blue > 99) for red, _, blue in colors]
        >>> model = ImageTagger.from_files(pictures, tags, backbone=timm.create_model("test_resnet"))
        >>> model.predict(Image.new("RGB", (30, 20), (240, 0, 240)))[0].labels
        ['blue', 'red']
    """

    _task_type = Tagging
    _head_type = SpikedQDAMultilabelHead
    _outputs_type = _Outputs
    thresholds: Any = DEFAULT_THRESHOLD  # A fit or a loaded file sets one for each tag.

    @classmethod
    def from_table(
        cls,
        path: PathLike,
        *,
        separator: str | None = None,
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
        reuse: PathLike | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageTagger":
        """Fit on a table with a list of tags in one column, or with a column of 0 and 1 for each tag.

        Args:
            path: A CSV file with any separator, or an .xlsx workbook.
            separator: What stands between the tags of a list, such as ";". If None, it must be unambiguous.
            images: As in `ImageClassifier.from_table`, and so are the arguments below.
            path_column: The column that names the pictures.
            label_column: The column of the lists.
            group_column: Pictures with the same value are held out together.
            split_column: It says "train" and "test" or "val".
            sheet: A workbook's sheet.
            encoding: For a table that is not in Unicode.
            backbone: A name, a folder, a model, or a list of these.
            image_size: A side or (height, width).
            views: From 1 to 5.
            bands: One or three, counted from 1.
            reuse: A saved model whose stored features to reuse.
            device: Where to run.
            batch_size: How many pictures to embed at once.
            progress: Whether to show the columns that were taken, and the progress.

        Returns:
            The fitted tagger. With a split, its `evaluation` is on the rows for testing.

        Raises:
            OSError, TypeError, ValueError: If a column or the separator is unclear, or as in `from_files`.
        """
        table = TableOptions(
            images=images,
            path_column=path_column,
            label_column=label_column,
            group_column=group_column,
            split_column=split_column,
            sheet=sheet,
            encoding=encoding,
            separator=separator,
        )
        samples = samples_in(Path(path), table, fewest_classes=1, progress=progress, tags=True)
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            views=views,
            bands=bands,
            reuse=reuse,
            device=device,
            batch_size=batch_size,
            progress=progress,
        )
        return cls._fit(samples, options)

    @classmethod
    def from_files(
        cls,
        images: Any,
        tags: Any,
        *,
        groups: Any = None,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] = 128,
        views: int = 1,
        bands: int | Sequence[int] | None = None,
        reuse: PathLike | None = None,
        device: Device = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> "ImageTagger":
        """Fit on pictures and their tags. A picture that cannot be read is named in a warning and left out.

        Args:
            images: Paths or Pillow images.
            tags: A list of names for each picture, which may be empty. Or 0 and 1 [N, K], as an array or as a
                DataFrame with named columns.
            groups: As in `ImageClassifier.from_files`, and so are the arguments below.
            backbone: A name, a folder, a model, or a list of these.
            image_size: A side or (height, width).
            views: From 1 to 5.
            bands: One or three, counted from 1.
            reuse: A saved model whose stored features to reuse.
            device: Where to run.
            batch_size: How many pictures to embed at once.
            progress: Whether to show the progress.

        Returns:
            The fitted tagger, with its cross-validated `evaluation`.

        Raises:
            OSError: If a backbone cannot be downloaded.
            TypeError, ValueError: If an argument is out of range, or no picture has a tag.
        """
        # A first fit from lists has no options for a table, and knows no earlier classes or pictures.
        samples = given_samples(images, tags, groups, {}, Known(), progress, tags=True)
        options = FitOptions(
            backbone=backbone,
            image_size=image_size,
            views=views,
            bands=bands,
            reuse=reuse,
            device=device,
            batch_size=batch_size,
            progress=progress,
        )
        return cls._fit(samples, options)

    @classmethod
    def _new_head(
        cls, blocks: Sequence[int], classes: Sequence[str], priors: Priors, device: torch.device
    ) -> SpikedQDAMultilabelHead:
        """Make an unfitted head. `blocks` are the widths of the features' parts. Tags take no priors."""
        return SpikedQDAMultilabelHead(
            sum(blocks), len(classes), class_names=classes, blocks=blocks, device=device
        )

    def _prediction(self, task: Tagging, result: Result) -> TagPrediction:
        """Convert one picture's raw outputs. The task holds the tags' names and thresholds."""
        if not result.outputs:  # The picture cannot be read.
            unknown = torch.full((len(task.class_names),), math.nan, dtype=torch.float32)
            return TagPrediction(result.path, labels=None, probabilities=unknown)
        probabilities = torch.from_numpy(result.outputs["probabilities"])
        return TagPrediction(result.path, list(task.labels_of(result)), probabilities)

    def _settings(self) -> dict[str, Any]:
        """Return the thresholds to save. The user may have set them to one number for all the tags."""
        thresholds = torch.as_tensor(self.thresholds).flatten()
        count = len(self.class_names)
        if len(thresholds) not in (1, count):
            raise ValueError(
                f"The model has {count} tags but {len(thresholds)} thresholds. Set model.thresholds to one "
                "number, or to one for each tag."
            )
        return {"thresholds": thresholds.expand(count).tolist()}

    def _use_settings(self, settings: Mapping[str, Any]) -> None:
        self.thresholds = torch.tensor(settings["thresholds"], dtype=torch.float32, device="cpu")
