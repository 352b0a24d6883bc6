"""Describe a backbone in JSON for a model's file, and rebuild it from a description that cannot be trusted.

Saving calls `description_of` and `checkpoint_of`, and loading calls `rebuilt`. Opening a file must neither
run its code, nor download anything, nor exhaust the memory. So a description only chooses among the
architectures of timm and transformers, and `rebuilt` takes these steps:

1. Refuse any setting that could load something from elsewhere, or that is absurdly large.
2. Build a skeleton of the backbone on the meta device, where its tensors take no memory.
3. Check that the weights that came with the description are enough to fill the skeleton.
4. Build the real backbone, and load the weights.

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
# Settings of transformers that do not affect the architecture.
_IRRELEVANT_KEYS = ("_name_or_path", "architectures", "id2label", "label2id", "dtype", "torch_dtype")
_MAX_INTEGER_SETTING = 2**17
_MAX_UNSAVED_NUMBERS = 2**27  # in the buffers that a backbone computes, such as attention masks
_MAX_CALLS_PER_TENSOR = 200  # A constructor may call torch this often for each tensor in the file.
_WEIGHTS_DO_NOT_FIT = "its backbone's weights do not fit its architecture"
# Building changes process-wide state for a while: the random generators, and some settings of transformers.
_BUILD_LOCK = threading.RLock()


def description_of(model: Any) -> dict[str, Any]:
    """Return a backbone's library, architecture and settings. Raise TypeError if JSON cannot hold them."""
    if is_of_transformers(model):
        config = json.loads(model.config.to_json_string(use_diff=False))
        settings = {key: value for key, value in config.items() if key not in _IRRELEVANT_KEYS}
        # A user's subclass is described by the library's class that it derives from.
        library_class = next(cls for cls in type(model).__mro__ if cls.__module__.startswith("transformers."))
        description = {
            "library": "transformers",
            "architecture": settings.pop("model_type"),
            "class": library_class.__name__,
            "has_pooler": getattr(model, "pooler", True) is not None,
        }
    else:
        settings = timm.models.get_model_args(model)
        description = {"library": "timm", "architecture": model.pretrained_cfg["architecture"]}
    safe_settings = {key: value for key, value in settings.items() if not _UNSAFE_KEY.search(key)}
    return json.loads(json.dumps(description | {"settings": safe_settings}))


def checkpoint_of(model: Any) -> dict[str, Tensor]:
    """Copy the weights to the CPU, named as the library's own checkpoints name them."""
    weights = {
        name: value.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, value in model.state_dict().items()
    }
    if not is_of_transformers(model):
        return weights
    # transformers converts the names when it saves, so the weights take a round trip through its files.
    with _BUILD_LOCK, _quiet_transformers(), tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder, state_dict=weights)
        shards = [load(path.read_bytes()) for path in Path(folder).glob("*.safetensors")]
    return {name: value for shard in shards for name, value in shard.items()}


def rebuilt(description: Mapping[str, Any], weights: Weights) -> nn.Module:
    """Build the backbone. Raise ValueError unless the description is harmless and the weights are its own."""
    _require_harmless(description["settings"])
    with _BUILD_LOCK, random_states_restored(torch.device("cpu")):
        build = _builder(description)
        call_limit = _CallLimit(max_calls=_MAX_CALLS_PER_TENSOR * len(weights))
        # A constructor uses `no_grad` itself. If the limit raised while that was exiting, gradients would
        # stay off. This outer `no_grad` restores the caller's mode in any case.
        with torch.no_grad(), torch.device("meta"), call_limit:
            skeleton = build(None)
        _require_small_enough(skeleton, weights)

        # The weights' names may come from another version of timm or transformers than the installed one.
        # If they differ from the skeleton's, first let the library convert them, which works for older names.
        if skeleton.state_dict().keys() != weights.keys():
            with suppress(Exception):
                return build(weights)
        # Otherwise the names are equal, or newer than the library knows. `renamed_for` pairs names that
        # consist of the same numbers and synonymous words, and returns None if a weight is missing.
        state = renamed_for(skeleton, weights)
        if state is None:
            raise ValueError(_WEIGHTS_DO_NOT_FIT)
        model = build(None)
    model.load_state_dict(state, strict=False)  # It may lack tables of indices, which the model computes.
    return model


def _require_harmless(settings: Mapping[str, Any]) -> None:
    """Raise ValueError for a setting that could name a source to load, or is huge. Nested dicts count too."""
    for key, value in settings.items():
        names_a_source = isinstance(value, str) and ("/" in value or ":" in value or "timm" in value)
        if value and (_UNSAFE_KEY.search(key) or names_a_source):
            raise ValueError(f"its backbone's setting {key!r:.80} could load something from elsewhere")
        if isinstance(value, Mapping):
            _require_harmless(value)
    if any(isinstance(value, int) and abs(value) > _MAX_INTEGER_SETTING for value in leaves_in(settings)):
        raise ValueError("its backbone claims an absurd size")


