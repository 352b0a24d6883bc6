"""Pictures of what a head learned. They need matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._data.rows import checked_rows as _checked_rows
from ._head import SpikedQDAHead
from ._head import layout_of as _layout_of
from ._math.form import unit_rows as _unit_rows

try:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator
except ImportError as error:
    raise ImportError(
        "torchspikeqda.plot needs matplotlib. Install it with: pip install matplotlib"
    ) from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from torch import Tensor

__all__ = ["reliability", "spectrum"]


def spectrum(
    head: SpikedQDAHead, embeddings: Any, labels: Any, label: int, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one class's eigenvalues against the Marchenko-Pastur bulk of pure noise, and mark its spikes.

    Pass the rows that the head was fitted on: the head keeps the spikes but not the whole spectrum.
    """
    classes = head.report().classes
    rows, labels = _used_rows(head, embeddings, labels)
    rows = rows[labels == label].cpu().double()
    if len(rows) < 3 or (noise := classes[label].noise_variance) is None:
        raise ValueError(
            f"Class {label} has too few rows for a spectrum. Choose a class with at least three."
        )
    centered = (_unit_rows(rows) if head.normalize else rows).numpy()
    centered = centered - centered.mean(0)
    freedom = len(rows) - 1
    values = np.linalg.svd(centered, compute_uv=False)[:freedom] ** 2 / freedom / noise
    values = values[values > 1e-6]
    if not len(values):
        raise ValueError(f"The rows of class {label} are identical, so it has no spectrum. Choose another.")

    aspect = head.in_features / freedom
    lower, upper = max((1 - aspect**0.5) ** 2, 1e-6), (1 + aspect**0.5) ** 2
    start = min(values[-1], max(lower, upper / 1e4))
    edges = np.geomspace(0.9 * start, 1.1 * max(values[0], upper), 61)
    grid = np.geomspace(max(lower, edges[0]), upper, 400)
    # The density over log(eigenvalue), times p and a bin's width, is the count that noise puts in a bin.
    density = np.sqrt(((upper - grid) * (grid - lower)).clip(min=0)) / (2 * np.pi * aspect)
    expected = density * head.in_features * np.log(edges[1] / edges[0])
    spikes = values[: classes[label].rank]

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.hist(values, edges.tolist(), color="0.75", label="sample eigenvalues")
    ax.plot(grid, expected, color="C0", label="Marchenko-Pastur bulk")
    ax.plot(
        spikes,
        np.full(len(spikes), 0.06 * ax.get_ylim()[1]),
        "v",
        color="C3",
        label=f"spikes ({len(spikes)})",
    )
    ax.set(xscale="log", xlabel="eigenvalue / noise variance", ylabel="eigenvalues in a bin")
    ax.xaxis.set_major_locator(LogLocator(subs=(1,) if edges[-1] > 1000 * edges[0] else (1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_title(f"Class {label}: {len(rows)} rows, {head.in_features} features")
    ax.legend()
    return ax


def reliability(
    head: SpikedQDAHead, embeddings: Any, labels: Any, *, bins: int = 10, ax: "Axes | None" = None
) -> "Axes":
    """Draw accuracy against confidence, in bins of equally many rows. Pass rows that the fit did not see."""
    rows, labels = _used_rows(head, embeddings, labels)
    if not isinstance(bins, int) or not 1 <= bins <= len(rows):
        raise ValueError(f"bins must be from 1 to the {len(rows)} labelled rows, got {bins!r}.")
    top = head.predict_proba(rows[..., None, None]).flatten(1).cpu().max(1)
    confidence, correct = top.values.numpy(), (top.indices == labels.cpu()).numpy()
    groups = np.array_split(confidence.argsort(), bins)
    claimed, achieved = (
        np.array([values[group].mean() for group in groups]) for values in (confidence, correct)
    )
    gap = np.average(abs(claimed - achieved), weights=[len(group) for group in groups])

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.plot([0, 1], [0, 1], "--", color="0.6", label="perfect calibration")
    ax.plot(claimed, achieved, "o-", color="C0", clip_on=False, label="head")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="confidence", ylabel="accuracy")
    ax.set_title(f"Expected calibration error {gap:.3f}")
    ax.legend(loc="upper left")
    return ax


def _used_rows(head: SpikedQDAHead, embeddings: Any, labels: Any) -> "tuple[Tensor, Tensor]":
    return _checked_rows(embeddings, labels, None, _layout_of(head)).flat()
