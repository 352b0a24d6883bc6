"""Convert *deep* pictures, which have more than eight bits a channel, to eight bits.

One range of values serves a whole set, so that its pictures keep their relative brightness:

1. `extremes_in` finds each picture's darkest and brightest values.
2. `ranges_from` joins them into one range for each *kind* of picture, "integer" or "float".
3. `in_eight_bits` maps that range to the levels from 0 to 255.

A *gap* is a pixel without data. It holds NaN, an infinity or a special *mark* such as -9999, and has no part
in the range. A `Raster` holds a picture's `values`, and in `no_data` any mark that its file declares.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .rasters import Raster

# The values that become black and white, for "integer" pixels and for "float" ones.
Ranges = Mapping[str, Sequence[float]]

# The usual largest values: those of 8, 12 and 16 bits, and 1 for floats.
_USUAL_WHITES = {"integer": (255, 4095, 65_535), "float": (1, 255, 65_535)}
# Maps and scans mark their gaps with such values, often without saying so.
_USUAL_GAP_MARKS = (-99_999, -32_768, -32_767, -9999, -999, 9999, 32_767, 65_535, 99_999)
_HUGE = 1e9  # The limits of the wider types also serve as marks.
_HUGE_FLOAT = 1e30  # Only the limits of floats lie above this.
_EXTREME_PERCENTILES = (0.01, 99.99)  # They leave out a few dead or hot pixels.
# A value counts as a mark if its distance from all the other values is over this many times their range.
# The first factor is for the usual marks, and the second for any other negative value.
_USUAL_MARK_DISTANCE = 2
_OTHER_MARK_DISTANCE = 20


class Extremes(NamedTuple):
    """The darkest and the brightest values of a deep picture. They are None if it holds nothing but gaps."""

    kind: str
    low: float | None
    high: float | None
    gap_mark: float | None = None  # a value that was taken for no data, although the file does not say so


def extremes_in(raster: Raster) -> Extremes:
    """The darkest and the brightest values of one picture, apart from its gaps and a few outliers."""
    values, gap_mark = _values_without_gaps(raster)
    if not values.size:
        return Extremes(kind_of(raster), low=None, high=None, gap_mark=gap_mark)
    low, high = np.percentile(values, _EXTREME_PERCENTILES)
    return Extremes(kind_of(raster), low=float(low), high=float(high), gap_mark=gap_mark)


def ranges_from(extremes: Iterable[Extremes]) -> Ranges:
    """For each kind, the range that holds all its pictures' extremes. Black is 0, unless some lie below."""
    ranges: dict[str, tuple[float, float]] = {}
    for kind, low, high, _ in extremes:
        if low is not None and high is not None:
            black, white = ranges.get(kind, (0, high))
            ranges[kind] = min(black, low), max(white, high)
    return {kind: (black, white) for kind, (black, white) in ranges.items() if white > black}


def in_eight_bits(raster: Raster, ranges: Ranges) -> Raster:
    """The raster in uint8, with the range for its kind mapped to the levels from 0 to 255.

    Without such a range, black is 0 and white is guessed.

    Gaps get no level of their own. NaN and the infinities count as 0, which is black unless the range starts
    below 0. A mark is mapped like any value: to black below the range, to white above it, and else to a gray.
    """
    kind = kind_of(raster)
    values = np.nan_to_num(raster.values, posinf=0, neginf=0)
    if kind in ranges:
        black, white = ranges[kind]
    else:
        black, white = 0, _guess_white(raster)
    float_type = np.float64 if values.itemsize > 4 else np.float32
    clipped = values.astype(float_type).clip(black, white)
    shares = (clipped - black) / (white - black)
    return raster._replace(values=(255 * shares).round().astype(np.uint8))


def kind_of(raster: Raster) -> str:
    return "float" if raster.values.dtype.kind == "f" else "integer"


def _guess_white(raster: Raster) -> float:
    """The first of the usual maxima that holds all the picture's values, or else the largest value."""
    values, _ = _values_without_gaps(raster)
    largest = values.max(initial=0)
    for white in _USUAL_WHITES[kind_of(raster)]:
        if largest <= white:
            return white
    return largest


def _values_without_gaps(raster: Raster) -> tuple[np.ndarray, float | None]:
    """The flattened values without the gaps, and any mark of gaps that had to be guessed."""
    values = raster.values.ravel()
    if values.dtype.kind == "f":
        values = values[np.isfinite(values)]
    if values.dtype == np.float16:  # Its percentiles would overflow.
        values = values.astype(np.float32)
    if raster.no_data is not None:  # The file declares its mark.
        is_data = ~np.isclose(values, raster.no_data, rtol=1e-7, atol=0)
        return values[is_data], None

    gap_mark = None
    for find_extreme in (np.min, np.max):
        if not values.size:
            break
        candidate = find_extreme(values)
        others = values[values != candidate]
        if _is_gap_mark(float(candidate.item()), others):
            gap_mark = float(candidate)
            values = others
    return values, gap_mark


def _is_gap_mark(value: float, others: np.ndarray) -> bool:
    """Whether a picture's least or largest value stands apart from the others as a mark of gaps does."""
    is_usual = value in _USUAL_GAP_MARKS or abs(value) > _HUGE
    if not (is_usual or value < 0):
        return False
    low, high = (float(others.min()), float(others.max())) if others.size else (0, 0)
    if low == high:
        # There is no range to compare with. A picture of two values, such as a mask, may well use the largest
        # integer of its type as data, so a positive mark must be larger than any integer.
        return is_usual and (value < 0 or value > _HUGE_FLOAT)
    distance = max(low - value, value - high)
    least_distance = _USUAL_MARK_DISTANCE if is_usual else _OTHER_MARK_DISTANCE
    return distance > least_distance * (high - low)
