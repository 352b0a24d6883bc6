"""The image classifier: backbones with their preprocessing, a head, and the names of the classes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._common.messages import listed, warn
from .._common.progress import show_stage, showing_stages
from .._common.writing import PathLike
from .._evaluation.result import Evaluation
from .._evaluation.running import cross_validate, evaluate
from .._head import SpikedQDAHead
from .._inputs.labels import IGNORED_LABEL
from .._pictures.depth import Ranges
from .._pictures.folders import class_name, labeled_files, parts_of
from .._pictures.opening import path_of
from .._pictures.surveying import ranges_of
from . import exporting, model_file
from .devices import Device, chosen_device
from .embedding import embed, pixel_batches
from .example_folders import read_folder
from .features import Encoder, ImageFeatures, checked_size, checked_views
from .labeling import as_names, as_pictures, group_ids, warn_of_conflicts, warn_of_similar_names
from .pretrained import pretrained_from

DEFAULT_BACKBONE = "resnet18.a1_in1k"
_QUIET_SECONDS = 1


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `ImageClassifier.predict` says of one picture.

    Args:
        path: The picture's file, or None for a Pillow image that has none.
        label: The most probable class's name, or None if the picture cannot be read.
        probabilities: [K], in the order of `class_names`. NaN if the picture cannot be read.
        novelty: From 0 to 1, as from `SpikedQDAHead.novelty`. NaN if the picture cannot be read, or if the
            fit had too few pictures to hold any out.

    Example:
        >>> import torch
        >>> Prediction(None, "cat", torch.tensor([0.9, 0.1]), novelty=0.4).label
        'cat'
    """

    path: Path | None
    label: str | None
    probabilities: Tensor
    novelty: float


