"""Describe a backbone in JSON, and rebuild it from a description that cannot be trusted.

A description only chooses among the architectures of timm and transformers. Any setting that could download
or load code is refused. The backbone is first built on the meta device. It gets real memory only if its
shapes match the weights that came with the description.
"""

import json
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import timm
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook

from .._passes.models import leaves_in, random_states_restored
from .pretrained import import_transformers, is_of_transformers

# Settings that name weights, files, code or a device.
_UNSAFE_KEY = re.compile(
    r"pretrained($|_cfg|_backbone|_model|_filter|_strict)|path$|dir$|implementation|auto_map|remote|timm|"
    r"^backbone$|quantiz|kernels|device|pruned"
)
_IRRELEVANT_KEYS = ("_name_or_path", "architectures", "id2label", "label2id", "dtype", "torch_dtype")
_LARGEST_SETTING = 2**17
_MOST_UNSAVED_NUMBERS = 2**27  # in the buffers that a backbone computes, such as attention masks
_MODULES_PER_TENSOR = 20


def description_of(model: Any) -> dict[str, Any]:
    """Raises TypeError if the model was built with arguments that JSON cannot hold."""
    if is_of_transformers(model):
        config = json.loads(model.config.to_json_string(use_diff=False))
        settings = {key: value for key, value in config.items() if key not in _IRRELEVANT_KEYS}
        description = {"library": "transformers", "architecture": settings.pop("model_type")}
    else:
        settings = timm.models.get_model_args(model)
        description = {"library": "timm", "architecture": model.pretrained_cfg["architecture"]}
    safe = {key: value for key, value in settings.items() if not _UNSAFE_KEY.search(key)}
    return json.loads(json.dumps(description | {"settings": safe}))


def rebuilt(description: Mapping[str, Any], weights: Mapping[str, Tensor]) -> nn.Module:
    """Raises ValueError unless the description is harmless and the weights are exactly its own."""
    _require_harmless(description["settings"])
    with _at_most_modules(_MODULES_PER_TENSOR * len(weights)), torch.device("meta"):
        outline = _built(description)
    shapes = {name: value.shape for name, value in outline.state_dict().items()}
    if shapes != {name: value.shape for name, value in weights.items()}:
        raise ValueError("its backbone's weights do not fit its architecture")
    unsaved = sum(buffer.numel() for name, buffer in outline.named_buffers() if name not in shapes)
    if unsaved > _MOST_UNSAVED_NUMBERS:
        raise ValueError("its backbone claims an absurd size")
    with random_states_restored(torch.device("cpu")):
        model = _built(description)
    model.load_state_dict(weights)
    return model


def _built(description: Mapping[str, Any]) -> nn.Module:
    architecture = description["architecture"]
    settings = description["settings"]
    if not re.fullmatch(r"[\w-]+", architecture) or "timm" in architecture:
        raise ValueError(f"it names the backbone {architecture!r:.80}, which is no plain architecture")
    if description["library"] == "timm" and timm.is_model(architecture):
        return timm.create_model(architecture, pretrained=False, **settings)
    if description["library"] == "transformers":
        transformers = import_transformers()
        if architecture in transformers.CONFIG_MAPPING:
            config = transformers.AutoConfig.for_model(architecture, **settings)
            return transformers.AutoModel.from_config(config, trust_remote_code=False)
    raise ValueError(f"the installed timm and transformers have no architecture {architecture!r:.80}")


def _require_harmless(settings: Mapping[str, Any]) -> None:
    for key, value in settings.items():
        names_a_source = isinstance(value, str) and ("/" in value or ":" in value or "timm" in value)
        if value and (_UNSAFE_KEY.search(key) or names_a_source):
            raise ValueError(f"its backbone's setting {key!r:.80} could load something from elsewhere")
        if isinstance(value, Mapping):
            _require_harmless(value)
    if any(isinstance(value, int) and abs(value) > _LARGEST_SETTING for value in leaves_in(settings)):
        raise ValueError("its backbone claims an absurd size")


@contextmanager
def _at_most_modules(most: int) -> Iterator[None]:
    """Stop a constructor on this thread once it has made so many modules, as a huge depth would."""
    thread = threading.get_ident()
    count = 0

    def counted(*_: Any) -> None:
        nonlocal count
        if threading.get_ident() == thread:
            count += 1
            if count > most:
                raise ValueError("its backbone has more layers than weights")

    with register_module_module_registration_hook(counted):
        yield
