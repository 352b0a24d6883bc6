"""The figures of predicted segmentation masks, such as each class's intersection over union (IoU).

`pixel_confusion` reduces one picture's two masks to a confusion matrix, and `MaskEvaluation` computes every
figure, meaning every metric, from those matrices. `counts_of` reads off each class's numbers of predicted,
actual and correctly predicted pixels, as a `Counts`. A figure that is 0 / 0 is NaN, and `defined_mean` skips
those. Axes: N pictures, G groups of pictures that belong together, and K classes.
"""

from dataclasses import dataclass

import numpy as np

from .arithmetic import defined_mean, ratio
from .counts import Counts, counts_of
from .groups import count_groups, group_numbers
from .text import commonest_confusions, counted, note_on, percent, percents, shown_names, source, table

_RESAMPLES = 1000  # of the bootstrap


@dataclass(frozen=True, repr=False, eq=False)
class MaskEvaluation:
    """How well predicted masks agree with the true ones. It prints as a table, and holds NumPy arrays.

    The figures pool the pixels of all pictures, so a large picture counts for more than a small one.

    Args:
        confusions: Each picture's counts of pixels, int64 [N, K, K], with a row per true class. They are all
            zero for a picture that was left out.
        class_names: The names of the K classes, or None.
        groups: Ids [N] that are equal for pictures that belong together, or None.
        folds: The number of folds if the pictures were held out of a fit, or None.

    Example:
        >>> import numpy as np
        >>> confusions = np.array([[[90, 0], [0, 10]], [[80, 0], [15, 5]]])
        >>> result = MaskEvaluation(confusions, ("road", "crack"))
        >>> result.iou.round(2).tolist(), result.suspects.tolist()
        ([0.92, 0.5], [1])
    """

    confusions: np.ndarray
    class_names: tuple[str, ...] | None
    groups: np.ndarray | None = None
    folds: int | None = None

    @property
    def confusion(self) -> np.ndarray:
        """The counts of all pictures' pixels [K, K], with a row per true class."""
        return self.confusions.sum(axis=0)

    @property
    def iou(self) -> np.ndarray:
        """[K]: each class's intersection over union. NaN for a class that is neither true nor predicted."""
        return counts_of(self.confusion).iou

    @property
    def recall(self) -> np.ndarray:
        """[K]: the share of each class's pixels that are found. NaN for a class without pixels."""
        return counts_of(self.confusion).recall

    @property
    def precision(self) -> np.ndarray:
        """[K]: the share of each class's predictions that are right. 0 for a class that is always missed."""
        return counts_of(self.confusion).precision

    @property
    def mean_iou(self) -> float:
        """The mean IoU of the classes that are true or predicted anywhere."""
        return defined_mean(self.iou)

    @property
    def accuracy(self) -> float:
        """The share of right pixels, from 0 to 1."""
        confusion = self.confusion
        return float(ratio(confusion.trace(), confusion.sum()))

    @property
    def mean_iou_interval(self) -> tuple[float, float]:
        """The 95% interval of the mean IoU, from a seeded bootstrap over groups. For one group, 0 to 1."""
        counts = self._group_counts()
        groups = len(counts.hits)
        if groups < 2:
            return 0.0, 1.0
        generator = np.random.default_rng(0)
        means = []
        for _ in range(_RESAMPLES):
            times_drawn = np.bincount(generator.integers(groups, size=groups), minlength=groups)
            resampled = Counts(
                predicted=times_drawn @ counts.predicted,
                actual=times_drawn @ counts.actual,
                hits=times_drawn @ counts.hits,
            )
            means.append(defined_mean(resampled.iou))
        low, high = np.quantile(means, [0.025, 0.975]).tolist()
        return min(low, self.mean_iou), max(high, self.mean_iou)  # widened to contain the measured value

    @property
    def picture_ious(self) -> np.ndarray:
        """[N]: each picture's mean IoU of the classes that are true or predicted in it. NaN if left out."""
        return np.array([defined_mean(ious) for ious in counts_of(self.confusions).iou])

    @property
    def suspects(self) -> np.ndarray:
        """The indices of the pictures that have wrong pixels, the one with the lowest mean IoU first."""
        ious = self.picture_ious
        imperfect = np.flatnonzero(ious < 1)
        return imperfect[np.argsort(ious[imperfect], kind="stable")]

    def __repr__(self) -> str:
        confusion = self.confusion
        names = shown_names(self.class_names, classes=len(confusion))
        low, high = self.mean_iou_interval
        pictures = counted(int(self._is_scored.sum()), "picture")
        pictures_per_class = self.confusions.any(axis=2).sum(axis=0)  # that have true pixels of it
        columns = {
            "class": names,
            "pictures": [str(count) for count in pictures_per_class],
            "of pixels": percents(ratio(confusion.sum(axis=1), confusion.sum())),
            "IoU": percents(self.iou),
            "recall": percents(self.recall),
            "precision": percents(self.precision),
        }
        lines = [
            f"mean IoU {percent(self.mean_iou)} (95% interval {low:.1%} to {high:.1%}), "
            f"{source(pictures, self.folds)}",
            f"pixel accuracy {percent(self.accuracy)}",
            "",
            *table(columns, ranking=self.iou, rest="classes whose IoU is no lower"),
        ]
        if self.folds:
            # A class in a single group was held out whole, so the fit that predicted it had never seen it.
            note = "in one picture or group only, so not evaluated and counted as missed, but still predicted"
            lines += note_on(names, self._groups_per_class() == 1, note=note)
        lines += commonest_confusions(confusion, names)
        return "\n".join(lines)

    @property
    def _is_scored(self) -> np.ndarray:
        """A mask [N] of the pictures that were not left out."""
        return np.any(self.confusions, axis=(1, 2))

    @property
    def _group_numbers(self) -> np.ndarray:
        """Each picture's group [N], numbered from 0. Without ids, each picture is a group of its own."""
        return group_numbers(self.groups, samples=len(self.confusions))

    def _groups_per_class(self) -> np.ndarray:
        """How many groups [K] have true pixels of each class."""
        pictures, memberships = np.nonzero(self.confusions.any(axis=2))
        return count_groups(self._group_numbers[pictures], memberships, classes=self.confusions.shape[1])

    def _group_counts(self) -> Counts:
        """The counts [G, K] of the G groups that have pixels."""
        is_scored = self._is_scored
        groups, group_of_picture = np.unique(self._group_numbers[is_scored], return_inverse=True)

        def sum_by_group(by_picture: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(groups), by_picture.shape[1]))
            np.add.at(sums, group_of_picture, by_picture[is_scored])
            return sums

        counts = counts_of(self.confusions)
        return Counts(
            predicted=sum_by_group(counts.predicted),
            actual=sum_by_group(counts.actual),
            hits=sum_by_group(counts.hits),
        )


def pixel_confusion(truth: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """One picture's counts, int64 [K, K], from two masks [H, W]. A pixel with a negative truth is skipped."""
    is_labeled = truth >= 0
    # A pixel's cell in the flattened matrix is truth * K + prediction. Working in place avoids large copies.
    cells = truth[is_labeled].astype(np.int64)
    cells *= classes
    cells += predicted[is_labeled]
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)
