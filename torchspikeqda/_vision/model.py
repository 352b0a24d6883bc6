"""What the picture models of all tasks share: predicting, evaluating, updating, and their files.

folder, table or lists  ->  samples  ->  features  ->  task  ->  model file, ONNX
"""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from .._common.internals import internals
from .._common.messages import listed, nearest
from .._common.writing import PathLike, is_stream, require_file_name
from .._evaluation.labeled import AnyHead
from .._evaluation.result import Evaluation
from .._pictures.depth import Ranges
from .._pictures.folder_names import folder_names
from .._pictures.labels import class_name, matches_among
from .._pictures.opening import path_of
from .._pictures.rasters import Bands
from .._pictures.samples import Sample, as_pictures, to_evaluate
from .._pictures.sources import given_samples
from .._pictures.tables.reading import Known
from . import exporting, fitting, model_file, saving, updating
from .building import FitOptions, built
from .collection import Collection
from .devices import Device, chosen_device
from .embedding import Embedder, features_of, pixel_batches
from .example_folders import read_folder
from .features import ImageFeatures
from .fitting import Figures, Fitted
from .saving import Origin
from .store import FeatureStore
from .tasks.task import Task

_Model = TypeVar("_Model", bound="PictureModel[Any]")
_Prediction = TypeVar("_Prediction")
_MODEL_TYPES: dict[str, type["PictureModel[Any]"]] = {}  # by the names of their tasks


