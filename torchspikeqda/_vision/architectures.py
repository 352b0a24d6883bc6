"""Describe a backbone in JSON, and rebuild it from a description that cannot be trusted.

A description only chooses among the architectures of timm and transformers. Any setting that could download
or load code is refused. The backbone is first built on the meta device. It gets real memory only if the
weights that came with the description are enough to fill it.

The libraries rename their modules from time to time, but keep reading their published checkpoints. So weights
are stored under the names that such a checkpoint has, and the library converts them.
"""

import json
import re
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import timm
import torch
from safetensors.torch import load
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._passes.models import leaves_in, random_states_restored
from .pretrained import import_transformers, is_of_transformers
from .renaming import renamed_for

Weights = Mapping[str, Tensor]

# Settings that name weights, files, code or a device.
_UNSAFE_KEY = re.compile(
    r"pretrained($|_cfg|_backbone|_model|_filter|_strict)|path$|dir$|implementation|auto_map|remote|timm|"
    r"^backbone$|quantiz|kernels|device|pruned"
)
_IRRELEVANT_KEYS = ("_name_or_path", "architectures", "id2label", "label2id", "dtype", "torch_dtype")
_LARGEST_SETTING = 2**17
_MOST_UNSAVED_NUMBERS = 2**27  # in the buffers that a backbone computes, such as attention masks
_CALLS_PER_TENSOR = 200
_MISFIT = "its backbone's weights do not fit its architecture"
# Building changes process-wide state for a while: the random generators, and some settings of transformers.
_BUILDING = threading.RLock()


def description_of(model: Any) -> dict[str, Any]:
    """Raises TypeError if the model was built with arguments that JSON cannot hold."""
    if is_of_transformers(model):
        config = json.loads(model.config.to_json_string(use_diff=False))
        settings = {key: value for key, value in config.items() if key not in _IRRELEVANT_KEYS}
        public = next(kind for kind in type(model).__mro__ if kind.__module__.startswith("transformers."))
        description = {
            "library": "transformers",
            "architecture": settings.pop("model_type"),
            "class": public.__name__,
            "has_pooler": getattr(model, "pooler", True) is not None,
        }
    else:
        settings = timm.models.get_model_args(model)
        description = {"library": "timm", "architecture": model.pretrained_cfg["architecture"]}
    safe = {key: value for key, value in settings.items() if not _UNSAFE_KEY.search(key)}
    return json.loads(json.dumps(description | {"settings": safe}))


def checkpoint_of(model: Any) -> dict[str, Tensor]:
    """A copy of the weights on the CPU, named as the library's own checkpoints name them."""
    weights = {
        name: value.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, value in model.state_dict().items()
    }
    if not is_of_transformers(model):
        return weights
    with _BUILDING, _quiet_transformers(), tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder, state_dict=weights)
        shards = [load(path.read_bytes()) for path in Path(folder).glob("*.safetensors")]
    return {name: value for shard in shards for name, value in shard.items()}


def rebuilt(description: Mapping[str, Any], weights: Weights) -> nn.Module:
    """Raises ValueError unless the description is harmless and the weights are its own."""
    _require_harmless(description["settings"])
    with _BUILDING, random_states_restored(torch.device("cpu")):
        build = _builder(description)
        with torch.device("meta"), _Outlining(most_calls=_CALLS_PER_TENSOR * len(weights)):
            outline = build(None)
        _require_small_enough(outline, weights)
        if outline.state_dict().keys() != weights.keys():
            with suppress(Exception):  # An older library cannot convert the names of a newer one.
                return build(weights)
        own = renamed_for(outline, weights)
        if own is None:
            raise ValueError(_MISFIT)
        model = build(None)
    model.load_state_dict(own, strict=False)
    return model


def _builder(description: Mapping[str, Any]) -> Callable[[Weights | None], nn.Module]:
    """A function that builds the backbone. Given weights, it has the library convert and load them."""
    architecture = description["architecture"]
    if not re.fullmatch(r"[\w-]+", architecture) or "timm" in architecture:
        raise ValueError(f"it names the backbone {architecture!r:.80}, which is no plain architecture")
    if description["library"] == "timm" and timm.is_model(architecture):
        return lambda weights: _of_timm(architecture, description["settings"], weights)
    if description["library"] == "transformers" and (kind := _transformers_class(description)):
        return lambda weights: _of_transformers(kind, description, weights)
    raise ValueError(f"the installed timm and transformers have no architecture {architecture!r:.80}")


