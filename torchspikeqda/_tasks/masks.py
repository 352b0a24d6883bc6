"""The task of giving each pixel a class, which is semantic segmentation.

For each picture the model gives logits [K, h, w], for K classes on the coarse grid of the backbone's
features. `indices_of` enlarges them into a mask [H, W] of class indices. That mask is then measured by its
intersection over union (IoU) with the true one, drawn, or saved.

A `Sample` is a picture with its true mask. A `Result` holds the model's outputs for it, which are empty if it
cannot be read, and its original size. `Figures` are the metrics of many results. The base class `Task`
documents the class attributes.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from .._drawing.examples import Example, Examples, preview_of
from .._drawing.overlays import with_classes
from .._metrics.masks import MaskEvaluation, pixel_confusion
from .._pictures.masks.codings import Coding
from .._pictures.masks.matching import MaskReader
from .._pictures.masks.pairing import mask_samples
from .._pictures.masks.pixels import Mask
from .._pictures.masks.reading import read_mask
from .._pictures.resizing import Size, resized_indices, resized_map
from .._pictures.samples import Sample
from .._pictures.sources import refuse_table_options
from .._pictures.streaming import Reading
from .task import Cell, Figures, FitFigures, Result, Source, Suspect, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CHART_ROWS = 30  # as many classes as `draw_ious` shows


class Segmentation(Task):
    """A picture's target is its mask: a file, a Pillow image or an array."""

    name = "segmentation"
    title = "a model for masks"
    default_priors = "tempered"  # the classes' frequencies to the power 0.7, which favors rare classes
    output_names = ("logits",)
    metrics_type = MaskEvaluation
    flags = frozenset({"masks", "true_masks", "predicted_masks", "ignore_value", "priors"})
    suspects_title = "pictures with the lowest IoU"
    suspect_columns = ("mean_iou",)

    @cached_property
    def coding(self) -> Coding:
        """The pixel values or colors that stood for each class in the training masks."""
        return Coding.from_json(self.settings["coding"])

    def mask_reader(self) -> MaskReader:
        """Make a reader that turns masks into class indices at their pictures' size.

        For a mask that it cannot use, it gives None and keeps the cause for `warn_of_faults`.
        """

        def read(mask: Mask | None, size: Size) -> np.ndarray:
            if mask is None:
                raise ValueError("it has no mask")
            return read_mask(mask, self.coding, size)

        return MaskReader(read)

    @classmethod
    def training_samples(cls, source: Source, progress: bool) -> list[Sample]:
        """Pair the pictures in a folder with their masks. Raise if any option for a table was given."""
        refuse_table_options(source.table, "masks come in folders")
        return mask_samples(source.path, source.masks)

    def samples_in(self, source: Source) -> list[Sample]:
        """Find the pictures and masks for an evaluation, in the same way as for a fit."""
        return self.training_samples(source, progress=True)

    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        """Compare each predicted mask with the true one, and keep a few pictures as examples to draw."""
        classes = len(self.class_names)
        confusions = np.zeros((len(samples), classes, classes), np.int64)  # each picture's counts of pixels
        paths = []
        reader = self.mask_reader()
        examples = Examples()
        for place, (sample, result) in enumerate(zip(samples, results, strict=True)):
            paths.append(result.path)
            truth = reader.read(sample, place, result.size) if result.outputs else None
            if truth is None:  # The picture or its mask cannot be read.
                continue
            predicted = indices_of(result.outputs["logits"], result.size)
            confusions[place] = pixel_confusion(truth, predicted, classes)
            has_labeled_pixels = confusions[place].any()
            if has_labeled_pixels:
                iou = self._mean_iou(confusions[place])
                # The chart shows the worst pictures, and for comparison simply the first ones. For each such
                # reason, `examples` keeps the few of highest priority, and calls `draw(reason)` for them.
                draw = partial(self._example, result, truth, predicted, iou)
                examples.offer(place, "lowest IoU", priority=-iou, draw=draw)
                examples.offer(place, "any picture", priority=-place, draw=draw)
        reader.warn_of_faults()
        if not confusions.any():
            raise ValueError("No picture can be read together with its mask. The warnings name the causes.")
        metrics = MaskEvaluation(confusions, self.class_names)
        return Figures(metrics=metrics, paths=paths, examples=examples.chosen())

    def _mean_iou(self, confusion: np.ndarray) -> float:
        """Compute one picture's mean IoU from its confusion matrix [K, K]."""
        return MaskEvaluation(confusion[None], self.class_names).picture_ious[0]

    def _example(
        self, result: Result, truth: np.ndarray, predicted: np.ndarray, iou: float, reason: str
    ) -> Example:
        """Draw three small panels: the picture, and the picture under its true and its predicted mask."""
        assert result.pixels is not None
        picture = preview_of(result.pixels, result.size)
        height, width, _ = picture.shape
        panels = {"picture": picture}
        for title, indices in [("its mask", truth), ("predicted", predicted)]:
            small_indices = resized_indices(indices, (height, width))
            panels[title] = with_classes(picture, small_indices, self.coding.colors)
        return Example(path=result.path, reason=reason, caption=f"mean IoU {iou:.0%}", panels=panels)

    def headline(self, metrics: MaskEvaluation) -> tuple[str, float]:
        """Return the one metric by which to compare two models, with its name."""
        return "mean IoU", metrics.mean_iou

    def columns(self, top: int) -> list[str]:
        """Name the columns of the table of predictions. `top` applies only to classification."""
        return [f"share_{name}" for name in self.class_names]

    def cells(self, result: Result, top: int) -> list[Cell]:
        """Fill in those columns with each class's share of the picture's pixels."""
        indices = indices_of(result.outputs["logits"], result.size)
        pixels_per_class = np.bincount(indices.ravel(), minlength=len(self.class_names))
        return (pixels_per_class / indices.size).tolist()

    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        """Tint the picture [H, W, 3] with the colors of its predicted classes."""
        height, width, _ = picture.shape
        indices = indices_of(result.outputs["logits"], (height, width))
        return with_classes(picture, indices, self.coding.colors)

    def mask_image(self, result: Result) -> Image.Image:
        """Make the predicted mask's image, with the values or colors of the training masks."""
        return self.coding.image_of(indices_of(result.outputs["logits"], result.size))

    def suspects(self, figures: Figures) -> list[Suspect]:
        """List the pictures that have a file and wrong pixels, the one with the lowest mean IoU first."""
        ious = figures.metrics.picture_ious
        suspects = []
        for index in figures.metrics.suspects:
            path = figures.paths[index]
            if path:
                iou = ious[index]
                suspects.append(Suspect(path, cells=[float(iou)], remark=f"mean IoU {iou:.1%}"))
        return suspects

    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        """Draw a fit's chart of each class's IoU above the examples. The key goes into the file's name."""
        # These are imported late, so that serving a model needs no matplotlib.
        from .._drawing.masks import draw_ious
        from .._drawing.sheets import examples_figure, no_evaluation_figure

        headline = figures.headline  # on held-out pictures, or None if there were too few
        if headline is None:
            return {"masks": no_evaluation_figure()}
        chart_rows = min(len(self.class_names), _MAX_CHART_ROWS)
        figure, ax = examples_figure(headline.examples, chart_rows)
        draw_ious(headline.metrics, self.coding.colors, ax)
        return {"masks": figure}


def indices_of(logits: np.ndarray, size: Size) -> np.ndarray:
    """Enlarge logits [K, h, w] to the size (H, W), and return each pixel's best class as int16 [H, W].

    This is a running argmax, so that the enlarged logits of all K classes are never in memory together.
    """
    indices = np.zeros(size, np.int16)
    best_logits = resized_map(logits[0], size)
    for index in range(1, len(logits)):
        class_logits = resized_map(logits[index], size)
        indices[class_logits > best_logits] = index
        np.maximum(best_logits, class_logits, out=best_logits)
    return indices
