"""The constructor's arguments, checked once."""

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

MOST_FEATURES = 65_536
MOST_CLASSES = 32_768


@dataclass(frozen=True)
class Settings:
    """`Options` as format 1 pickled them."""

    rule: str
    rank: tuple[float, ...] | None
    noise_variance: tuple[float, ...] | None
    priors: tuple[float, ...] | None


torch.serialization.add_safe_globals([Settings])


def checked_size(name: Literal["in_features", "num_classes", "num_labels"], value: Any) -> int:
    least, most, remedy = {
        "in_features": (1, MOST_FEATURES, "Pool or project the embeddings to fewer features."),
        "num_classes": (2, MOST_CLASSES, "Merge classes, or split them between several heads."),
        "num_labels": (1, MOST_CLASSES, "Split the labels between several heads."),
    }[name]
    size = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else 0
    if size < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    if size > most:
        raise ValueError(f"{name}={value} is past the limit of {most}. {remedy}")
    return size


def checked_settings(
    features: int, classes: int, rule: Any, rank: Any, noise_variance: Any, priors: Any, blocks: Any
) -> Options:
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(f"rule must be one of {tuple(RULES)}, got {rule!r}.")
    if rule == "fisher" and classes != 2:
        raise ValueError(
            f"rule='fisher' is a two-class rule, but num_classes={classes}. Use the default, rule='blend'."
        )
    ranks, noise, shares = (_per_class(value, classes) for value in (rank, noise_variance, priors))
    if rank is not None and not (ranks and all(r == int(r) and 0 <= r < features for r in ranks)):
        raise ValueError(
            f"rank must be a whole number from 0 to {features - 1} (below in_features), or {classes} such "
            f"numbers, one per class; got {rank!r}. Leave it as None to have it estimated."
        )
    if noise_variance is not None and not (noise and min(noise) > 0):
        raise ValueError(
            f"noise_variance must be a positive finite number, or {classes} such numbers, one per class; "
            f"got {noise_variance!r}. Leave it as None to have it estimated."
        )
    is_tempered = isinstance(priors, str) and priors == TEMPERED
    are_shares = shares and _entries(priors) and min(shares) >= 0 and max(shares) > 0
    if isinstance(priors, str) and priors == "uniform":
        shares = (1.0,) * classes
    elif priors is not None and not is_tempered and not are_shares:
        raise ValueError(
            f"priors must be None for the class frequencies, 'uniform', 'tempered', or {classes} finite "
            f"numbers that are not negative and not all zero; got {priors!r}."
        )
    if shares:
        shares = tuple(share / max(shares) for share in shares)
    widths = checked_blocks(blocks, features)
    if widths and noise:
        raise ValueError("blocks rescales the features, so noise_variance would have no unit. Leave one out.")
    return Options(
        rule=rule, rank=ranks, noise_variance=noise, priors=TEMPERED if is_tempered else shares, blocks=widths
    )


def checked_blocks(blocks: Any, features: int) -> tuple[int, ...] | None:
    """The widths of the blocks, or None if there is only one."""
    if blocks is None:
        return None
    widths = _entries(blocks)
    if not all(type(width) is int and width > 0 for width in widths) or sum(widths) != features:
        raise ValueError(
            f"blocks must be positive whole widths that add up to the {features} features, as "
            f"MultiLayerFeatures.blocks does; got {blocks!r:.200}."
        )
    return tuple(widths) if len(widths) > 1 else None


def checked_names(names: Any, classes: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    ordered = isinstance(names, Iterable) and not isinstance(names, str | Mapping | set | frozenset)
    values = list(_plain(names)) if ordered else []
    if len(values) != classes or not all(isinstance(name, str) for name in values):
        raise ValueError(
            f"class_names must be a list of {classes} strings, in the order of the classes; got "
            f"{names!r:.200}."
        )
    if repeated := [name for name, count in Counter(values).items() if count > 1]:
        raise ValueError(f"class_names has duplicates: {listed(repeated)}. Give each class its own name.")
    return tuple(map(str, values))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _entries(value: Any) -> list[Any]:
    """The items of a sequence, an array or a tensor, as Python values. Anything else gives []."""
    value = _plain(value)
    return list(map(_plain, value)) if isinstance(value, Sequence) and not isinstance(value, bytes) else []


def _per_class(value: Any, classes: int) -> tuple[float, ...] | None:
    """One finite number for each class, from one number or from K of them. None for anything else."""
    values = _entries(value) or [_plain(value)] * classes
    if len(values) != classes or any(isinstance(one, bool) or not isinstance(one, Real) for one in values):
        return None
    return tuple(map(float, values)) if all(map(math.isfinite, values)) else None
