"""Convert pictures of more than eight bits a channel to eight, with one range of values for a whole set."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .rasters import Raster

# The values that become black and white, for "integer" pixels and for "float" ones.
Ranges = Mapping[str, Sequence[float]]

_USUAL_WHITES = {"integer": (255, 4095, 65_535), "float": (1, 255, 65_535)}
# Maps and scans mark their gaps with such values, often without saying so.
_USUAL_GAP_MARKS = (-99_999, -32_768, -32_767, -9999, -999, 9999, 32_767, 65_535, 99_999)
_HUGE = 1e9  # The limits of the wider types also serve as marks.


class Extremes(NamedTuple):
    """The darkest and the brightest values of a deep picture. They are None if it holds nothing but gaps."""

    kind: str
    low: float | None
    high: float | None
    gap_mark: float | None = None  # a value that was taken for no data, although the file does not say so


def kind_of(raster: Raster) -> str:
    return "float" if raster.values.dtype.kind == "f" else "integer"


def in_eight_bits(raster: Raster, ranges: Ranges) -> Raster:
    """Without a range for this kind, white is the first of the usual maxima that holds the values.

    Gaps become black, or white if their mark lies above the range.
    """
    kind = kind_of(raster)
    values = np.nan_to_num(raster.values, posinf=0, neginf=0)
    if kind in ranges:
        black, white = ranges[kind]
    else:
        black = 0
        largest = _data_of(raster)[0].max(initial=0)
        white = next((white for white in _USUAL_WHITES[kind] if largest <= white), largest)
    precise = values.astype(np.float64 if values.itemsize > 4 else np.float32).clip(black, white)
    shares = (precise - black) / (white - black)
    return raster._replace(values=(255 * shares).round().astype(np.uint8))


def extremes_in(raster: Raster) -> Extremes:
    """Gaps and a few dead or hot pixels are left out."""
    values, gap_mark = _data_of(raster)
    if not values.size:
        return Extremes(kind_of(raster), None, None, gap_mark)
    low, high = np.percentile(values, [0.01, 99.99])
    return Extremes(kind_of(raster), float(low), float(high), gap_mark)


def ranges_from(extremes: Iterable[Extremes]) -> Ranges:
    """One range for all the pictures of each kind, so that they keep their relative brightness."""
    ranges: dict[str, tuple[float, float]] = {}
    for kind, low, high, _ in extremes:
        if low is not None and high is not None:
            black, white = ranges.get(kind, (0, high))
            ranges[kind] = min(black, low), max(white, high)
    return {kind: (black, white) for kind, (black, white) in ranges.items() if white > black}


def _data_of(raster: Raster) -> tuple[np.ndarray, float | None]:
    """The values [n] without the gaps, and any mark of gaps that had to be guessed."""
    values = raster.values.ravel()
    if values.dtype.kind == "f":
        values = values[np.isfinite(values)]
    if values.dtype == np.float16:  # Its percentiles would overflow.
        values = values.astype(np.float32)
    if raster.no_data is not None:
        return values[~np.isclose(values, raster.no_data, rtol=1e-7, atol=0)], None
    gap_mark = None
    for extreme in (np.min, np.max):
        if values.size and _marks_gaps(candidate := extreme(values), others := values[values != candidate]):
            gap_mark = float(candidate)
            values = others
    return values, gap_mark


def _marks_gaps(candidate: np.generic, others: np.ndarray) -> bool:
    """Whether a picture's least or largest value stands apart from the others [n] as a mark of gaps does."""
    value = float(candidate.item())
    is_usual = value in _USUAL_GAP_MARKS or abs(value) > _HUGE
    if not (is_usual or value < 0):
        return False
    low, high = (float(others.min()), float(others.max())) if others.size else (0, 0)
    if low == high:  # A picture of two values, such as a mask, may well use the largest of its type.
        return is_usual and (value < 0 or value > 1e30)
    distance = max(low - value, value - high)
    return distance > (2 if is_usual else 20) * (high - low)
