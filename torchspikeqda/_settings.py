"""Check the arguments of the heads' constructors.

Each `checked_` function takes what the user gave, which may be a tensor or an array. It returns plain Python
values, or raises a ValueError that says what is allowed.

A head models each class's covariance as `noise_variance` in every direction, plus `rank` directions of higher
variance. `rule` names the classifier that is built on that model. `blocks` gives the widths of an embedding's
parts, such as the layers that it was joined from, and the fit weighs each part.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import torch

from ._common.messages import listed
from ._fit.fit import RULES, Options
from ._fit.priors import TEMPERED

_MAX_FEATURES = 65_536
_MAX_CLASSES = 32_768


@dataclass(frozen=True)
class Settings:
    """The options as a head of format 1 pickled them. The class exists only so that such pickles open."""

    rule: str
    rank: tuple[float, ...] | None
    noise_variance: tuple[float, ...] | None
    priors: tuple[float, ...] | None


torch.serialization.add_safe_globals([Settings])


def checked_size(name: Literal["in_features", "num_classes", "num_labels"], value: Any) -> int:
    minimum, maximum, remedy = {
        "in_features": (1, _MAX_FEATURES, "Pool or project the embeddings to fewer features."),
        "num_classes": (2, _MAX_CLASSES, "Merge classes, or split them between several heads."),
        "num_labels": (1, _MAX_CLASSES, "Split the labels between several heads."),
    }[name]
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name}={value} is past the limit of {maximum}. {remedy}")
    return int(value)


def checked_settings(
    features: int, classes: int, rule: Any, rank: Any, noise_variance: Any, priors: Any, blocks: Any
) -> Options:
    """The options of a single-label head."""
    options = Options(
        rule=_checked_rule(rule, classes),
        rank=_checked_rank(rank, features, classes),
        noise_variance=_checked_noise_variance(noise_variance, classes),
        priors=_checked_priors(priors, classes),
        blocks=checked_blocks(blocks, features),
    )
    if options.blocks and options.noise_variance:
        raise ValueError("blocks rescales the features, so noise_variance would have no unit. Leave one out.")
    return options


def _checked_rule(rule: Any, classes: int) -> str:
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(f"rule must be one of {tuple(RULES)}, got {rule!r}.")
    if rule == "fisher" and classes != 2:
        raise ValueError(
            f"rule='fisher' is a two-class rule, but num_classes={classes}. Use the default, rule='blend'."
        )
    return rule


def _checked_rank(rank: Any, features: int, classes: int) -> tuple[float, ...] | None:
    if rank is None:
        return None
    ranks = _per_class(rank, classes)
    if ranks is None or not all(one.is_integer() and 0 <= one < features for one in ranks):
        raise ValueError(
            f"rank must be a whole number from 0 to {features - 1} (below in_features), or {classes} such "
            f"numbers, one per class; got {rank!r}. Leave it as None to have it estimated."
        )
    return ranks


def _checked_noise_variance(noise_variance: Any, classes: int) -> tuple[float, ...] | None:
    if noise_variance is None:
        return None
    variances = _per_class(noise_variance, classes)
    if variances is None or min(variances) <= 0:
        raise ValueError(
            f"noise_variance must be a positive finite number, or {classes} such numbers, one per class; "
            f"got {noise_variance!r}. Leave it as None to have it estimated."
        )
    return variances


def _checked_priors(priors: Any, classes: int) -> tuple[float, ...] | str | None:
    """None, "tempered", or one number per class, scaled so that the largest is 1.

    The first two stand for the class frequencies and a flattened form of them, which only the fit knows.
    """
    if priors is None:
        return None
    if isinstance(priors, str) and priors == TEMPERED:
        return TEMPERED
    if isinstance(priors, str) and priors == "uniform":
        return (1.0,) * classes
    shares = _per_class(priors, classes) if _items(priors) else None  # One number alone is not allowed.
    if shares is None or min(shares) < 0 or max(shares) == 0:
        raise ValueError(
            f"priors must be None for the class frequencies, 'uniform', 'tempered', or {classes} finite "
            f"numbers that are not negative and not all zero; got {priors!r}."
        )
    largest = max(shares)
    return tuple(share / largest for share in shares)


def checked_blocks(blocks: Any, features: int) -> tuple[int, ...] | None:
    """The widths of the blocks, or None if there is only one."""
    if blocks is None:
        return None
    widths = _items(blocks)
    if not all(type(width) is int and width > 0 for width in widths) or sum(widths) != features:
        raise ValueError(
            f"blocks must be positive whole widths that add up to the {features} features, as "
            f"MultiLayerFeatures.blocks does; got {blocks!r:.200}."
        )
    return tuple(widths) if len(widths) > 1 else None


def checked_names(names: Any, classes: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    is_ordered = isinstance(names, Iterable) and not isinstance(names, str | Mapping | set | frozenset)
    values = list(_plain(names)) if is_ordered else []
    if len(values) != classes or not all(isinstance(name, str) for name in values):
        raise ValueError(
            f"class_names must be a list of {classes} strings, in the order of the classes; got "
            f"{names!r:.200}."
        )
    if repeated := [name for name, count in Counter(values).items() if count > 1]:
        raise ValueError(f"class_names has duplicates: {listed(repeated)}. Give each class its own name.")
    return tuple(map(str, values))


def _plain(value: Any) -> Any:
    """A tensor or an array as Python values. Anything else stays as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def _items(value: Any) -> list[Any]:
    """The items of a sequence, an array or a tensor, as Python values. Anything else gives []."""
    value = _plain(value)
    if not isinstance(value, Sequence) or isinstance(value, bytes):
        return []
    return [_plain(item) for item in value]


def _per_class(value: Any, classes: int) -> tuple[float, ...] | None:
    """One finite number for each class, from one number for all or one for each. None for anything else."""
    values = _items(value) or [_plain(value)] * classes
    are_numbers = all(isinstance(one, Real) and not isinstance(one, bool) for one in values)
    if len(values) != classes or not are_numbers or not all(math.isfinite(one) for one in values):
        return None
    return tuple(float(one) for one in values)
