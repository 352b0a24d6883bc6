"""Plots of what a head learned: its confusion matrix, a class's spectrum, and its calibration.

The head models each class's covariance as noise of equal variance in all directions, plus a few *spikes*:
eigenvalues that stand out of the *bulk* in which those of the noise lie. A class's `rank` counts its spikes.

The plots need matplotlib. Internal names are imported with a leading underscore, to keep them out of this
public module's interface.
"""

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

_BINS = 60  # of the spectrum's histogram
_MIN_EIGENVALUE = 1e-6  # relative to the noise variance. Smaller ones count as 0, and are not drawn.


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
    if not ax:
        _, ax = plt.subplots(figsize=_confusion_size(metrics), layout="constrained")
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
    label = int(_task_of(head).labels(label))  # This turns a class's name into its index.
    x, labels = _labeled_samples(head, embeddings, labels)
    x = x[labels == label].cpu().double()
    names_by_index = dict(enumerate(head.class_names or ()))
    name = names_by_index.get(label, label)
    noise_variance = classes[label].noise_variance if len(x) >= 3 else None
    if noise_variance is None:
        raise ValueError(
            f"Class {name} has too few samples for a spectrum. Choose a class with at least three."
        )
    eigenvalues = _covariance_eigenvalues(head, x) / noise_variance
    eigenvalues = eigenvalues[eigenvalues > _MIN_EIGENVALUE]
    if not len(eigenvalues):
        raise ValueError(f"The samples of class {name} are identical, so it has no spectrum. Choose another.")

    if not ax:
        _, ax = plt.subplots(layout="constrained")
    _draw_bulk(ax, eigenvalues, head.in_features, degrees_of_freedom=len(x) - 1)
    spikes = eigenvalues[: classes[label].rank]
    _, top = ax.get_ylim()
    marker_heights = np.full_like(spikes, 0.06 * top)  # just above the axis
    ax.plot(spikes, marker_heights, "C3v", label=f"spikes ({len(spikes)})")
    title = f"Class {name}: {len(x)} samples, {head.in_features} features"
    # A class name may need another font, and a $ in it must not start a formula.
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
    x, labels = _labeled_samples(head, embeddings, labels)
    if not isinstance(bins, int) or not 1 <= bins <= len(x):
        raise ValueError(f"bins must be from 1 to the {len(x)} labeled samples, got {bins!r}.")
    # A head for masks needs feature maps, and every kind of head accepts maps [samples, features, 1, 1].
    as_maps = x[..., None, None]
    probabilities = head.predict_proba(as_maps).flatten(1).cpu()
    confidence, predicted = probabilities.max(1)
    is_right = predicted == labels.cpu()

    outcomes = np.column_stack([confidence, is_right])  # [samples, 2]
    binned = np.array_split(outcomes[confidence.argsort()], bins)
    bin_means = np.array([in_bin.mean(0) for in_bin in binned])  # [bins, 2]
    mean_confidence, accuracy = bin_means.T
    bin_sizes = [len(in_bin) for in_bin in binned]
    calibration_error = np.average(abs(mean_confidence - accuracy), weights=bin_sizes)

    if not ax:
        _, ax = plt.subplots(layout="constrained")
    ax.plot([0, 1], [0, 1], "--", color="0.6", label="perfect calibration")
    ax.plot(mean_confidence, accuracy, "C0o-", clip_on=False, label="head")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="confidence", ylabel="accuracy")
    ax.set_title(f"Expected calibration error {calibration_error:.3f}")
    ax.legend(loc="upper left")
    return ax


def _labeled_samples(head: SpikedQDAHead, embeddings: Any, labels: Any) -> "tuple[Tensor, Tensor]":
    """Check the data as a fit would. Return the samples [n, p] that have labels, and those labels [n]."""
    task = _task_of(head)  # checks the data for this kind of head
    if task.is_multilabel:
        raise TypeError("The plots are for a head with one label per sample. Pass a SpikedQDAHead.")
    rows = task.check(embeddings, labels).rows
    is_labeled = rows.targets.labels >= 0  # A skipped sample has a negative label.
    return rows.x[is_labeled], rows.targets.labels[is_labeled]


def _covariance_eigenvalues(head: SpikedQDAHead, x: "Tensor") -> np.ndarray:
    """Compute the sample covariance's eigenvalues, the largest first, for x [n, p] as the head scales it."""
    state = _in_present_format(_buffers_of(head).state)  # Older formats lack the features' multipliers.
    if head.normalize:
        x = _unit_length(x)
    scaled = x * state["feature_multipliers"].cpu()
    singular_values = np.linalg.svd(scaled - scaled.mean(0), compute_uv=False)
    return singular_values**2 / (len(x) - 1)


def _draw_bulk(ax: "Axes", eigenvalues: np.ndarray, features: int, degrees_of_freedom: int) -> None:
    """Draw a histogram of the eigenvalues on a log axis, and the counts that pure noise would give.

    For noise of variance 1 in p features, and c = p / degrees_of_freedom, the Marchenko-Pastur law puts the
    eigenvalues t between lower = (1 - sqrt(c))^2 and upper = (1 + sqrt(c))^2, with the density

        sqrt((upper - t) (t - lower)) / (2 pi c t).
    """
    c = features / degrees_of_freedom
    lower = max((1 - c**0.5) ** 2, _MIN_EIGENVALUE)
    upper = (1 + c**0.5) ** 2

    # The axis covers the eigenvalues, and the bulk down to at most four decades below its upper edge.
    start = 0.9 * min(eigenvalues.min(), max(lower, upper / 1e4))
    end = 1.1 * max(eigenvalues.max(), upper)
    bin_edges = np.geomspace(start, end, _BINS + 1)
    ax.hist(eigenvalues, bin_edges, color="0.75", label="sample eigenvalues")  # type: ignore[arg-type]

    # The density over log(t) is t times that over t. Times p and a bin's width in log(t), it is a count.
    t = np.geomspace(max(lower, start), upper, 400)
    density_over_log = abs((upper - t) * (t - lower)) ** 0.5 / (math.tau * c)
    expected_counts = density_over_log * features * np.log(end / start) / _BINS
    ax.plot(t, expected_counts, "C0", label="Marchenko-Pastur bulk")

    ax.set(xscale="log", xlabel="eigenvalue / noise variance", ylabel="eigenvalues in a bin")
    if end < 1000 * start:  # Under three decades, the powers of ten alone would be too few ticks.
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