def _builder(description: Mapping[str, Any]) -> Callable[[Weights | None], nn.Module]:
    """Return a function that builds the backbone. Given weights, it has the library load them."""
    architecture = description["architecture"]
    # timm takes a name with a prefix for a source to load. And the architectures of transformers that have
    # "timm" in their names wrap a model of timm, whose name would escape this check.
    if not re.fullmatch(r"[\w-]+", architecture) or "timm" in architecture:
        raise ValueError(f"it names the backbone {architecture!r:.80}, which is no plain architecture")
    if description["library"] == "timm" and timm.is_model(architecture):
        return lambda weights: _build_with_timm(architecture, description["settings"], weights)
    if description["library"] == "transformers" and (model_class := _transformers_class(description)):
        return lambda weights: _build_with_transformers(model_class, description, weights)
    raise ValueError(f"the installed timm and transformers have no architecture {architecture!r:.80}")


def _build_with_timm(architecture: str, settings: Mapping[str, Any], weights: Weights | None) -> nn.Module:
    if weights is None:
        return timm.create_model(architecture, pretrained=False, **settings)
    # With a state_dict in its configuration, timm loads that in place of any download.
    source = {"state_dict": _copied(weights), "custom_load": False}
    model: Any = timm.create_model(architecture, pretrained=True, pretrained_cfg_overlay=source, **settings)
    model.pretrained_cfg.pop("state_dict", None)
    return model


def _transformers_class(description: Mapping[str, Any]) -> Any:
    """Return the class of transformers that the description names, or None if there is no such model."""
    transformers = import_transformers()
    with suppress(AttributeError, KeyError):
        # The first version of the file format names only the architecture. The later one adds the class,
        # since the architecture does not identify the vision tower of a model such as BLIP.
        if "class" not in description:
            return transformers.MODEL_MAPPING[transformers.CONFIG_MAPPING[description["architecture"]]]
        model_class = getattr(transformers, description["class"])
        is_model = isinstance(model_class, type) and issubclass(model_class, transformers.PreTrainedModel)
        if is_model and model_class.config_class.model_type == description["architecture"]:
            return model_class
    return None


def _build_with_transformers(
    model_class: Any, description: Mapping[str, Any], weights: Weights | None
) -> nn.Module:
    config = model_class.config_class(**description["settings"])
    has_optional_pooler = "add_pooling_layer" in model_class.__init__.__code__.co_varnames
    options = {"add_pooling_layer": description.get("has_pooler", True)} if has_optional_pooler else {}
    if weights is None:
        return model_class(config, **options)
    with _quiet_transformers():
        model, report = model_class.from_pretrained(
            None, config=config, state_dict=_copied(weights), output_loading_info=True, **options
        )
    if report["missing_keys"] or report["mismatched_keys"]:
        raise ValueError(_WEIGHTS_DO_NOT_FIT)
    return model


class _CallLimit(TorchFunctionMode):
    """Stops a constructor on this thread once it has called torch too often.

    A description with a huge depth would otherwise take very long to build, even on the meta device.
    """

    def __init__(self, max_calls: int) -> None:
        super().__init__()
        self._calls_left = max_calls

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        self._calls_left -= 1
        if self._calls_left < 0:
            raise ValueError("its backbone has more layers than weights")
        if function is torch.linspace:  # Constructors read these values, which the meta device lacks.
            named = (named or {}) | {"device": "cpu"}
        return function(*arguments, **(named or {}))


def _require_small_enough(skeleton: nn.Module, weights: Weights) -> None:
    saved_count = sum(weight.numel() for weight in weights.values())
    if sum(weight.numel() for weight in skeleton.parameters()) > saved_count:
        raise ValueError(_WEIGHTS_DO_NOT_FIT)
    if sum(buffer.numel() for buffer in skeleton.buffers()) > saved_count + _MAX_UNSAVED_NUMBERS:
        raise ValueError("its backbone claims an absurd size")


def _copied(weights: Weights) -> dict[str, Tensor]:
    """Copy tensors that may be mapped from a file that later changes, since the library may keep them."""
    return {name: value.clone() for name, value in weights.items()}


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Hide the library's progress bars and reports, which are about files that the user never sees."""
    logging = import_transformers().logging
    with ExitStack() as restore:
        restore.callback(logging.set_verbosity, logging.get_verbosity())
        if logging.is_progress_bar_enabled():
            restore.callback(logging.enable_progress_bar)
            logging.disable_progress_bar()
        logging.set_verbosity(logging.CRITICAL)
        yield
