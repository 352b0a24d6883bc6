"""The distribution of a new normal sample's log score, as a table of quantiles.

The table turns an anomaly score into a *novelty*: the chance that a new sample without defects scores lower.
Its *levels* are a fixed list of novelties. For each it holds a *threshold*, the log score with that novelty.

The fit calls `predictive_quantiles` to make the table from held-out scores. The head calls `novelty_from` to
look scores up in it. Samples that belong together form a group, which counts as one observation.

Axes: N held-out samples, and L levels.
"""

import math

import numpy as np
import torch
from torch import Tensor

# The table's levels are evenly spaced in log-odds. Saved tables depend on these three numbers.
THRESHOLDS = 161  # the number of levels
SMALLEST_SCORE = 1e-4  # Scores are raised to this before their log is taken.
_LARGEST_LOG_ODDS = 10

_SMALLEST_GAP = 1e-4  # between thresholds, so that equal scores still give a rising table
_PRIOR_GROUPS = 20  # With this many groups, the empirical quantiles count as much as Student's t.
_OUTLIER_LEVEL = 0.995  # A score beyond this quantile of Student's t is an outlier.
_NORMAL_MEDIAN_DEVIATION = 0.6745  # the median absolute deviation of a standard normal variable
_MOST_FREEDOM = 1000  # Beyond this, Student's t is as good as normal.
_ANGLES = 2**14  # steps in which the density of Student's t is integrated


def predictive_quantiles(log_scores: Tensor, weights: Tensor, groups: int) -> Tensor:
    """The thresholds [THRESHOLDS] from held-out log scores [N], whose weights [N] sum to 1 in each group.

    `groups` is the number of groups. Two estimates of the quantiles are averaged. One is Student's t, which
    is exact if the log scores are Gaussian, however few they are. The other is the empirical quantiles, which
    suit any distribution but need many groups. They also end at the extreme scores, so the tails beyond those
    have the shape of the t.

    A sample with a very high score may well have a defect. So outliers are clipped before the t is fitted,
    and the empirical quantiles stop short of the highest score.
    """
    mean, spread = _predictive_mean_and_spread(log_scores, weights, groups)
    if not spread > _SMALLEST_GAP:  # The scores are nearly equal, so the table is a tiny ramp around them.
        steps_from_middle = torch.arange(THRESHOLDS, device=mean.device) - THRESHOLDS // 2
        return mean + _SMALLEST_GAP * steps_from_middle

    log_odds = np.linspace(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, THRESHOLDS)
    levels = log_scores.new_tensor(log_odds).sigmoid()
    student = mean + spread * _student_quantiles(levels, freedom=groups - 1)

    # With G groups, a new score is below the i-th lowest with probability i / (G + 1). So a level belongs to
    # the rank i = level (G + 1). The empirical quantiles are used only from rank 2 to rank G - 1, and the
    # levels outside that range are clamped to it.
    lowest_level = min(2 / (groups + 1), 0.5)
    covered_levels = levels.clamp(lowest_level, 1 - lowest_level)
    ranks = covered_levels * (groups + 1)
    # `weighted_quantiles` puts the i-th lowest score at the level (i - 1/2) / G.
    empirical = weighted_quantiles(log_scores, weights, levels=(ranks - 0.5) / groups)

    # Move the t's quantiles towards the empirical ones. Beyond the covered levels, the shift stays the one at
    # the nearest covered level.
    student_where_covered = mean + spread * _student_quantiles(covered_levels, freedom=groups - 1)
    empirical_share = groups / (groups + _PRIOR_GROUPS)
    return student + empirical_share * (empirical - student_where_covered)


def novelty_from(thresholds: Tensor, scores: Tensor) -> Tensor:
    """The novelty [...] of each of the scores [...], by linear interpolation of its log-odds in the table."""
    log_scores = scores.clamp(min=SMALLEST_SCORE).log()
    gaps = (thresholds[1:] - thresholds[:-1]).clamp(min=_SMALLEST_GAP / 10)
    # For each gap between two thresholds, passed / gaps is 1 if the score lies above the gap, 0 if below, and
    # a fraction if inside. The mean over the gaps is the score's place in the table, from 0 to 1.
    passed = torch.minimum((log_scores[..., None] - thresholds[:-1]).clamp(min=0), gaps)
    place_in_table = (passed / gaps).mean(-1)
    return torch.sigmoid(_LARGEST_LOG_ODDS * (2 * place_in_table - 1))


def weighted_quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """The quantiles [L] of values [N] with weights [N], at levels [L] from 0 to 1. All are on the CPU.

    A value's own level is the share of the weight below it, plus half of its own. Others are interpolated.
    """
    values, order = values.sort(stable=True)
    weights = weights[order]
    own_levels = (weights.cumsum(0) - weights / 2) / weights.sum()
    return torch.from_numpy(np.interp(levels.numpy(), own_levels.numpy(), values.numpy()))


def _predictive_mean_and_spread(log_scores: Tensor, weights: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """The location [] and the scale [] of the Student's t that predicts a new log score."""
    clipped = _winsorized(log_scores, weights, groups)
    mean = clipped @ weights / groups
    variance = (clipped - mean).square() @ weights / (groups - 1)
    # A new score differs from the estimated mean also by that mean's own error, which adds variance / groups.
    return mean, (variance * (1 + 1 / groups)).sqrt()


def _winsorized(values: Tensor, weights: Tensor, groups: int) -> Tensor:
    """The values [N], with outliers moved in. The limit is wider for few groups, whose spread is unsure."""
    middle_level = values.new_tensor([0.5])
    median = weighted_quantiles(values, weights, middle_level)
    median_deviation = weighted_quantiles((values - median).abs(), weights, middle_level)
    standard_deviation = median_deviation / _NORMAL_MEDIAN_DEVIATION
    limit = standard_deviation * _student_quantiles(values.new_tensor([_OUTLIER_LEVEL]), freedom=groups - 1)
    if not limit > _SMALLEST_GAP:  # Most values are equal, which says nothing about the others.
        return values
    return values.clamp(median - limit, median + limit)


def _student_quantiles(levels: Tensor, freedom: int) -> Tensor:
    """The quantiles [L] of Student's t with so many degrees of freedom, by numerical integration.

    t is unbounded, so this works with the angle atan(t / sqrt(freedom)), whose density is proportional to
    cos^(freedom - 1). A fine grid of angles, weighted by that density, gives the angle's quantiles, which are
    then converted back to t.
    """
    freedom = min(freedom, _MOST_FREEDOM)
    edges = levels.new_tensor(np.linspace(-math.pi / 2, math.pi / 2, _ANGLES + 1))
    angles = (edges[1:] + edges[:-1]) / 2
    density = angles.cos() ** (freedom - 1)
    return math.sqrt(freedom) * weighted_quantiles(angles, density, levels).tan()
