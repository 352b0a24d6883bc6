"""The distribution of a new normal sample's log score, as a table of quantiles."""

import math

import numpy as np
import torch
from torch import Tensor

# The table's levels are evenly spaced in log-odds. Saved tables depend on these three numbers.
THRESHOLDS = 161
SMALLEST_SCORE = 1e-4
_LARGEST_LOG_ODDS = 10

_SMALLEST_GAP = 1e-4  # between thresholds, so that equal scores still give a rising table
_PRIOR_GROUPS = 20  # With this many groups, the empirical quantiles count as much as Student's t.
_OUTLIER_LEVEL = 0.995
_NORMAL_MEDIAN_DEVIATION = 0.6745
_MOST_FREEDOM = 1000  # Beyond this, Student's t is as good as normal.
_ANGLES = 2**14


def predictive_quantiles(log_scores: Tensor, weights: Tensor, groups: int) -> Tensor:
    """The thresholds [THRESHOLDS] from held-out log scores [N], whose weights [N] sum to 1 in each group.

    Student's t is exact for normal log scores, however few. The empirical quantiles suit any distribution,
    but need many groups, and end at the extreme scores. So the two are averaged, and the tails are the t's.
    Neither depends on how far the highest score lies from the rest, since that sample may well be flawed.
    """
    clipped = _winsorized(log_scores, weights, groups)
    mean = clipped @ weights / groups
    variance = (clipped - mean).square() @ weights / (groups - 1)
    spread = (variance * (1 + 1 / groups)).sqrt()
    log_odds = np.linspace(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, THRESHOLDS)
    levels = log_scores.new_tensor(log_odds).sigmoid()
    student = mean + spread * _student_quantiles(levels, freedom=groups - 1)

    # A new score is below the i-th lowest of G with probability i / (G + 1). Stop at the second highest.
    lowest_level = min(2 / (groups + 1), 0.5)
    covered = levels.clamp(lowest_level, 1 - lowest_level)
    empirical = weighted_quantiles(log_scores, weights, (covered * (groups + 1) - 0.5) / groups)
    student_covered = mean + spread * _student_quantiles(covered, freedom=groups - 1)
    trust = groups / (groups + _PRIOR_GROUPS)
    blended = student + trust * (empirical - student_covered)
    least = mean + _SMALLEST_GAP * (torch.arange(THRESHOLDS, device=mean.device) - THRESHOLDS // 2)
    return blended if spread > _SMALLEST_GAP else least


def novelty_from(thresholds: Tensor, scores: Tensor) -> Tensor:
    """The level [...] of each of the scores [...], by linear interpolation of its log-odds in the table."""
    log_scores = scores.clamp(min=SMALLEST_SCORE).log()
    gaps = (thresholds[1:] - thresholds[:-1]).clamp(min=_SMALLEST_GAP / 10)
    passed = torch.minimum((log_scores[..., None] - thresholds[:-1]).clamp(min=0), gaps)
    share_of_table = (passed / gaps).mean(-1)
    return torch.sigmoid(_LARGEST_LOG_ODDS * (2 * share_of_table - 1))


def weighted_quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """The quantiles [L] of values [N] on the CPU. Each value stands in the middle of its weight."""
    values, order = values.sort(stable=True)
    weights = weights[order]
    middles = (weights.cumsum(0) - weights / 2) / weights.sum()
    return torch.from_numpy(np.interp(levels.numpy(), middles.numpy(), values.numpy()))


def _winsorized(values: Tensor, weights: Tensor, groups: int) -> Tensor:
    """The values [N], with outliers moved in. The limit is wider for few groups, whose spread is unsure."""
    half = values.new_tensor([0.5])
    median = weighted_quantiles(values, weights, half)
    deviation = weighted_quantiles((values - median).abs(), weights, half) / _NORMAL_MEDIAN_DEVIATION
    limit = deviation * _student_quantiles(values.new_tensor([_OUTLIER_LEVEL]), freedom=groups - 1)
    if not limit > _SMALLEST_GAP:  # Most values are equal, which says nothing about the others.
        return values
    return values.clamp(median - limit, median + limit)


def _student_quantiles(levels: Tensor, freedom: int) -> Tensor:
    """The quantiles [L] of Student's t. The angle atan(t / sqrt(freedom)) has density cos^(freedom - 1)."""
    freedom = min(freedom, _MOST_FREEDOM)
    angles = levels.new_tensor(np.linspace(-math.pi / 2, math.pi / 2, _ANGLES + 1))
    middles = (angles[1:] + angles[:-1]) / 2
    density = middles.cos() ** (freedom - 1)
    return math.sqrt(freedom) * weighted_quantiles(middles, density, levels).tan()
