"""Match a file's weights with a backbone's by the wording of their names, for `architectures.rebuilt`.

This is the last resort, where transformers cannot convert the names itself. A model's file in the first
format has the names of whichever version of transformers saved it, and an older version knows nothing of a
newer one's. Between 4.57 and 5.27 the names changed in their wording, and SwiGLU's first matrix was cut in
two.

Two names match if they have the same numbers in the same order, and the same set of words once synonyms are
replaced and filler words are dropped. So these match:

    encoder.layer.0.attention.self.query.weight
    layers.0.attention.q_proj.weight
"""

import re
from collections.abc import Mapping

import torch
from torch import Tensor, nn

_FILLERS = {"encoder", "layer", "layers", "model", "vision", "self", "dense", "proj", "mlp"}
_SYNONYMS = {"query": "q", "key": "k", "value": "v", "o": "output", "fc1": "intermediate", "fc2": "output"}


def renamed_for(model: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor] | None:
    """Return the weights under the model's own names, or None if one of its float tensors has no match."""
    by_key = {_key_of(name): value for name, value in _with_swiglu_joined(weights).items()}
    renamed = {}
    for name, expected in model.state_dict().items():
        value = weights.get(name, by_key.get(_key_of(name)))
        if value is not None and value.shape == expected.shape:
            renamed[name] = value
        elif expected.is_floating_point():  # The others are tables of indices, which the model computes.
            return None
    return renamed


def _key_of(name: str) -> tuple[tuple[str, ...], frozenset[str]]:
    """Reduce a name to its numbers in order, and the set of its meaningful words."""
    parts = [_SYNONYMS.get(part, part) for part in re.split(r"[._]", name)]
    numbers = tuple(part for part in parts if part.isdigit())
    words = set(parts) - set(numbers) - _FILLERS
    if "relative" in words:  # BEiT's relative position bias has moved out of the attention module.
        words.discard("attention")
    return numbers, frozenset(words)


def _with_swiglu_joined(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Add SwiGLU's weights in their older form, where `weights_in` stacks `gate_proj` and `up_proj`."""
    joined = dict(weights)
    for name, value in weights.items():
        up_name = name.replace(".gate_proj.", ".up_proj.")
        if ".gate_proj." in name and up_name in weights:
            joined[name.replace(".gate_proj.", ".weights_in.")] = torch.cat([value, weights[up_name]])
        elif ".down_proj." in name:
            joined[name.replace(".down_proj.", ".weights_out.")] = value
    return joined
