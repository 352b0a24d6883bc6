"""The base class of `ImageClassifier` and `ImageTagger`, which evaluates, updates and fits them.

Both heads take one vector of features per picture. That is small enough to keep, so such a model holds a
`Collection` of its embedded samples. An update changes the collection (`updating.py`), and fits a new head on
all of it (`fitting.py`). A loaded model reads its collection from the samples file beside its own file, and
only when an update needs it.

The base class has the backbones (`features`), the `head`, and `_origin`. That is the path of the model's file
beside which its samples lie, with the id of the fit that the file held. A task holds what differs between
classes and tags, and `_settings` are a tagger's thresholds.
"""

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
from .building import FitOptions, embed_samples
from .collection import Collection, Priors
from .model import PictureModel
from .saving import Origin

_Model = TypeVar("_Model", bound="LabelModel[Any]")
_Prediction = TypeVar("_Prediction")


class LabelModel(PictureModel[_Prediction, Evaluation]):
    """A model whose head takes one vector of features per picture."""

    _task_type: ClassVar[type[LabelTask]]
    # Defaults, also for a model that release 0.5 pickled.
    changes = ""  # what the latest update changed, as text
    _collection: Collection | None = None  # None until it is needed, for a model that was loaded
    # The class names in the collection. They differ from the head's if the user has renamed those.
    _sample_classes: tuple[str, ...] = ()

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
        samples = self._read_samples(folder, labels, groups, table, known, progress)
        return self._evaluated_on(samples, progress)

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
        if source is None and labels is not None:  # The pictures came as `images=`, which lands in `table`.
            source = table.pop("images", None)
        forgotten = self._checked_class_names(forget)
        if source is None and not forgotten:
            raise TypeError("Pass a folder, a table, or pictures with their labels, or a class to forget.")

        collection = self._samples()
        stored_paths = {entry.absolute_path for entry in collection.entries if entry.absolute_path}
        known = Known(stored_paths, self.class_names)
        samples = self._read_samples(source, labels, groups, table, known, progress)
        samples = self._task().in_own_spelling(samples)  # A spreadsheet may have saved the class 007 as 7.
        update = updating.update_collection(
            self._task_type, collection, samples, forgotten, self.features, progress
        )
        fitted = fitting.fit(self._task_type, self._new_head, update.collection, self.features, progress)

        before = self._state_for_summary()
        self._install_with_samples(fitted, update.collection)
        self.changes = updating.summary_of(update, before, after=self._state_for_summary())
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
        """Make the subclass's unfitted head, for blocks of features of these widths."""
        raise NotImplementedError

    # These override methods of `PictureModel`, for fitting, predicting and saving.

    @classmethod
    def _fit(cls: type[_Model], samples: Sequence[Sample], options: FitOptions) -> _Model:
        features, collection = embed_samples(cls._task_type, cls._new_head, samples, options)
        # The template is the model that an int8 export fits again. Its classes keep their order.
        class_order = options.template.task.class_names if options.template else ()
        fitted = fitting.fit(
            cls._task_type, cls._new_head, collection, features, options.progress, class_order
        )
        model = cls(features, fitted.head, collection.ranges, evaluation=None)
        model._install_with_samples(fitted, collection)
        return model

    def _task(self) -> LabelTask:
        # A user may have put in a head without class names. Its classes are then named by their indices.
        names = self.class_names or [str(index) for index in range(self.head.out_features)]
        return self._task_type(names, self._settings())

    def _public_evaluation(self, metrics: Metrics) -> Evaluation:
        return evaluation_of(metrics)

    def _heat_outputs(self, images: Tensor) -> dict[str, Tensor]:
        return {HEAT: heat_maps(self.features, self.head, images)}

    def _note_file(self, origin: Origin, has_samples: bool) -> None:
        """Make the file that was just loaded or saved the origin, unless that would lose the samples.

        A save without samples leaves them beside the earlier origin, under the earlier fit's id. So it counts
        only if it went to that same file and the samples are in memory. The new id then keeps the next save
        from taking this one for another writer's.
        """
        is_same_file = self._origin is not None and self._origin.path == origin.path
        if has_samples or (is_same_file and self._collection is not None):
            self._origin = origin
        self._sample_classes = self._sample_classes or self.class_names

    def _updated_from(self) -> Origin | None:
        """Return the origin if the model was updated. `save` checks that no other writer has changed it."""
        return self._origin if self.changes else None

    def _samples(self) -> Collection:
        """Return the collection, under any new names that the user has given to the head's classes."""
        if self._collection is None:
            if self._origin is None:
                raise ValueError(
                    "This model has no samples to update, as a pickled one never has. Fit it again, and "
                    "keep it with save(path, samples=True)."
                )
            self._collection = saving.samples_of(self._origin)
        # If the user has refitted the head directly, other names are other classes and not a renaming.
        if self._sample_classes == self.class_names or not self._holds_its_own_fit():
            return self._collection
        new_names = dict(zip(self._sample_classes, self.class_names, strict=False))
        return updating.with_classes_renamed(self._task_type, self._collection, new_names)

    # The steps of `update` and `evaluate`.

    def _checked_class_names(self, labels: Any) -> list[str]:
        """Return one label or several as the model spells them. Raise ValueError for an unknown one."""
        if not isinstance(labels, list | tuple | set):
            labels = [labels]
        given = [class_name(label) for label in labels]
        spellings = self._task().spellings_of(given)
        names = [spellings.get(name, name) for name in given]
        for name in names:
            if name not in self.class_names:
                raise ValueError(
                    f"The model has no class {name!r}; the nearest are {nearest(name, self.class_names)}."
                )
        return names

    def _read_samples(
        self, source: Any, labels: Any, groups: Any, table: Mapping[str, Any], known: Known, progress: bool
    ) -> list[Sample]:
        """Turn the arguments of `evaluate` or `update` into samples.

        `known` holds the model's paths and classes, which help to interpret a table.
        """
        tags = not self._task_type.has_exclusive_classes
        return given_samples(source, labels, groups, table, known, progress, tags=tags)

    def _state_for_summary(self) -> updating.ModelState:
        headline = self._task().headline(metrics_of(self.evaluation)) if self.evaluation else None
        return updating.ModelState(self.class_names, headline)

    def _install_with_samples(self, fitted: fitting.Fitted, collection: Collection) -> None:
        """Take over a fit, its collection, and the way in which the collection's pictures were read."""
        self.ranges = collection.ranges
        self.bands = collection.bands
        self._install(fitted)
        self._collection = collection
        self._sample_classes = self.class_names