class ImageClassifier(nn.Module):
    """Pretrained backbones and a fitted head, with the preprocessing that they were fitted under.

    Make one with `from_folder`, `from_files` or `load`. The backbones are frozen and always in eval mode.

    Args:
        features: Turns a batch of pictures into the head's input.
        head: A fitted head with class names.
        ranges: The values that become black and white in pictures of more than eight bits.
        evaluation: How well the fit did on held-out pictures.

    Attributes:
        evaluation: The fit's cross-validated `Evaluation`, or for a split folder the one on its test part.
            None if no class had two pictures.
        evaluated_paths: The file of each of that evaluation's samples, to look up its `suspects`. The paths
            are not saved, so this is empty after `load`.

    Example:
        >>> import timm
        >>> from PIL import Image
        >>> pictures = [Image.new("RGB", (20, 20), (red, 50, 255 - red)) for red in range(0, 250, 25)]
        >>> labels = ["blue"] * 5 + ["red"] * 5
        >>> model = ImageClassifier.from_files(pictures, labels, backbone=timm.create_model("test_resnet"))
        >>> model.predict(Image.new("RGB", (30, 20), (210, 50, 40)))[0].label
        'red'
    """

    def __init__(
        self, features: ImageFeatures, head: SpikedQDAHead, ranges: Ranges, evaluation: Evaluation | None
    ) -> None:
        super().__init__()
        self.features = features
        self.head = head
        self.evaluation = evaluation
        self.evaluated_paths: list[Path | None] = []
        self.ranges = ranges
        self.eval()

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names, in the order of the logits."""
        return self.head.class_names or ()

    @classmethod
    def from_folder(
        cls,
        folder: PathLike,
        *,
        backbone: Any = DEFAULT_BACKBONE,
        image_size: int | tuple[int, int] = 128,
        views: int = 1,
        unlabeled: Any = None,
        priors: Any = None,
        device: Device = None,
        progress: bool = True,
    ) -> "ImageClassifier":
        """Fit on a folder with a subfolder of pictures for each class.

        Args:
            folder: Or a folder that holds such folders as train/ and as test/ or val/. The fit is then on the
                first, and `evaluation` on the other.
            backbone: As in `from_files`, like the others.
            image_size: A side or (height, width).
            views: From 1 to 5.
            unlabeled: More pictures, without labels.
            priors: As in `SpikedQDAHead`.
            device: Where to run.
            progress: Whether to show the progress.

        Returns:
            The fitted classifier.

        Raises:
            OSError, TypeError, ValueError: If the folder does not hold two classes, or as in `from_files`.
        """
        parts = parts_of(Path(folder))
        files = labeled_files(parts.training)
        model = cls.from_files(
            files.paths,
            files.labels,
            backbone=backbone,
            image_size=image_size,
            views=views,
            unlabeled=unlabeled,
            priors=priors,
            device=device,
            progress=progress,
        )
        if parts.held_out:
            held_out = labeled_files(parts.held_out[0], fewest_classes=1)
            model.evaluation = model.evaluate(held_out.paths, held_out.labels, progress=progress)
            model.evaluated_paths = list(held_out.paths)
        return model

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
        unlabeled: Any = None,
        priors: Any = None,
        device: Device = None,
        progress: bool = True,
    ) -> "ImageClassifier":
        """Fit on pictures and their labels. A picture that cannot be read is named in a warning and left out.

        Args:
            images: Paths or Pillow images.
            labels: One for each picture. As text, and sorted, they become `class_names`.
            groups: One value of any kind for each picture. Pictures with the same one, such as a patient's,
                are held out together. Identical pictures are held out together in any case.
            backbone: A timm or Hugging Face name, a timm or transformers model, or a list of these.
            image_size: The side or (height, width) to which the whole picture is resized. Nothing is cropped.
            views: How many views to average the features over, from 1 to 5. The first is the whole picture,
                and the others are crops at its corners. Each costs one pass of the backbones.
            unlabeled: More pictures to learn from, without labels, in any form that `predict` takes.
            priors: As in `SpikedQDAHead`, in the order of `class_names`.
            device: Where to run. If None, a GPU where there is one.
            progress: Whether to show the progress on standard error.

        Returns:
            The fitted classifier, with its cross-validated `evaluation`.

        Raises:
            OSError: If a backbone cannot be downloaded.
            TypeError, ValueError: If an argument is out of range, or fewer than two classes can be read.
        """
        pictures = as_pictures(images)
        names = as_names(labels, "labels", len(pictures))
        ids = None if groups is None else group_ids(as_names(groups, "groups", len(pictures)))
        others = None if unlabeled is None else as_pictures(unlabeled)
        SpikedQDAHead(1, len(_classes_among(names)), priors=priors, device="meta")  # Wrong priors fail early.
        if missing := names.count(None):
            warn(
                f"Left out {missing} pictures that have no label. To learn from them, pass them as unlabeled."
            )
        features = _new_features(
            backbone, checked_size(image_size), checked_views(views), chosen_device(device)
        )

        ranges = ranges_of(pictures)
        embedded = embed(features, pictures, ranges, progress)
        warn_of_conflicts(pictures, names, embedded.originals)
        readable = [
            name if is_readable else None
            for name, is_readable in zip(names, embedded.is_readable, strict=True)
        ]
        classes = _classes_among(readable)
        warn_of_similar_names(classes)
        if lost := sorted(set(filter(None, names)).difference(classes)):
            warn(
                f"The classes {listed(lost)} have no picture that can be read, so the model does not know "
                "them."
            )
        y = _indices(readable, classes)
        unlabeled_x = None
        if others is not None:
            found = embed(features, others, ranges, progress)
            unlabeled_x = found.x[found.is_readable]

        head = SpikedQDAHead(
            features.out_features,
            len(classes),
            class_names=classes,
            priors=priors,
            blocks=features.blocks,
            device=features.device,
        )
        evaluation = None
        with showing_stages(progress, _QUIET_SECONDS):
            head.fit(embedded.x, y, groups=ids, unlabeled=unlabeled_x)
            if _can_hold_out(y, ids, embedded.originals):
                show_stage("cross-validation")
                evaluation = cross_validate(head, embedded.x, y, ids, unlabeled=unlabeled_x)
        if others is not None and not head.report().unlabeled_samples:
            warn(
                f"The {len(others)} unlabeled pictures were not used. They must be like the labeled ones, "
                "and at least half as many, apart from copies of them."
            )
        model = cls(features, head, ranges, evaluation)
        model.evaluated_paths = list(map(path_of, pictures))
        return model

    @classmethod
    def load(cls, path: PathLike, *, device: Device = None) -> "ImageClassifier":
        """Load a classifier. This needs no network, unpickles nothing and runs no code that the file names.

        Args:
            path: A file from `save`, or a folder that an earlier release's examples/fit_folder.py wrote.
            device: Where to run. If None, a GPU where there is one.

        Returns:
            The classifier.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is damaged, newer or of another kind, or its backbone gives other features
                than it gave in the fit.
        """
        target = chosen_device(device)
        saved = read_folder(Path(path)) if Path(path).is_dir() else model_file.read(Path(path))
        return cls(saved.features, saved.head, saved.ranges, saved.evaluation).to(target)

    def forward(self, images: Tensor) -> Tensor:
        """Compute the logits. Resizing and normalizing happen inside.

        Args:
            images: RGB pictures [N, 3, H, W] of any size, as `uint8` or as floats from 0 to 1.

        Returns:
            Logits [N, K], on the model's device.

        Raises:
            TypeError, ValueError: If the images have another type, shape or range.
        """
        return self.head(self.features(images))

    @torch.no_grad()
    def predict(self, images: Any, *, progress: bool = True) -> list[Prediction]:
        """Classify pictures. One that cannot be read is named in a warning, and keeps its place.

        Args:
            images: A path, a folder, a Pillow image, or a list of these.
            progress: Whether to show the progress on standard error, if this takes a while.

        Returns:
            One result for each picture, in order.

        Raises:
            FileNotFoundError: If a single path does not exist.
            TypeError: If the images are of another kind.
        """
        pictures = as_pictures(images)
        probabilities = torch.full((len(pictures), len(self.class_names)), math.nan, dtype=torch.float32)
        novelty = torch.full((len(pictures),), math.nan, dtype=torch.float32)
        has_novelty = self._has_novelty()
        for batch in pixel_batches(self.features, pictures, self.ranges, progress):
            x = self.features(torch.from_numpy(batch.pixels).permute(0, 3, 1, 2))
            probabilities[batch.places] = self.head.predict_proba(x).float().cpu()
            if has_novelty:
                novelty[batch.places] = self.head.novelty(x).float().cpu()
        predictions = []
        for picture, shares, score in zip(pictures, probabilities, novelty.tolist(), strict=True):
            label = None if shares[0].isnan() else self.class_names[shares.argmax()]
            predictions.append(Prediction(path_of(picture), label, shares, score))
        return predictions

    def evaluate(self, folder: Any, labels: Any = None, *, progress: bool = True) -> Evaluation:
        """Measure the classifier on other pictures. Classes are matched by name.

        Args:
            folder: A folder with a subfolder per class, which may lack some classes. Of a split folder, the
                test part is read. With `labels`, paths or Pillow images.
            labels: One class name for each picture.
            progress: Whether to show the progress on standard error, if this takes a while.

        Returns:
            The evaluation. Pictures that cannot be read, and those of unknown classes, are named in a warning
            and have the label -100.

        Raises:
            OSError, TypeError, ValueError: If there is no picture of a known class.
        """
        if labels is None:
            parts = parts_of(Path(folder))
            folder, labels, _ = labeled_files([*parts.held_out, parts.training][0], fewest_classes=1)
        pictures = as_pictures(folder)
        names = as_names(labels, "labels", len(pictures))
        y = _indices(names, self.class_names)
        unknown = {name for name, label in zip(names, y.tolist(), strict=True) if name and label < 0}
        if unknown:
            message = (
                f"The model does not know the classes {listed(sorted(unknown))}; its own are "
                f"{listed(self.class_names)}."
            )
            if (y < 0).all():
                raise ValueError(f"{message} Name the classes as in the fit.")
            warn(f"{message} Their pictures are left out of the figures.")
        embedded = embed(self.features, pictures, self.ranges, progress)
        y[[not is_readable for is_readable in embedded.is_readable]] = IGNORED_LABEL
        return evaluate(self.head, embedded.x, y)

    def save(self, path: PathLike) -> None:
        """Write the backbones, the preprocessing, the head and the evaluation to one safetensors file.

        Args:
            path: The file's name, by convention ending in ".safetensors".

        Raises:
            OSError: If the file cannot be written. An earlier file of that name is then unchanged.
            ValueError: If a backbone was changed in a way that `load` could not rebuild.
        """
        model_file.write(path, model_file.Saved(self.features, self.head, self.ranges, self.evaluation))

    def export_onnx(self, path: PathLike) -> None:
        """Write one ONNX file, which needs the `onnx` extra and torch 2.9.

        Its input `images` is `uint8` [N, 3, H, W] at any size. Its outputs are `probabilities` [N, K] and
        `novelty` [N]. Its metadata holds `class_names` as JSON.

        Args:
            path: The file's name.

        Raises:
            OSError: If the file cannot be written. An earlier file of that name is then unchanged.
        """
        exporting.export(path, self.features, self.head, self._has_novelty())

    def _has_novelty(self) -> bool:
        try:
            self.head.novelty(torch.zeros(1, self.head.in_features))
        except RuntimeError:  # The fit had too few pictures to hold any out.
            return False
        return True


def _new_features(backbone: Any, size: tuple[int, int], views: int, device: torch.device) -> ImageFeatures:
    sources = list(backbone) if isinstance(backbone, list | tuple) else [backbone]
    if not sources:
        raise ValueError(f"The list of backbones is empty. Name at least one, such as {DEFAULT_BACKBONE!r}.")
    encoders = [Encoder.choosing(pretrained_from(source, size), size) for source in sources]
    return ImageFeatures(encoders, size, views, center_crop=False).to(device)


def _classes_among(names: Sequence[str | None]) -> list[str]:
    classes = sorted(set(filter(None, names)))
    if len(classes) < 2:
        found = f"only {classes[0]!r} has" if classes else "none has"
        raise ValueError(
            f"A fit needs two classes, but {found} a picture that can be read. Add pictures of others."
        )
    return classes


def _indices(names: Sequence[str | None], classes: Sequence[str]) -> Tensor:
    """Each name's class index [N], or -100 for a missing or an unknown one."""
    known: dict[str | None, int] = {class_name(name): index for index, name in enumerate(classes)}
    return torch.tensor([known.get(name, IGNORED_LABEL) for name in names], dtype=torch.int64)


def _can_hold_out(y: Tensor, groups: Tensor | None, originals: list[int]) -> bool:
    """Whether any class has two pictures that are neither copies of each other nor in one group."""
    for ids in (torch.tensor(originals), groups):
        if ids is not None:
            pairs = torch.stack([y, ids])[:, y >= 0].unique(dim=1)
            if pairs[0].bincount().max() < 2:
                return False
    return True