class PictureModel(nn.Module, Generic[_Prediction]):
    """Backbones and a fitted head. A subclass names its task, and says how its samples are given."""

    _task: ClassVar[Task]
    _evaluation: Evaluation | None
    _evaluated_fit: list[bool]
    # Defaults, also for a model that release 0.5 pickled.
    bands: Bands = None
    changes = ""
    _collection: Collection | None = None  # None until it is needed, for a model that was loaded
    _sample_classes: tuple[str, ...] = ()  # what the collection calls the head's classes
    _fitted: Fitted | None = None
    _origin: Origin | None = None

    def __init__(
        self,
        features: ImageFeatures,
        head: AnyHead,
        ranges: Ranges,
        evaluation: Evaluation | None,
        bands: Bands = None,
    ) -> None:
        super().__init__()
        self.features = features
        self.head = head
        self.ranges = ranges
        self.bands = bands
        self.evaluation = evaluation
        self.evaluated_paths = []
        self.eval()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _MODEL_TYPES.setdefault(cls._task.name, cls)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names, in the order of the logits."""
        return self.head.class_names or ()

    @property
    def evaluation(self) -> Evaluation | None:
        """How well the fit did on held-out pictures. None once the head holds another fit."""
        if self._evaluation is None or self._evaluated_fit != self._present_fit():
            return None
        if self._evaluation.class_names not in (None, self.head.class_names):
            self._evaluation = dataclasses.replace(self._evaluation, class_names=self.head.class_names)
        return self._evaluation

    @evaluation.setter
    def evaluation(self, evaluation: Evaluation | None) -> None:
        self._evaluation = evaluation
        self._evaluated_fit = self._present_fit()

    @property
    def evaluated_paths(self) -> list[Path | None]:
        """The file of each of the evaluation's samples."""
        return self._evaluated_paths if self._evaluated_fit == self._present_fit() else []

    @evaluated_paths.setter
    def evaluated_paths(self, paths: list[Path | None]) -> None:
        self._evaluated_paths = paths

    @classmethod
    def load(cls: type[_Model], path: PathLike, *, device: Device = None) -> _Model:
        """Load a model. This needs no network, unpickles nothing and runs no code that the file names.

        Args:
            path: A file from `save`, or a folder that an earlier release's examples/fit_folder.py wrote.
            device: Where to run. If None, a GPU where there is one.

        Returns:
            The model. Its samples file is read only if it is updated.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is damaged, newer or of another kind, or its backbone gives other features
                than it gave in the fit.
        """
        target = chosen_device(device)
        path = Path(path)
        fit_id = None
        if path.is_dir():
            saved = read_folder(path)
        else:
            contents = model_file.contents_in(path)
            if contents.task != cls._task.name:
                raise ValueError(
                    f"{str(path)!r} holds a model for {contents.task!r:.80}, and no {cls.__name__}. Open it "
                    "with torchspikeqda.vision.load."
                )
            fit_id = contents.fit_id
            with model_file.naming_damage(path):
                saved = model_file.saved_in(contents, cls._task.head_type)
        model = cls(saved.features, saved.head, saved.ranges, saved.evaluation)
        model.bands = saved.bands
        model._origin = Origin(Path(os.path.realpath(path)), fit_id)
        model._sample_classes = model.class_names
        return model.to(target)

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
    def predict(self, images: Any, *, progress: bool = True) -> list[_Prediction]:
        """Label pictures. One that cannot be read is named in a warning, and keeps its place.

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
        compute = self._task.outputs(self.head)
        outputs: dict[int, Sequence[Tensor]] = {}
        for batch in pixel_batches(self.features, pictures, self.ranges, self.bands, progress):
            found = [output.float().cpu() for output in compute(features_of(self.features, batch.pixels))]
            outputs.update(zip(batch.places, zip(*found, strict=True), strict=True))
        return [
            self._task.prediction(path_of(picture), outputs.get(place), self.class_names)
            for place, picture in enumerate(pictures)
        ]

    def evaluate(
        self, folder: Any, labels: Any = None, *, groups: Any = None, progress: bool = True, **table: Any
    ) -> Evaluation:
        """Measure the model on other pictures. Classes are matched by name.

        Args:
            folder: A folder with a subfolder per class, which may lack some classes, or a table. Of a split,
                the test part is read. With `labels`, paths or Pillow images.
            labels: One class name for each picture.
            groups: With `labels`, as in `from_files`. A group, like the copies of a picture, counts as one
                sample in the interval.
            progress: Whether to show the progress on standard error, if this takes a while.
            table: For a table, the arguments of `from_table` that say how to read it.

        Returns:
            The evaluation. Pictures that cannot be read, and those of unknown classes, are named in a warning
            and have the label -100.

        Raises:
            OSError, TypeError, ValueError: If there is no picture of a known class.
        """
        samples = given_samples(folder, labels, groups, table, Known(classes=self.class_names), progress)
        return figures_of(self, to_evaluate(samples), progress).evaluation

    def update(
        self: _Model,
        source: Any = None,
        /,
        labels: Any = None,
        *,
        groups: Any = None,
        forget: Any = (),
        progress: bool = True,
        **table: Any,
    ) -> _Model:
        """Refit on the stored samples and these, with the result of one fit on them all.

        A picture is known by its contents. A known one takes its new label without a pass of the backbones,
        and the earlier pictures need not exist any more. `changes` then says what changed.

        Args:
            source: A folder with a subfolder per class, or a table. With `labels`, paths or Pillow images,
                which may also be passed as `images`.
            labels: One for each picture. New classes may appear.
            groups: With `labels`, as in `from_files`. A known picture that is given none keeps its group.
            forget: A class or a list of classes to drop first, with their samples.
            progress: Whether to show the progress on standard error.
            table: For a table, the arguments of `from_table` that say how to read it.

        Returns:
            This model.

        Raises:
            FileNotFoundError: If the model was loaded, and its samples file is missing.
            TypeError, ValueError: If that file belongs to another fit, or fewer than two classes would be
                left. The model is then unchanged.
        """
        if source is None and labels is not None:
            source = table.pop("images", None)
        forgotten = self._own_classes(forget)
        if source is None and not forgotten:
            raise TypeError("Pass a folder, a table, or pictures with their labels, or a class to forget.")
        collection = self._samples()
        paths = {entry.absolute_path for entry in collection.entries if entry.absolute_path}
        samples = given_samples(source, labels, groups, table, Known(paths, self.class_names), progress)
        samples = _in_the_models_spelling(self._task, samples, self.class_names)
        update = updating.updated(self._task, collection, samples, forgotten, self.features, progress)
        fitted = fitting.fit(self._task, update.collection, self.features, progress)

        classes = self.class_names
        evaluation = self.evaluation
        self._install(update.collection, fitted)
        self.changes = updating.summary_of(update, (classes, self.class_names), (evaluation, self.evaluation))
        return self

    def forget(self: _Model, label: Any, *, progress: bool = True) -> _Model:
        """Drop a class and its samples, and refit on the others.

        Args:
            label: The class's name.
            progress: Whether to show the progress on standard error.

        Returns:
            This model.

        Raises:
            FileNotFoundError, ValueError: If there is no such class, or as in `update`.
        """
        return self.update(forget=label, progress=progress)

    def save(self, path: PathLike, *, samples: bool = False) -> None:
        """Write the backbones, the preprocessing, the head and the evaluation to one safetensors file.

        Args:
            path: The file's name, by convention NAME.safetensors.
            samples: Whether to write NAME.samples.safetensors too, which `update` needs after `load`. It
                holds the paths and features of the training pictures, and need not be shipped.

        Raises:
            OSError: If a file cannot be written. Any earlier files of those names are then unchanged.
            ValueError: If a backbone was changed in a way that `load` could not rebuild, or if this model was
                updated and its file has since been changed by another update.
        """
        if not is_stream(path):
            require_file_name(path)
        collection = self._samples() if samples else None
        saved = model_file.Saved(
            self._task.name, self.features, self.head, self.ranges, self.bands, self.evaluation
        )
        contents = model_file.contents_of(saved)
        saving.save(path, contents, collection, updated_from=self._origin if self.changes else None)
        target = Path(os.path.realpath(path))
        if samples or (self._collection and self._origin and self._origin.path == target):
            self._origin = Origin(target, contents.fit_id)

    def export_onnx(self, path: PathLike) -> None:
        """Write one ONNX file, which needs the `onnx` extra and torch 2.9.

        Its input `images` is `uint8` [N, 3, H, W] at any size. A classifier's outputs are `probabilities` [N,
        K] and `novelty` [N]. Its metadata holds `class_names` as JSON.

        Args:
            path: The file's name.

        Raises:
            OSError: If the file cannot be written. An earlier file of that name is then unchanged.
        """
        exporting.export(path, self._task, self.features, self.head)

    @property
    def _internals(self) -> Fitted:
        """All the figures of the fit or the update that the command has just made."""
        assert self._fitted
        return self._fitted

    def _install(self, collection: Collection, fitted: Fitted) -> None:
        self.head = fitted.head.eval()
        self.ranges = collection.ranges
        self.bands = collection.bands
        self.evaluation = fitted.headline and fitted.headline.evaluation
        self.evaluated_paths = fitted.headline.paths if fitted.headline else []
        self._collection = collection
        self._sample_classes = self.class_names
        self._fitted = fitted

    def _present_fit(self) -> list[bool]:
        """The signs of the head's checksum, which any other fit changes."""
        checksum = internals(self.head).buffers.checksum
        return [] if checksum.is_meta else (checksum > 0).tolist()

    def _samples(self) -> Collection:
        """The collection, with any new names that the head's classes were given since it was fitted."""
        if self._collection is None:
            if self._origin is None:
                raise ValueError(
                    "This model has no samples to update, as a pickled one never has. Fit it again, and "
                    "keep it with save(path, samples=True)."
                )
            self._collection = saving.samples_of(self._origin)
        if self._sample_classes == self.class_names or self._evaluated_fit != self._present_fit():
            return self._collection
        names = dict(zip(self._sample_classes, self.class_names, strict=False))
        return updating.with_classes_renamed(self._task, self._collection, names)

    def _own_classes(self, labels: Any) -> list[str]:
        given = [class_name(one) for one in (labels if isinstance(labels, list | tuple | set) else [labels])]
        spellings = _spellings_of(given, self.class_names)
        names = [spellings.get(name, name) for name in given]
        for name in names:
            if name not in self.class_names:
                raise ValueError(
                    f"The model has no class {name!r}; the nearest are {nearest(name, self.class_names)}."
                )
        return names

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fitted": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.5 kept the evaluation and its paths as plain attributes."""
        older = {name: state.pop(name) for name in ("evaluation", "evaluated_paths") if name in state}
        super().__setstate__(state)
        for name, value in older.items():
            setattr(self, name, value)


