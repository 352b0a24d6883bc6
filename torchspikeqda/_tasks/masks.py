"""A class for each pixel."""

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


class Segmentation(Task):
    """A target is a mask: a file, a Pillow image or an array."""

    name = "segmentation"
    title = "a model for masks"
    default_priors = "tempered"
    output_names = ("logits",)  # [K, h, w], on the grid of the features
    metrics_type = MaskEvaluation
    flags = frozenset({"masks", "true_masks", "predicted_masks", "ignore_value", "priors"})
    suspects_title = "pictures with the lowest IoU"
    suspect_columns = ("mean_iou",)

    @cached_property
    def coding(self) -> Coding:
        """How the training masks wrote their classes."""
        return Coding.from_json(self.settings["coding"])

    def mask_reader(self) -> MaskReader:
        def read(mask: Mask | None, size: Size) -> np.ndarray:
            if mask is None:
                raise ValueError("it has no mask")
            return read_mask(mask, self.coding, size)

        return MaskReader(read)

    @classmethod
    def training_samples(cls, source: Source) -> list[Sample]:
        refuse_table_options(source.table, "masks come in folders")
        return mask_samples(source.path, source.masks)

    def samples_in(self, source: Source) -> list[Sample]:
        return self.training_samples(source)

    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        classes = len(self.class_names)
        confusions = np.zeros((len(samples), classes, classes), np.int64)
        paths = []
        reader = self.mask_reader()
        examples = Examples()
        for place, (sample, result) in enumerate(zip(samples, results, strict=True)):
            paths.append(result.path)
            truth = reader.read(sample, place, result.size) if result.outputs else None
            if truth is None:
                continue
            predicted = indices_of(result.outputs["logits"], result.size)
            confusions[place] = pixel_confusion(truth, predicted, classes)
            if confusions[place].any():
                iou = MaskEvaluation(confusions[place, None], self.class_names).picture_ious[0]
                draw = partial(self._example, result, truth, predicted, iou)
                examples.offer(place, "lowest IoU", merit=-iou, draw=draw)
                examples.offer(place, "any picture", merit=-place, draw=draw)
        reader.warn_of_faults()
        if not confusions.any():
            raise ValueError("No picture can be read together with its mask. The warnings name the causes.")
        return Figures(MaskEvaluation(confusions, self.class_names), paths, examples.chosen())

    def headline(self, metrics: MaskEvaluation) -> tuple[str, float]:
        return "mean IoU", metrics.mean_iou

    def columns(self, top: int) -> list[str]:
        return [f"share_{name}" for name in self.class_names]

    def cells(self, result: Result, top: int) -> list[Cell]:
        indices = indices_of(result.outputs["logits"], result.size)
        return (np.bincount(indices.ravel(), minlength=len(self.class_names)) / indices.size).tolist()

    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        height, width, _ = picture.shape
        return with_classes(
            picture, indices_of(result.outputs["logits"], (height, width)), self.coding.colors
        )

    def mask_image(self, result: Result) -> Image.Image:
        return self.coding.image_of(indices_of(result.outputs["logits"], result.size))

    def suspects(self, figures: Figures) -> list[Suspect]:
        ious = figures.metrics.picture_ious
        return [
            Suspect(path, [float(ious[index])], f"mean IoU {ious[index]:.1%}")
            for index in figures.metrics.suspects
            if (path := figures.paths[index])
        ]

    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        from .._drawing.masks import draw_ious
        from .._drawing.sheets import examples_figure, no_evaluation_figure

        headline = figures.headline
        if headline is None:
            return {"masks": no_evaluation_figure()}
        figure, ax = examples_figure(headline.examples, chart_rows=min(len(self.class_names), 30))
        draw_ious(headline.metrics, self.coding.colors, ax)
        return {"masks": figure}

    def _example(
        self, result: Result, truth: np.ndarray, predicted: np.ndarray, iou: float, reason: str
    ) -> Example:
        assert result.pixels is not None
        picture = preview_of(result.pixels, result.size)
        height, width, _ = picture.shape
        panels = {"picture": picture}
        for title, indices in {"its mask": truth, "predicted": predicted}.items():
            panels[title] = with_classes(
                picture, resized_indices(indices, (height, width)), self.coding.colors
            )
        return Example(result.path, reason, f"mean IoU {iou:.0%}", panels)


def indices_of(logits: np.ndarray, size: Size) -> np.ndarray:
    """Each pixel's class, int16 [H, W], from logits [K, h, w]. One class at a time is held at that size."""
    indices = np.zeros(size, np.int16)
    best = resized_map(logits[0], size)
    for index in range(1, len(logits)):
        own = resized_map(logits[index], size)
        indices[own > best] = index
        np.maximum(best, own, out=best)
    return indices
