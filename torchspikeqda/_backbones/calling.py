"""How a backbone takes a batch, and which masks come with it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._passes.models import LABEL_KEYS, MAIN_KEYS, TOKEN_KEYS, like, parameters_of

MASK = "attention_mask"
# The other names under which the processors of transformers give a mask of the padding.
_PIXEL_MASKS = ("pixel_attention_mask", "patch_attention_mask", "pixel_mask")
_AUDIO_MASKS = ("feature_attention_mask", "input_features_mask")


class Inputs(NamedTuple):
    """The arguments of one call of a backbone."""

    arguments: tuple[Any, ...]
    named: dict[str, Any]
    main: Any  # the images or the tokens among them
    mask: Tensor | None = None  # [N, T]
    decoder_mask: Tensor | None = None
    pixel_mask: Tensor | None = None  # of padded images, [N, H, W], or of their patches, [N, T]


NO_MASKS = Inputs(arguments=(), named={}, main=None)  # for pooling over all positions, with any padding


def keywords_of(backbone: nn.Module, example: Any) -> tuple[str, ...]:
    """The names that the backbone takes. Batches also carry others, such as labels or the raw text."""
    parameters = parameters_of(backbone).values()
    explicit = [one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    names = [one.name for one in explicit]
    required = {one.name for one in explicit if one.default is one.empty}
    keys = list(example) if isinstance(example, Mapping) else names[:1]
    if any(one.kind is one.VAR_KEYWORD for one in parameters) and required.issubset(keys):
        # A wrapper passes its **kwargs on to a model that may refuse unknown names, so keep only usual
        # inputs.
        if set(keys).intersection(names):
            keys = [key for key in keys if key in TOKEN_KEYS or key.endswith(("_ids", "_mask"))]
        names += [*keys, MASK]
    return tuple(name for name in names if name not in (*LABEL_KEYS, "label_ids"))


def main_key(entries: Mapping[str, Any]) -> Any:
    """The name of a mapping's tokens or images, or else of its first tensor that is no mask or label."""
    for key in (*MAIN_KEYS, *entries):
        if isinstance(entries.get(key), Tensor) and key not in LABEL_KEYS and not is_mask_name(key):
            return key
    return None


def is_mask_name(key: Any) -> bool:
    return str(key).endswith("mask")


def mask_key(entries: Mapping[str, Any]) -> str | None:
    """The name of the mask [N, T] that is 1 for a sequence's real positions and 0 for its padding."""
    for key in (MASK, *_PIXEL_MASKS, *_AUDIO_MASKS):
        if isinstance(entries.get(key), Tensor) and entries[key].ndim == 2:
            return key
    return None


def _pixel_mask(entries: Mapping[str, Any]) -> Tensor | None:
    for key in _PIXEL_MASKS:
        if isinstance(entries.get(key), Tensor) and entries[key].ndim in (2, 3):
            return entries[key]
    return None


def inputs_for(keywords: tuple[str, ...], batch: Any, named: dict[str, Any]) -> Inputs:
    """Turn the arguments of `MultiLayerFeatures.forward` into those of the backbone."""
    if isinstance(batch, Mapping):
        named = {**batch, **named}
    elif not named:
        return Inputs((batch,), {}, main=batch)
    elif batch is not None:
        named = {keywords[0]: batch, **named}
    key = main_key(named)
    mask_name = mask_key(named)
    if mask_name == MASK and key in TOKEN_KEYS and named[key].shape[:2] == named[MASK].shape:
        named = _padded_on_the_right(named, named[MASK])
    mask = None if mask_name is None else named[mask_name]
    taken = {name: value for name, value in named.items() if name in keywords}
    arguments: tuple[Any, ...] = ()
    # The backbone takes the whole mapping as one argument. It gets a copy, as it may write to it.
    if not taken:
        arguments = (named if batch is None or isinstance(batch, dict) else like(batch, named),)
    elif "use_cache" in keywords:
        taken["use_cache"] = False
    return Inputs(arguments, taken, named.get(key), mask, named.get(f"decoder_{MASK}"), _pixel_mask(named))


def call_backbone(backbone: nn.Module, inputs: Inputs) -> Any:
    """Call the backbone. After `backbone.compile()`, bypass its graph, which would not run the hooks."""
    is_compiled = getattr(backbone, "_compiled_call_impl", None)
    function = backbone.forward if is_compiled else backbone
    return function(*inputs.arguments, **inputs.named)


def no_batch_axis(subject: str, sample: Tensor) -> str:
    return (
        f"{subject} has the shape {list(sample.shape)}, which is one sample without a batch axis. Pass a "
        "batch, such as x[None]."
    )


def _padded_on_the_right(named: dict[str, Any], mask: Tensor) -> dict[str, Any]:
    """Move any padding to the right. On the left it would shift the tokens' positions and features."""
    leading = (mask.long().cumsum(1) == 0).sum(1, keepdim=True)
    index = (torch.arange(mask.shape[1], device=mask.device) + leading) % mask.shape[1]
    shifted = dict(named)
    for key, value in named.items():
        has_positions = isinstance(value, Tensor) and value.ndim <= 3 and value.shape[:2] == mask.shape
        if has_positions and not key.startswith("decoder"):
            places = index if value.ndim == 2 else index[..., None].expand_as(value)
            shifted[key] = value.gather(1, places.to(value.device))
    return shifted
