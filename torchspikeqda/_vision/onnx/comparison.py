"""Compare an int8 graph with the float one, and warn where it does not pay."""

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

_TIMED_RUNS = 5
_TIMED_SECONDS = 2
_LARGE_LOSS = 0.03
_SMALLEST_SPEEDUP = 1.1


class Measured(NamedTuple):
    """One of the two graphs."""

    name: str  # of the task's headline figure
    figure: float  # NaN if no pictures could be held out
    is_error_rate: bool  # whether a lower figure is better
    megabytes: float
    milliseconds: float  # per picture


def measured(model: ModelProto, fitted: Parts, pixels: np.ndarray) -> Measured:
    task = fitted.task
    headline = fitted.figures.headline if fitted.figures else None
    name, figure = task.headline(headline.metrics) if headline else ("figure", math.nan)
    _, _, height, width = pixels.shape
    batch = pixels[: default_batch_size((height, width), is_on_cpu=True)]
    with opened(model) as session:
        seconds = _shortest_run(session, list(task.output_names), batch)
    return Measured(
        name=name,
        figure=figure,
        is_error_rate=name in task.error_rates,
        megabytes=size_of(model) / 1e6,
        milliseconds=1000 * seconds / len(batch),
    )


def table_of(in_float: Measured, in_int8: Measured) -> str:
    title = f"held-out {in_float.name}"
    lines = [f"{'':5}  {title}  {'MB':>7}  ms per picture"]
    for name, one in (("float", in_float), ("int8", in_int8)):
        figure = "unknown" if math.isnan(one.figure) else f"{one.figure:.1%}"
        lines.append(f"{name:5}  {figure:>{len(title)}}  {one.megabytes:7.1f}  {one.milliseconds:14.1f}")
    return "\n".join(lines)


def warn_if_not_worth_it(in_float: Measured, in_int8: Measured) -> None:
    loss = in_float.figure - in_int8.figure
    if in_float.is_error_rate:
        loss = -loss
    if loss > _LARGE_LOSS:
        warn(
            f"With int8 the held-out {in_float.name} goes from {in_float.figure:.1%} to "
            f"{in_int8.figure:.1%}. With few pictures that may be noise, so check it with `evaluate` on "
            "other pictures. If the loss is real, export without int8 or fit with another backbone."
        )
    if in_float.milliseconds < _SMALLEST_SPEEDUP * in_int8.milliseconds:
        warn(
            f"On this CPU int8 is hardly faster than float, or slower: {in_int8.milliseconds:.1f} against "
            f"{in_float.milliseconds:.1f} ms per picture. Unless the file is for another CPU or its size "
            "matters, export without int8."
        )


def _shortest_run(session: Any, outputs: list[str], pixels: np.ndarray) -> float:
    """In seconds. The first run allocates memory, so there are at least two."""
    durations: list[float] = []
    while len(durations) < 2 or (len(durations) < _TIMED_RUNS and sum(durations) < _TIMED_SECONDS):
        start = time.perf_counter()
        session.run(outputs, {INPUT: pixels})
        durations.append(time.perf_counter() - start)
    return min(durations)
