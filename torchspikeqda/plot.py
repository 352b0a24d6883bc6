"""Pictures of what a head learned. They need matplotlib."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ._base.module import buffers_of as _buffers_of
from ._base.module import task_of as _task_of
from ._evaluation.result import Evaluation
from ._evaluation.result import metrics_of as _metrics_of
from ._fit.quadratic import unit_length as _unit_length
from ._head import SpikedQDAHead
from ._state.migration import in_present_format as _in_present_format

try:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator

    from ._common.fonts import families_for as _families_for
    from ._drawing.confusion import confusion_size as _confusion_size
    from ._drawing.confusion import draw_confusion as _draw_confusion
except ImportError as error:
    raise ImportError(
        "torchspikeqda.plot needs matplotlib. Install it with: pip install matplotlib"
    ) from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from torch import Tensor

__all__ = ["confusion", "reliability", "spectrum"]

_BINS = 60


def confusion(result: Evaluation, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the confusion matrix, with each cell shaded by its share of the true class.

    Of more than 40 classes, it shows the 40 that are confused most. A multi-label result gets a row for each
    label, with the positives that were found, those that were missed, and the false alarms.

    Args:
        result: From `cross_validate` or `evaluate`.
        ax: The axes to draw on, or None for a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If `result` is no `Evaluation`.
    """
    if not isinstance(result, Evaluation):
        raise TypeError(f"Expected the result of cross_validate or evaluate, got a {type(result).__name__}.")
    metrics = _metrics_of(result)
    ax = ax or plt.subplots(figsize=_confusion_size(metrics), layout="constrained")[1]
    _draw_confusion(metrics, ax)
    return ax


def spectrum(
    head: SpikedQDAHead, embeddings: Any, labels: Any, label: int | str, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one class's eigenvalues against the Marchenko-Pastur bulk of pure noise, and mark its spikes.

    Args:
        head: A fitted head. The eigenvalues are taken under its feature scaling.
        embeddings: Those that the head was fitted on, as it keeps the spikes but not the whole spectrum.
        labels: Their labels.
        label: The class's index or name.
        ax: The axes to draw on, or None for a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the class has fewer than three distinct samples.
    """
    classes = head.report().classes
    label = int(_task_of(head).labels(label))
    x, labels = _labeled(head, embeddings, labels)
    x = x[labels == label].cpu().double()
    name = dict(enumerate(head.class_names or ())).get(label, label)
    if len(x) < 3 or (noise := classes[label].noise_variance) is None:
        raise ValueError(
            f"Class {name} has too few samples for a spectrum. Choose a class with at least three."
        )
    multipliers = _in_present_format(_buffers_of(head).state)["feature_multipliers"].cpu()
    scaled = (_unit_length(x) if head.normalize else x) * multipliers
    freedom = len(x) - 1
    values = np.linalg.svd(scaled - scaled.mean(0), compute_uv=False) ** 2 / freedom / noise
    values = values[values > 1e-6]
    if not len(values):
        raise ValueError(f"The samples of class {name} are identical, so it has no spectrum. Choose another.")

    ax = ax or plt.subplots(layout="constrained")[1]
    _draw_bulk(ax, values, head.in_features, freedom)
    spikes = values[: classes[label].rank]
    _, top = ax.get_ylim()
    ax.plot(spikes, np.full_like(spikes, 0.06 * top), "C3v", label=f"spikes ({len(spikes)})")
    title = f"Class {name}: {len(x)} samples, {head.in_features} features"
    ax.set_title(title, family=_families_for([title]), parse_math=False)
    ax.legend()
    return ax


def reliability(
    head: SpikedQDAHead, embeddings: Any, labels: Any, *, bins: int = 10, ax: "Axes | None" = None
) -> "Axes":
    """Draw accuracy against confidence, in bins of equally many samples.

    Args:
        head: A fitted head.
        embeddings: Samples that the fit did not see.
        labels: Their labels.
        bins: The number of bins.
        ax: The axes to draw on, or None for a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If there are fewer samples than bins.
    """
    x, labels = _labeled(head, embeddings, labels)
    if not isinstance(bins, int) or not 1 <= bins <= len(x):
        raise ValueError(f"bins must be from 1 to the {len(x)} labeled samples, got {bins!r}.")
    confidence, predicted = head.predict_proba(x[..., None, None]).flatten(1).cpu().max(1)
    samples = np.column_stack([confidence, predicted == labels.cpu()])
    groups = np.array_split(samples[confidence.argsort()], bins)
    claimed, achieved = np.transpose([group.mean(0) for group in groups])
    gap = np.average(abs(claimed - achieved), weights=list(map(len, groups)))

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.plot([0, 1], [0, 1], "--", color="0.6", label="perfect calibration")
    ax.plot(claimed, achieved, "C0o-", clip_on=False, label="head")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="confidence", ylabel="accuracy")
    ax.set_title(f"Expected calibration error {gap:.3f}")
    ax.legend(loc="upper left")
    return ax


def _labeled(head: SpikedQDAHead, embeddings: Any, labels: Any) -> "tuple[Tensor, Tensor]":
    task = _task_of(head)
    if task.is_multilabel:
        raise TypeError("The plots are for a head with one label per sample. Pass a SpikedQDAHead.")
    rows = task.check(embeddings, labels).rows
    is_labeled = rows.targets.labels >= 0
    return rows.x[is_labeled], rows.targets.labels[is_labeled]


def _draw_bulk(ax: "Axes", values: np.ndarray, features: int, freedom: int) -> None:
    """A histogram of the eigenvalues, and the counts that pure noise would put in its bins."""
    aspect = features / freedom
    lower = max((1 - aspect**0.5) ** 2, 1e-6)
    upper = (1 + aspect**0.5) ** 2
    start = 0.9 * min(values.min(), max(lower, upper / 1e4))
    end = 1.1 * max(values.max(), upper)
    ax.hist(values, np.geomspace(start, end, _BINS + 1), color="0.75", label="sample eigenvalues")  # type: ignore[arg-type]
    # The density over log(eigenvalue), times p and a bin's width, is the count in a bin.
    grid = np.geomspace(max(lower, start), upper, 400)
    density = abs((upper - grid) * (grid - lower)) ** 0.5 / (math.tau * aspect)
    ax.plot(grid, density * features * np.log(end / start) / _BINS, "C0", label="Marchenko-Pastur bulk")
    ax.set(xscale="log", xlabel="eigenvalue / noise variance", ylabel="eigenvalues in a bin")
    if end < 1000 * start:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
