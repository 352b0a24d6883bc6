"""Match the weights of a file with those of a backbone, where the library cannot convert their names.

Files of format 1 hold the names of whichever version of transformers saved them, and an older version knows
nothing of a newer one's. Between 4.57 and 5.27 the names changed in their wording, and SwiGLU's first matrix
was cut in two.
"""

import re
from collections.abc import Mapping

import torch
from torch import Tensor, nn

_FILLERS = {"encoder", "layer", "layers", "model", "vision", "self", "dense", "proj", "mlp"}
_SYNONYMS = {"query": "q", "key": "k", "value": "v", "o": "output", "fc1": "intermediate", "fc2": "output"}


def renamed_for(model: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor] | None:
    """The weights under the model's own names, or None unless each of its real-valued tensors has one."""
    by_meaning = {_meaning_of(name): value for name, value in _with_swiglu_joined(weights).items()}
    renamed = {}
    for name, own in model.state_dict().items():
        value = weights.get(name, by_meaning.get(_meaning_of(name)))
        if value is not None and value.shape == own.shape:
            renamed[name] = value
        elif own.is_floating_point():  # The others are tables of indices, which the model computes.
            return None
    return renamed


def _meaning_of(name: str) -> tuple[tuple[str, ...], frozenset[str]]:
    """The numbers in a name, in their order, and its words in any order."""
    words = [_SYNONYMS.get(word, word) for word in re.split(r"[._]", name)]
    numbers = tuple(filter(str.isdigit, words))
    holder = ["attention"] if "relative" in words else []  # BEiT's position bias has moved out of it.
    return numbers, frozenset(words).difference(numbers, _FILLERS, holder)


def _with_swiglu_joined(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    joined = dict(weights)
    for name, value in weights.items():
        if ".gate_proj." in name and (up := name.replace(".gate_proj.", ".up_proj.")) in weights:
            joined[name.replace(".gate_proj.", ".weights_in.")] = torch.cat([value, weights[up]])
        elif ".down_proj." in name:
            joined[name.replace(".down_proj.", ".weights_out.")] = value
    return joined
