"""`PictureModel`, the base class of the four picture models, and `load`, which opens any of them.

A picture model has two modules: `features`, which runs the backbones on images, and a fitted `head`. This
class predicts, saves, loads and exports. Each subclass in `tasks/` adds its ways to fit, and names its task.
A `Task` is the part that needs no torch: it holds the class names and settings such as thresholds, and turns
the head's outputs into results and metrics.

A sample is a picture with its label. A classifier or a tagger keeps its embedded samples, so that it can be
updated. `ranges` are the values that become black and white in pictures of more than eight bits, and `bands`
are the channels that are read of pictures that have more than three.

The functions at the end give the command what it needs of a model beyond the public methods.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from .._base.module import buffers_of
from .._common.extras import needing_extra
from .._common.writing import PathLike, is_stream, require_file_name
from .._onnx.metadata import is_onnx
from .._pictures.batching import checked_batch_size
from .._pictures.depth import Ranges
from .._pictures.rasters import Bands
from .._pictures.samples import Sample, as_pictures, to_evaluate
from .._pictures.sources import refuse_table_options, table_options
from .._pictures.tables.options import flag
from .._tasks.known import task_named
from .._tasks.running import figures_of, results_of
from .._tasks.task import FitFigures, Result, Source, Task
from . import model_file, saving
from .building import FitOptions
from .collection import Collection
from .devices import Device, chosen_device
from .example_folders import saved_in_folder
from .features import ImageFeatures
from .fitting import Fitted
from .outputs import HeadOutputs
from .parts import Parts
from .predictor import TorchPredictor
from .saving import Origin

_Model = TypeVar("_Model", bound="PictureModel[Any, Any]")
_Prediction = TypeVar("_Prediction")
_Evaluation = TypeVar("_Evaluation")
# The model class of each task. `__init_subclass__` fills it in, since the subclasses import this module.
_MODEL_TYPES: dict[type[Task], type["PictureModel[Any, Any]"]] = {}


class PictureModel(nn.Module, Generic[_Prediction, _Evaluation]):
    """Backbones and a fitted head. A subclass names its task, and says how it is fitted."""

    _task_type: ClassVar[type[Task]]
    _head_type: ClassVar[type]
    _outputs_type: ClassVar[type[HeadOutputs]]  # wraps the head, and computes the task's named outputs
    head: Any
    _evaluation: Any
    _evaluated_fit: list[bool]  # the `_fit_fingerprint` of the head that the evaluation describes
    # Defaults, also for a model that release 0.5 pickled.
    bands: Bands = None
    _figures: FitFigures | None = None  # all the metrics of a fit in this process, for the command's report
    _origin: Origin | None = None  # the model's file beside which its samples lie, and that file's fit id

    def __init__(
        self,
        features: ImageFeatures,
        head: nn.Module,
        ranges: Ranges,
        evaluation: _Evaluation | None,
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
        # The first class for a task stays, so that a user's subclass does not change what `load` returns.
        if hasattr(cls, "_task_type"):
            _MODEL_TYPES.setdefault(cls._task_type, cls)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names, in the order of the logits."""
        return getattr(self.head, "class_names", None) or ()

    @property
    def evaluation(self) -> _Evaluation | None:
        """How well the fit did on held-out pictures. None once the head holds another fit."""
        if self._evaluation is None or not self._holds_its_own_fit():
            return None
        names = getattr(self._evaluation, "class_names", None)
        if names is not None and names != self.head.class_names:  # The user has renamed the classes.
            self._evaluation = dataclasses.replace(self._evaluation, class_names=self.head.class_names)
        return self._evaluation

    @evaluation.setter
    def evaluation(self, evaluation: _Evaluation | None) -> None:
        self._evaluation = evaluation
        self._evaluated_fit = self._fit_fingerprint()

    @property
    def evaluated_paths(self) -> list[Path | None]:
        """The file of each of the evaluation's samples."""
        return self._evaluated_paths if self._holds_its_own_fit() else []

    @evaluated_paths.setter
    def evaluated_paths(self, paths: list[Path | None]) -> None:
        self._evaluated_paths = paths

    @classmethod
    def load(
        cls: type[_Model], path: PathLike, *, device: Device = None, batch_size: int | None = None
    ) -> _Model:
        """Load a model. This needs no network, unpickles nothing and runs no code that the file names.

        Args:
            path: A file from `save`, or a folder that an earlier release's examples/fit_folder.py wrote.
            device: Where to run. If None, a GPU where there is one.
            batch_size: How many pictures to embed at once. If None, it follows the device. A batch that runs
                out of memory is halved.

        Returns:
            The model. Its samples file is read only if it is updated.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is damaged, newer or of another kind, or its backbone gives other features
                than it gave in the fit.
        """
        target_device = chosen_device(device)
        batch_size = checked_batch_size(batch_size)
        path = Path(path)
        task_name = _task_name_in(path)
        if task_name != cls._task_type.name:
            raise ValueError(
                f"{str(path)!r} holds a model for {task_name!r:.80}, and no {cls.__name__}. Open it with "
                "torchspikeqda.vision.load."
            )
        if path.is_dir():
            saved = saved_in_folder(path)
            fit_id = None
        else:
            contents = model_file.contents_in(path)
            saved = model_file.saved_in(contents, path, cls._head_type)
            fit_id = contents.fit_id

        model = cls(saved.features, saved.head, saved.ranges, evaluation=None)
        model.bands = saved.bands
        model.features.batch_size = batch_size
        model._use_settings(saved.task.settings)
        model.evaluation = model._public_evaluation(saved.evaluation) if saved.evaluation else None
        # Any samples lie beside this file. Whether they exist is found out when an update needs them.
        model._note_file(Origin(Path(os.path.realpath(path)), fit_id), has_samples=True)
        return model.to(target_device)

    def forward(self, images: Tensor) -> Tensor:
        """Compute the head's output. Resizing and normalizing happen inside.

        Args:
            images: RGB pictures [N, 3, H, W] of any size, as `uint8` or as floats from 0 to 1.

        Returns:
            Logits [N, K] for classes and tags, logits [N, K, h, w] for masks, or distances [N, h, w] for
            anomalies, on the model's device.

        Raises:
            TypeError, ValueError: If the images have another type, shape or range.
        """
        return self.head(self.features(images))

    def predict(self, images: Any, *, progress: bool = True) -> list[_Prediction]:
        """Run the model on pictures. One that cannot be read is named in a warning, and keeps its place.

        Args:
            images: A path, a folder, a Pillow image, or a list of these.
            progress: Whether to show the progress on standard error, if this takes a while.

        Returns:
            One result for each picture, in order.

        Raises:
            FileNotFoundError: If a single path does not exist.
            TypeError: If the images are of another kind.
        """
        predictor = predictor_of(self)
        results = results_of(predictor, as_pictures(images), progress)
        return [self._prediction(predictor.task, result) for result in results]

    def save(self, path: PathLike, *, samples: bool = False) -> None:
        """Write the backbones, the preprocessing, the head and the evaluation to one safetensors file.

        Args:
            path: The file's name, by convention NAME.safetensors.
            samples: Whether to write NAME.samples.safetensors too, which `update` needs after `load`. It
                holds the paths and features of the training pictures, and need not be shipped. Only a
                classifier and a tagger have it.

        Raises:
            OSError: If a file cannot be written. Any earlier files of those names are then unchanged.
            ValueError: If a backbone was changed in a way that `load` could not rebuild, or if this model was
                updated and its file has since been changed by another update.
        """
        if not is_stream(path):  # such as a pipe
            require_file_name(path)  # A path that no file can have is refused before the slow steps.
        collection = self._samples() if samples else None
        saved = model_file.Saved(
            task=self._task(),
            features=self.features,
            head=self.head,
            ranges=self.ranges,
            bands=self.bands,
            evaluation=self.evaluation,
        )
        contents = model_file.contents_of(saved)
        saving.save(path, contents, collection, self._updated_from())
        self._note_file(Origin(Path(os.path.realpath(path)), contents.fit_id), has_samples=samples)

    def export_onnx(
        self,
        path: PathLike,
        *,
        int8: PathLike | None = None,
        masks: PathLike | None = None,
        unlabeled: Any = None,
        progress: bool = True,
        **table: Any,
    ) -> list[Path]:
        """Write an ONNX file, which needs the `onnx` extra and torch 2.9. The model is left as it is.

        Its input `images` is `uint8` [N, 3, H, W] at any size. The manual lists each task's outputs. The
        metadata holds `class_names` as JSON, and all that `torchspikeqda predict` needs to run it without
        torch. The weights of a model over 2 GB go into a second file beside it.

        Args:
            path: The file's name.
            int8: The folder or the table that the model was fitted on. The backbones are then quantized, and
                the head is fitted again on their features, with any thresholds of tags. A warning says if
                that loses much, or is no faster on this CPU.
            masks: With `int8`, the folder of an `ImageSegmenter`'s masks, as in its `from_folder`.
            unlabeled: With `int8`, any pictures without labels that an `ImageClassifier` was fitted with.
            progress: With `int8`, whether to show the progress, and to print the held-out figure, the size
                and the speed in float and in int8.
            table: With `int8`, the arguments of `from_table` that say how to read a table.

        Returns:
            The files that were written, the ONNX file first.

        Raises:
            OSError: If a file cannot be written. An earlier export of that name is then unchanged.
            TypeError, ValueError: If the pictures have other classes than the model, or as in a fit.
        """
        with needing_extra("onnx", "Exporting to ONNX"):
            import onnxscript  # noqa: F401 (torch's exporter needs it)

            from .onnx import exporting
        if not is_stream(path):
            require_file_name(path)
        if torch.__version__ < "2.9":
            raise RuntimeError(
                f"Exporting to ONNX needs torch 2.9 or later, but this is {torch.__version__}. Upgrade it."
            )
        options = table_options(table)
        _refuse_unusable({"masks": masks, "unlabeled": unlabeled}, self._task_type, has_int8=int8 is not None)
        if int8 is None:
            refuse_table_options(options, "no pictures were given for int8")
            return exporting.export(path, self._parts())

        source = Source(path=Path(int8), masks=None if masks is None else Path(masks), table=options)
        reuse = None  # The export also fits in float, for which it can reuse the saved samples' features.
        if self._origin and saving.samples_path(self._origin.path).is_file():
            reuse = self._origin.path
        refit = exporting.Refit(
            samples=self._task_type.training_samples(source, progress),
            fit=lambda samples, options: self._fit(samples, options)._parts(),
            unlabeled=unlabeled,
            reuse=reuse,
            progress=progress,
        )
        return exporting.export_int8(path, self._parts(), refit)

    # The hooks for each task's subclass.

    @classmethod
    def _fit(cls: type[_Model], samples: Sequence[Sample], options: FitOptions) -> _Model:
        """Build the features, fit a head on the samples, and return the new model."""
        raise NotImplementedError

    def _prediction(self, task: Any, result: Result) -> _Prediction:
        """Turn one picture's raw outputs into what `predict` returns."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """Return the task's settings, such as thresholds, which are saved as JSON beside the head."""
        return {}

    def _use_settings(self, settings: Mapping[str, Any]) -> None:
        """Take over the settings of a fit or of a file."""

    def _public_evaluation(self, metrics: Any) -> _Evaluation:
        """Convert the task's metrics into the type that `evaluation` and `evaluate` return."""
        return metrics

    def _heat_outputs(self, images: Tensor) -> dict[str, Tensor]:
        """Compute any further outputs that are needed to draw heat maps over the pictures."""
        return {}

    # The hooks for a model that takes updates, which `LabelModel` overrides.

    def _samples(self) -> Collection:
        """Return the embedded samples that the model was fitted on."""
        raise ValueError(
            f"{type(self).__name__} keeps no samples, since it takes no updates. Leave out samples=True."
        )

    def _note_file(self, origin: Origin, has_samples: bool) -> None:
        """Remember the file that the model was just loaded from or saved to."""

    def _updated_from(self) -> Origin | None:
        """Return the file that an updated model came from, so that `save` can detect a second writer."""
        return None

    # The helpers that all tasks share.

    def _task(self) -> Task:
        return self._task_type(self.class_names, self._settings())

    def _parts(self) -> Parts:
        """Gather what an export or a predictor needs. `reading` says how picture files become pixels."""
        reading = self.features.reading(self.ranges, self.bands)
        return Parts(
            task=self._task(),
            reading=reading,
            features=self.features,
            outputs=self._outputs_type(self.head),
            figures=self._figures,
        )

    def _evaluated_on(self, samples: list[Sample], progress: bool) -> _Evaluation:
        """Evaluate the model on the samples' test part, or else their validation part, or else them all."""
        figures = figures_of(predictor_of(self), to_evaluate(samples), progress)
        return self._public_evaluation(figures.metrics)

    def _install(self, fitted: Fitted) -> None:
        """Take over a fit's head, settings and evaluation."""
        held_out = fitted.figures.headline  # on any test part, and otherwise cross-validated
        self.head = fitted.head.eval()
        self._use_settings(fitted.task.settings)
        self.evaluation = self._public_evaluation(held_out.metrics) if held_out else None
        self.evaluated_paths = list(held_out.paths) if held_out else []
        self._figures = fitted.figures

    def _fit_fingerprint(self) -> list[bool]:
        """Return the bits of a hash of the head's fitted values, which it keeps in a buffer as +1 and -1."""
        checksum = buffers_of(self.head).checksum
        return [] if checksum.is_meta else (checksum > 0).tolist()

    def _holds_its_own_fit(self) -> bool:
        """Whether the head still has the evaluated fit. A user can refit it directly, or load another."""
        return self._evaluated_fit == self._fit_fingerprint()

    def __getstate__(self) -> dict[str, Any]:
        """Leave `_figures` out of a pickle or a copy."""
        return super().__getstate__() | {"_figures": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also read the pickles of release 0.5, where the evaluation and its paths were no properties."""
        older = {name: state.pop(name) for name in ("evaluation", "evaluated_paths") if name in state}
        super().__setstate__(state)
        for name, value in older.items():
            setattr(self, name, value)


def load(path: PathLike, *, device: Device = None, batch_size: int | None = None) -> PictureModel[Any, Any]:
    """Load a picture model of any task.

    Args:
        path: A file from the command, or from a model's `save`.
        device: Where to run. If None, a GPU where there is one.
        batch_size: How many pictures to embed at once. If None, it follows the device.

    Returns:
        The model, such as an `ImageClassifier`.

    Raises:
        FileNotFoundError, ValueError: As in `ImageClassifier.load`, or if this release lacks the file's task.
    """
    task_type = task_named(_task_name_in(Path(path)), path)
    return model_type_of(task_type).load(path, device=device, batch_size=batch_size)


def model_type_of(task: type[Task]) -> type[PictureModel[Any, Any]]:
    return _MODEL_TYPES[task]


def fitted_model(model_type: type[_Model], samples: Sequence[Sample], options: FitOptions) -> _Model:
    """Fit a model of this type on samples that the command has read."""
    return model_type._fit(samples, options)


def task_of(model: PictureModel[Any, Any]) -> Task:
    return model._task()


def fit_figures_of(model: PictureModel[Any, Any]) -> FitFigures:
    """Return all the metrics of the fit or the update that the model has just been through."""
    assert model._figures
    return model._figures


def predictor_of(model: PictureModel[Any, Any], *, with_heat: bool = False) -> TorchPredictor:
    """Wrap the model in the `Predictor` interface, which an ONNX file has too."""
    parts = model._parts()
    extra_outputs = model._heat_outputs if with_heat else None
    return TorchPredictor(parts.task, parts.reading, parts.features, parts.outputs, extra_outputs)


def _task_name_in(path: Path) -> str:
    if is_onnx(path):
        raise ValueError(
            f"{str(path)!r} is an ONNX file, which only `torchspikeqda predict` and `evaluate` take. Pass "
            "the model file that it was exported from."
        )
    if path.is_dir():  # Earlier releases saved a classifier as a folder.
        return model_file.FIRST_TASK
    return model_file.contents_in(path, with_tensors=False).task


def _refuse_unusable(arguments: Mapping[str, Any], task: type[Task], has_int8: bool) -> None:
    """Raise ValueError for an argument of the export that was given, but needs int8 or another task."""
    for name, value in arguments.items():
        if value is None:
            continue
        if not has_int8 or name not in task.flags:  # The flags name the options that apply to the task.
            case = f"for {task.title}" if has_int8 else "without int8"
            raise ValueError(f"The export does not take {flag(name)} {case}. Leave it out.")
