"""What the classifier and the tagger share: they keep their samples' features, and so take updates."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from .._common.messages import nearest
from .._evaluation.labeled import AnyHead
from .._evaluation.result import Evaluation, evaluation_of, metrics_of
from .._heat import heat_maps
from .._metrics.labels import Metrics
from .._pictures.labels import class_name
from .._pictures.samples import Sample
from .._pictures.sources import given_samples
from .._pictures.tables.reading import Known
from .._tasks.labels import HEAT, LabelTask
from . import fitting, saving, updating
from .building import FitOptions, built
from .collection import Collection, Priors
from .model import PictureModel
from .saving import Origin

_Model = TypeVar("_Model", bound="LabelModel[Any]")
_Prediction = TypeVar("_Prediction")


class LabelModel(PictureModel[_Prediction, Evaluation]):
    """A model whose head takes one vector of features per picture."""

    _task_type: ClassVar[type[LabelTask]]
    # Defaults, also for a model that release 0.5 pickled.
    changes = ""
    _collection: Collection | None = None  # None until it is needed, for a model that was loaded
    _sample_classes: tuple[str, ...] = ()  # what the collection calls the head's classes

    def evaluate(
        self, folder: Any, labels: Any = None, *, groups: Any = None, progress: bool = True, **table: Any
    ) -> Evaluation:
        """Measure the model on other pictures. Classes are matched by name.

        Args:
            folder: A folder with a subfolder per class, which may lack some classes, or a table. Of a split,
                the test part is read. With `labels`, paths or Pillow images.
            labels: Each picture's class, or for an `ImageTagger` its tags.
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
        known = Known(classes=self.class_names)
        return self._evaluated_on(self._given(folder, labels, groups, table, known, progress), progress)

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
            labels: Each picture's class, or for an `ImageTagger` its tags. New classes may appear.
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
        samples = self._given(source, labels, groups, table, Known(paths, self.class_names), progress)
        samples = self._task().in_own_spelling(samples)
        update = updating.updated(self._task_type, collection, samples, forgotten, self.features, progress)
        fitted = fitting.fit(self._task_type, self._new_head, update.collection, self.features, progress)

        classes = self.class_names
        headline = self._headline()
        self._install_with_samples(fitted, update.collection)
        self.changes = updating.summary_of(update, (classes, self.class_names), (headline, self._headline()))
        return self

    def forget(self: _Model, label: Any, *, progress: bool = True) -> _Model:
        """Drop a class and its samples, and refit on the others. A dropped tag's pictures stay.

        Args:
            label: The class's name.
            progress: Whether to show the progress on standard error.

        Returns:
            This model.

        Raises:
            FileNotFoundError, ValueError: If there is no such class, or as in `update`.
        """
        return self.update(forget=label, progress=progress)

    @classmethod
    def _new_head(
        cls, blocks: Sequence[int], classes: Sequence[str], priors: Priors, device: torch.device
    ) -> AnyHead:
        raise NotImplementedError

    @classmethod
    def _fit(cls: type[_Model], samples: Sequence[Sample], options: FitOptions) -> _Model:
        features, collection = built(cls._task_type, cls._new_head, samples, options)
        order = options.template.task.class_names if options.template else ()
        fitted = fitting.fit(cls._task_type, cls._new_head, collection, features, options.progress, order)
        model = cls(features, fitted.head, collection.ranges, None)
        model._install_with_samples(fitted, collection)
        return model

    def _task(self) -> LabelTask:
        return self._task_type(self.class_names, self._settings())

    def _public(self, metrics: Metrics) -> Evaluation:
        return evaluation_of(metrics)

    def _heat(self, images: Tensor) -> dict[str, Tensor]:
        return {HEAT: heat_maps(self.features, self.head, images)}

    def _given(
        self, source: Any, labels: Any, groups: Any, table: Mapping[str, Any], known: Known, progress: bool
    ) -> list[Sample]:
        tags = not self._task_type.has_exclusive_classes
        return given_samples(source, labels, groups, table, known, progress, tags=tags)

    def _headline(self) -> tuple[str, float] | None:
        return self._task().headline(metrics_of(self.evaluation)) if self.evaluation else None

    def _install_with_samples(self, fitted: fitting.Fitted, collection: Collection) -> None:
        self.ranges = collection.ranges
        self.bands = collection.bands
        self._install(fitted)
        self._collection = collection
        self._sample_classes = self.class_names

    def _note_file(self, origin: Origin, has_samples: bool) -> None:
        is_same_file = self._collection and self._origin and self._origin.path == origin.path
        if has_samples or is_same_file:
            self._origin = origin
        self._sample_classes = self._sample_classes or self.class_names

    def _updated_from(self) -> Origin | None:
        return self._origin if self.changes else None

    def _samples(self) -> Collection:
        """The collection, with any new names that the head's classes were given since it was fitted."""
        if self._collection is None:
            if self._origin is None:
                raise ValueError(
                    "This model has no samples to update, as a pickled one never has. Fit it again, and "
                    "keep it with save(path, samples=True)."
                )
            self._collection = saving.samples_of(self._origin)
        if self._sample_classes == self.class_names or not self._holds_its_own_fit():
            return self._collection
        names = dict(zip(self._sample_classes, self.class_names, strict=False))
        return updating.with_classes_renamed(self._task_type, self._collection, names)

    def _own_classes(self, labels: Any) -> list[str]:
        given = [class_name(one) for one in (labels if isinstance(labels, list | tuple | set) else [labels])]
        spellings = self._task().spellings_of(given)
        names = [spellings.get(name, name) for name in given]
        for name in names:
            if name not in self.class_names:
                raise ValueError(
                    f"The model has no class {name!r}; the nearest are {nearest(name, self.class_names)}."
                )
        return names