def load(path: PathLike, *, device: Device = None) -> PictureModel[Any]:
    """Load a picture model of any task.

    Args:
        path: A file from the command, or from a model's `save`.
        device: Where to run. If None, a GPU where there is one.

    Returns:
        The model, such as an `ImageClassifier`.

    Raises:
        FileNotFoundError, ValueError: As in `ImageClassifier.load`, or if this release lacks the file's task.
    """
    is_folder = Path(path).is_dir()
    task = model_file.FIRST_TASK if is_folder else model_file.contents_in(Path(path), with_tensors=False).task
    if task not in _MODEL_TYPES:
        raise ValueError(
            f"{os.fspath(path)!r} holds a model for {task!r:.80}, which this release lacks. Upgrade "
            "torchspikeqda."
        )
    return _MODEL_TYPES[task].load(path, device=device)


def fitted_model(model_type: type[_Model], samples: Sequence[Sample], options: FitOptions) -> _Model:
    """The whole pipeline, for the command and for every way of giving samples in Python."""
    features, collection = built(model_type._task, samples, options)
    fitted = fitting.fit(model_type._task, collection, features, options.progress)
    model = model_type(features, fitted.head, collection.ranges, None)
    model._install(collection, fitted)
    return model


def figures_of(model: PictureModel[Any], samples: Sequence[Sample], progress: bool) -> Figures:
    """`evaluate`, with the entries beside the evaluation."""
    task = model._task
    classes = model.class_names
    samples = _in_the_models_spelling(task, samples, classes)
    targets = [sample.target for sample in samples]
    if set(task.classes_in(targets)).isdisjoint(map(class_name, classes)):
        raise ValueError(
            f"The model does not know the classes {listed(task.classes_in(targets))}; its own are "
            f"{listed(classes)}. Name the classes as in the fit."
        )
    fitting.warn_of_unknown_classes(task, targets, list(map(class_name, classes)))
    store = FeatureStore(model.features.out_features)
    embedder = Embedder(model.features, store, known=[], bands=model.bands, progress=progress)
    entries = embedder.with_deep_pictures(embedder.entries_of(samples), model.ranges, earlier=model.ranges)
    return fitting.figures_on(task, model.head, entries, store)


def _in_the_models_spelling(task: Task, samples: Sequence[Sample], classes: Sequence[str]) -> list[Sample]:
    spellings = _spellings_of(task.classes_in([sample.target for sample in samples]), classes)
    return [sample._replace(target=task.renamed(sample.target, spellings)) for sample in samples]


def _spellings_of(labels: Sequence[str], classes: Sequence[str]) -> dict[str, str]:
    """The classes that labels stand for, as a spreadsheet saves them or as sorted folders are named."""
    classes = list(map(class_name, classes))
    by_folder = {folder: name for name, folder in folder_names(classes).items() if folder not in classes}
    return matches_among(labels, classes) | by_folder