def _of_timm(architecture: str, settings: Mapping[str, Any], weights: Weights | None) -> nn.Module:
    if weights is None:
        return timm.create_model(architecture, pretrained=False, **settings)
    source = {"state_dict": _copied(weights), "custom_load": False}  # in the place of any download
    model: Any = timm.create_model(architecture, pretrained=True, pretrained_cfg_overlay=source, **settings)
    model.pretrained_cfg.pop("state_dict", None)
    return model


def _transformers_class(description: Mapping[str, Any]) -> Any:
    """Format 1 names only the architecture, which the towers of models such as BLIP lack."""
    transformers = import_transformers()
    with suppress(AttributeError, KeyError):
        if "class" not in description:
            return transformers.MODEL_MAPPING[transformers.CONFIG_MAPPING[description["architecture"]]]
        kind = getattr(transformers, description["class"])
        is_model = isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel)
        if is_model and kind.config_class.model_type == description["architecture"]:
            return kind
    return None


def _of_transformers(kind: Any, description: Mapping[str, Any], weights: Weights | None) -> nn.Module:
    config = kind.config_class(**description["settings"])
    takes_option = "add_pooling_layer" in kind.__init__.__code__.co_varnames
    options = {"add_pooling_layer": description.get("has_pooler", True)} if takes_option else {}
    if weights is None:
        return kind(config, **options)
    with _quiet_transformers():
        model, report = kind.from_pretrained(
            None, config=config, state_dict=_copied(weights), output_loading_info=True, **options
        )
    if report["missing_keys"] or report["mismatched_keys"]:
        raise ValueError(_MISFIT)
    return model


def _copied(weights: Weights) -> dict[str, Tensor]:
    """The library may keep the tensors themselves, which can be mapped from a file that later changes."""
    return {name: value.clone() for name, value in weights.items()}


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Its progress bars and reports are about files that the user never sees."""
    logging = import_transformers().logging
    with ExitStack() as restore:
        restore.callback(logging.set_verbosity, logging.get_verbosity())
        if logging.is_progress_bar_enabled():
            restore.callback(logging.enable_progress_bar)
            logging.disable_progress_bar()
        logging.set_verbosity(logging.CRITICAL)
        yield


def _require_harmless(settings: Mapping[str, Any]) -> None:
    for key, value in settings.items():
        names_a_source = isinstance(value, str) and ("/" in value or ":" in value or "timm" in value)
        if value and (_UNSAFE_KEY.search(key) or names_a_source):
            raise ValueError(f"its backbone's setting {key!r:.80} could load something from elsewhere")
        if isinstance(value, Mapping):
            _require_harmless(value)
    if any(isinstance(value, int) and abs(value) > _LARGEST_SETTING for value in leaves_in(settings)):
        raise ValueError("its backbone claims an absurd size")


def _require_small_enough(outline: nn.Module, weights: Weights) -> None:
    given = sum(weight.numel() for weight in weights.values())
    if sum(weight.numel() for weight in outline.parameters()) > given:
        raise ValueError(_MISFIT)
    if sum(buffer.numel() for buffer in outline.buffers()) > given + _MOST_UNSAVED_NUMBERS:
        raise ValueError("its backbone claims an absurd size")


class _Outlining(TorchFunctionMode):
    """Stops a constructor on this thread once it has called torch so many times, as a huge depth would."""

    def __init__(self, most_calls: int) -> None:
        super().__init__()
        self._calls_left = most_calls

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        self._calls_left -= 1
        if self._calls_left < 0:
            raise ValueError("its backbone has more layers than weights")
        if function is torch.linspace:  # Constructors read these values, which the meta device lacks.
            named = (named or {}) | {"device": "cpu"}
        return function(*arguments, **(named or {}))
