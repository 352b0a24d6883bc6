"""Compare an int8 export with the float one in quality, size and speed, and warn where int8 does not pay.

`exporting.export_int8` calls `measure` on each of the two graphs, and passes both results to `table_of` and
`warn_if_not_worth_it`. A figure is the value of a metric, as a share from 0 to 1.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from onnx import ModelProto

from ..._common.messages import warn
from ..._onnx.metadata import INPUT
from ..._pictures.batching import default_batch_size
from ..parts import Parts
from .files import opened, size_of

# A graph is timed until either maximum is reached. Its first run allocates memory, so one run is not enough.
_MIN_TIMED_RUNS = 2
_MAX_TIMED_RUNS = 5
_MAX_TIMED_SECONDS = 2
_LARGE_LOSS = 0.03  # A warning is given if the held-out figure gets worse by more than this,
_SMALLEST_SPEEDUP = 1.1  # or if int8 is not this many times as fast.


class Measured(NamedTuple):
    """The quality, the size and the speed of one graph."""

    figure_name: str  # the task's main metric, such as "accuracy"
    figure: float  # NaN if no pictures could be held out
    is_error_rate: bool  # whether a lower figure is better
    megabytes: float
    milliseconds: float  # per picture


def measure(model: ModelProto, fitted: Parts, pixels: np.ndarray) -> Measured:
    """Time a graph on pixels [N, 3, H, W], and take its quality from the held-out metrics of `fitted`."""
    task = fitted.task
    # These are the fit's metrics on any test part, and otherwise its cross-validated ones.
    held_out = fitted.figures.headline if fitted.figures else None
    if held_out:
        figure_name, figure = task.headline(held_out.metrics)  # the main one among them
    else:
        figure_name, figure = "figure", math.nan
    _, _, height, width = pixels.shape
    batch = pixels[: default_batch_size((height, width), is_on_cpu=True)]
    with opened(model) as session:
        seconds = _shortest_run(session, list(task.output_names), batch)
    return Measured(
        figure_name=figure_name,
        figure=figure,
        is_error_rate=figure_name in task.error_rates,
        megabytes=size_of(model) / 1e6,
        milliseconds=1000 * seconds / len(batch),
    )


def _shortest_run(session: Any, outputs: list[str], pixels: np.ndarray) -> float:
    """Return the shortest time of a few runs, in seconds."""
    durations: list[float] = []
    while len(durations) < _MIN_TIMED_RUNS or (
        len(durations) < _MAX_TIMED_RUNS and sum(durations) < _MAX_TIMED_SECONDS
    ):
        start = time.perf_counter()
        session.run(outputs, {INPUT: pixels})
        durations.append(time.perf_counter() - start)
    return min(durations)


def table_of(in_float: Measured, in_int8: Measured) -> str:
    title = f"held-out {in_float.figure_name}"
    lines = [f"{'':5}  {title}  {'MB':>7}  ms per picture"]
    for name, measured in (("float", in_float), ("int8", in_int8)):
        figure = "unknown" if math.isnan(measured.figure) else f"{measured.figure:.1%}"
        lines.append(
            f"{name:5}  {figure:>{len(title)}}  {measured.megabytes:7.1f}  {measured.milliseconds:14.1f}"
        )
    return "\n".join(lines)


def warn_if_not_worth_it(in_float: Measured, in_int8: Measured) -> None:
    loss = in_float.figure - in_int8.figure
    if in_float.is_error_rate:
        loss = -loss
    if loss > _LARGE_LOSS:
        warn(
            f"With int8 the held-out {in_float.figure_name} goes from {in_float.figure:.1%} to "
            f"{in_int8.figure:.1%}. With few pictures that may be noise, so check it with `evaluate` on "
            "other pictures. If the loss is real, export without int8 or fit with another backbone."
        )
    if in_float.milliseconds < _SMALLEST_SPEEDUP * in_int8.milliseconds:
        warn(
            f"On this CPU int8 is hardly faster than float, or slower: {in_int8.milliseconds:.1f} against "
            f"{in_float.milliseconds:.1f} ms per picture. Unless the file is for another CPU or its size "
            "matters, export without int8."
        )
