"""Call a backbone on a batch, and find the batch's padding masks for the pooling.

A batch is a tensor, or a mapping such as a tokenizer's output. A mapping may hold entries that the backbone
does not take, such as labels or the raw text.

1. `keywords_of` finds which names the backbone takes, from its signature and the user's example batch. This
   is done once.
2. `inputs_for` turns each batch into `Inputs`: the backbone's arguments, and the masks among them.
3. `call_backbone` makes the call.

Entries are recognized by their usual names: `LABEL_KEYS` such as "labels", `TOKEN_KEYS` such as "input_ids",
and `MAIN_KEYS`, which are the `TOKEN_KEYS` and "pixel_values".

Axes: N samples, T positions of a sequence, and H by W pixels.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._passes.models import LABEL_KEYS, MAIN_KEYS, TOKEN_KEYS, mapping_like, parameters_of

_ATTENTION_MASK = "attention_mask"
# The other names under which the processors of transformers give a mask of the padding.
_PIXEL_MASKS = ("pixel_attention_mask", "patch_attention_mask", "pixel_mask")
_AUDIO_MASKS = ("feature_attention_mask", "input_features_mask")


class Inputs(NamedTuple):
    """One call of a backbone, `backbone(*arguments, **named)`, and what the pooling must know of its batch.

    Each mask is 1 for the real positions, and 0 for the padding.
    """

    arguments: tuple[Any, ...]
    named: dict[str, Any]
    main: Any  # the batch's images or tokens
    mask: Tensor | None = None  # of the sequence, [N, T]
    decoder_mask: Tensor | None = None  # of the decoder's own sequence, in an encoder-decoder model
    pixel_mask: Tensor | None = None  # of padded images, [N, H, W], or of their patches, [N, T]


NO_MASKS = Inputs(arguments=(), named={}, main=None)  # for pooling over all positions, padding included


def keywords_of(backbone: nn.Module, example: Any) -> tuple[str, ...]:
    """The names under which the backbone is to get a batch's entries. Labels are never among them."""
    parameters = parameters_of(backbone).values()  # the `inspect.Parameter`s of its `forward`
    declared = [one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    names = [one.name for one in declared]
    required_names = {one.name for one in declared if one.default is one.empty}
    takes_any_keyword = any(one.kind is one.VAR_KEYWORD for one in parameters)

    # An example that is a bare tensor fills the first parameter.
    example_keys = list(example) if isinstance(example, Mapping) else names[:1]
    # A backbone with **kwargs also gets keys that it does not declare. The exception is one with a required
    # parameter that is no key of the example, as in `forward(batch, **kwargs)`. It wants the whole mapping as
    # that argument, which `inputs_for` arranges when no entry matches a keyword.
    if takes_any_keyword and required_names.issubset(example_keys):
        names += _keys_for_kwargs(example_keys, declared_names=names)
    return tuple(name for name in names if name not in (*LABEL_KEYS, "label_ids"))


def _keys_for_kwargs(example_keys: list[str], declared_names: list[str]) -> list[str]:
    """The keys to pass to a backbone's `**kwargs`.

    They are the example's, and the attention mask, which a later batch may have even if the example has none.
    """
    keys = example_keys
    # A backbone that also declares some of the keys may be a wrapper, which hands its **kwargs on to a model
    # that refuses unknown names. So it gets only the tokens, the ids and the masks.
    if set(example_keys).intersection(declared_names):
        keys = [key for key in example_keys if key in TOKEN_KEYS or key.endswith(("_ids", "_mask"))]
    return [*keys, _ATTENTION_MASK]


def inputs_for(keywords: tuple[str, ...], batch: Any, named: dict[str, Any]) -> Inputs:
    """Turn the user's call `features(batch, **named)` into a call of a backbone that takes these keywords.

    `features` is the module that wraps the backbone. If `batch` is a bare tensor and there are named entries
    beside it, the tensor is passed under the backbone's first keyword.
    """
    if isinstance(batch, Mapping):
        entries = {**batch, **named}
    elif not named:
        return Inputs(arguments=(batch,), named={}, main=batch)
    elif batch is None:
        entries = named
    else:
        entries = {keywords[0]: batch, **named}

    main_name = main_key(entries)
    mask_name = mask_key(entries)
    has_tokens_and_mask = mask_name == _ATTENTION_MASK and main_name in TOKEN_KEYS
    # The padding can be moved only if the mask has one entry for each token.
    if has_tokens_and_mask and entries[main_name].shape[:2] == entries[_ATTENTION_MASK].shape:
        entries = _padded_on_the_right(entries)

    accepted = {name: value for name, value in entries.items() if name in keywords}
    arguments: tuple[Any, ...] = ()
    if not accepted:  # The backbone takes the whole mapping as one argument.
        arguments = (_as_one_argument(entries, batch),)
    elif "use_cache" in keywords:  # A language model's cache only serves to generate text, and costs memory.
        accepted["use_cache"] = False
    return Inputs(
        arguments=arguments,
        named=accepted,
        main=entries.get(main_name),
        mask=None if mask_name is None else entries[mask_name],
        decoder_mask=entries.get("decoder_attention_mask"),
        pixel_mask=_pixel_mask_in(entries),
    )


def main_key(entries: Mapping[str, Any]) -> Any:
    """The name of a mapping's tokens or images, or else of its first tensor that is no mask or label."""
    for key in (*MAIN_KEYS, *entries):
        if isinstance(entries.get(key), Tensor) and key not in LABEL_KEYS and not is_mask_name(key):
            return key
    return None


def is_mask_name(key: Any) -> bool:
    return str(key).endswith("mask")


def mask_key(entries: Mapping[str, Any]) -> str | None:
    """The name of the mask [N, T] of a sequence's padding, if the mapping has one."""
    for key in (_ATTENTION_MASK, *_PIXEL_MASKS, *_AUDIO_MASKS):
        if isinstance(entries.get(key), Tensor) and entries[key].ndim == 2:
            return key
    return None


def _padded_on_the_right(entries: dict[str, Any]) -> dict[str, Any]:
    """Rotate each sequence so that its padding comes last.

    Padding on the left would shift the tokens' positions, and with them their features.
    """
    mask = entries[_ATTENTION_MASK]
    length = mask.shape[1]
    leading_padding = (mask.long().cumsum(1) == 0).sum(1, keepdim=True)  # [N, 1]
    source_positions = (torch.arange(length, device=mask.device) + leading_padding) % length  # [N, T]

    rotated = dict(entries)
    for key, value in entries.items():
        is_per_token = isinstance(value, Tensor) and value.ndim <= 3 and value.shape[:2] == mask.shape
        if is_per_token and not key.startswith("decoder"):  # A decoder has a sequence of its own.
            index = source_positions if value.ndim == 2 else source_positions[..., None].expand_as(value)
            rotated[key] = value.gather(1, index.to(value.device))
    return rotated


def _as_one_argument(entries: dict[str, Any], batch: Any) -> Mapping[str, Any]:
    """The entries as one mapping. It is never the user's batch itself, because a backbone may write to it.

    If the batch is a mutable mapping other than a dict, such as a tokenizer's output, the result is a mapping
    of that same type.
    """
    if batch is None or isinstance(batch, dict):
        return entries
    return mapping_like(batch, entries)


def _pixel_mask_in(entries: Mapping[str, Any]) -> Tensor | None:
    for key in _PIXEL_MASKS:
        if isinstance(entries.get(key), Tensor) and entries[key].ndim in (2, 3):
            return entries[key]
    return None


def call_backbone(backbone: nn.Module, inputs: Inputs) -> Any:
    """Call the backbone, so that the forward hooks that read its layers run.

    After `backbone.compile()`, calling the module runs a compiled graph, which would skip those hooks. Its
    `forward` is still the uncompiled code, so that is called instead.
    """
    is_compiled = getattr(backbone, "_compiled_call_impl", None)
    function = backbone.forward if is_compiled else backbone
    return function(*inputs.arguments, **inputs.named)


def no_batch_axis_message(subject: str, sample: Tensor) -> str:
    return (
        f"{subject} has the shape {list(sample.shape)}, which is one sample without a batch axis. Pass a "
        "batch, such as x[None]."
    )
