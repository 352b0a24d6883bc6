"""Load the backbone that a user names, from timm or transformers, with the normalization that it expects.

`pretrained_from` gets the model, strips it of any classifier or text tower, and looks up its normalization.
`usable_sizes` then says at which input sizes it is worth trying.
"""

import copy
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import timm
from torch import nn

from .._common.extras import needing_extra
from .._common.messages import described, nearest, warn
from .._passes.models import parameters_of
from .._pictures.resizing import Size
from .processors import Normalization, normalization_of

_TIMM_PREFIXES = ("hf-hub:", "hf_hub:", "local-dir:")


class Pretrained(NamedTuple):
    model: nn.Module  # without its classifier
    normalization: Normalization


def pretrained_from(source: Any, size: Size) -> Pretrained:
    """Get a backbone from a name, a folder, or a user's model, which is copied.

    `size` is the wanted input size. It only matters to a timm model that is built for one fixed size.
    """
    if isinstance(source, os.PathLike):
        source = _name_of_folder(os.fspath(source))
    if isinstance(source, str):
        model = _load_by_name(source, size)
    elif is_of_transformers(source) or hasattr(source, "pretrained_cfg"):  # Every timm model has that.
        model = copy.deepcopy(source)
    else:
        raise TypeError(
            f"The backbone must be a name, a timm or transformers model, or a list of these; got a "
            f"{described(source)}. For any other module, use MultiLayerFeatures and SpikedQDAHead."
        )
    return _prepare_transformers_model(model) if is_of_transformers(model) else _prepare_timm_model(model)


def _name_of_folder(path: str) -> str:
    """Make a folder's path absolute, so that Path("./resnet18") is not taken for timm's name "resnet18"."""
    if os.path.isdir(path):
        return os.path.abspath(path)
    warn(f"There is no folder {path!r}, so it is taken for a backbone's name. Pass a name as text.")
    return path


def _load_by_name(name: str, size: Size) -> nn.Module:
    """Load a model from timm's registry, the Hugging Face hub or a local folder."""
    has_timm_prefix = name.startswith(_TIMM_PREFIXES)
    is_on_hub_or_disk = has_timm_prefix or "/" in name or Path(name).is_dir()
    if not (is_on_hub_or_disk or timm.is_model(name)):
        raise ValueError(
            f"timm has no backbone {name!r}; the nearest are "
            f"{nearest(name, timm.list_models(pretrained=True))}. A Hugging Face name includes its owner, as "
            "in 'facebook/dinov2-small'."
        )
    try:
        if has_timm_prefix or ("/" not in name and timm.is_model(name)):
            return _load_from_timm(name, size)
        # A folder or a repository may be of either library. Only timm's config.json has "architecture".
        if name.startswith("timm/") or "architecture" in _json_of(name, "config.json"):
            prefix = "local-dir" if Path(name).is_dir() else "hf-hub"
            return _load_from_timm(f"{prefix}:{name}", size)
        return import_transformers().AutoModel.from_pretrained(name, trust_remote_code=False)
    except ImportError:
        raise
    except Exception as error:  # The hub's clients raise many kinds.
        cause = str(error).strip().partition("\n")[0]
        raise OSError(
            f"Cannot load the backbone {name!r}. Check its name, and that this machine reaches "
            f"huggingface.co or has the model in its cache. The cause: {cause}"
        ) from error


def _load_from_timm(name: str, size: Size) -> nn.Module:
    model: Any = timm.create_model(name, pretrained=True, num_classes=0)
    if model.pretrained_cfg.get("fixed_input_size"):
        # timm can resample the position embeddings of most such models. The others keep their own size.
        with suppress(Exception):
            return timm.create_model(
                name, pretrained=True, num_classes=0, img_size=usable_sizes(model, size)[0]
            )
    return model


def _json_of(name: str, file: str) -> dict[str, Any]:
    """Read a JSON file of a model in a local folder or on the Hugging Face hub."""
    from huggingface_hub import hf_hub_download

    path = Path(name, file) if Path(name).is_dir() else Path(hf_hub_download(name, file))
    return json.loads(path.read_bytes())


def _prepare_timm_model(model: Any) -> Pretrained:
    if hasattr(model, "reset_classifier"):
        model.reset_classifier(0)
    config = timm.data.resolve_model_data_config(model)
    return Pretrained(model, Normalization(list(config["mean"]), list(config["std"])))


def _prepare_transformers_model(model: Any) -> Pretrained:
    source = model.name_or_path
    model = _image_encoder_of(model)
    if "pixel_values" not in parameters_of(model):  # the parameters of its `forward`
        raise ValueError(
            f"The backbone {source or type(model).__name__!r} takes no pictures. Choose an image model."
        )
    if hasattr(model.config, "mask_ratio"):  # MAE would hide three quarters of the patches.
        model.config.mask_ratio = 0.0
    settings = _processor_settings(source)
    if settings is not None:
        return Pretrained(model, normalization_of(settings))
    warn(
        f"Found no preprocessor_config.json for this {type(model).__name__}, so pictures are normalized with "
        "ImageNet's mean and standard deviation. For other values, save the model and its image processor to "
        "a folder, and pass that folder."
    )
    mean = list(timm.data.IMAGENET_DEFAULT_MEAN)
    return Pretrained(model, Normalization(mean, list(timm.data.IMAGENET_DEFAULT_STD)))


def _image_encoder_of(model: Any) -> Any:
    """Return the model without any classifier, and without a tower for text such as CLIP's."""
    # `base_model` is the model without its classifier. But DINOv3's is only its layers, which take no pixels.
    if "pixel_values" in parameters_of(model.base_model):
        model = model.base_model
    tower = getattr(model, "vision_model", model)
    name = type(tower).__name__
    if not name.endswith("VisionTransformer"):
        return tower
    # In older versions of transformers, the tower has a private class, such as CLIPVisionTransformer. It is
    # wrapped in the public one, such as CLIPVisionModel, which a saved model can name and rebuild.
    encoder = getattr(import_transformers(), name.replace("Transformer", "Model"))(tower.config)
    encoder.vision_model = tower
    return encoder


def _processor_settings(source: str) -> dict[str, Any] | None:
    """Read the settings of the model's image processor, or return None if they cannot be found."""
    if source:
        with suppress(Exception):
            return _json_of(source, "preprocessor_config.json")
        with suppress(Exception):  # A processor for both pictures and text keeps them in this file.
            return _json_of(source, "processor_config.json")["image_processor"]
    return None


def usable_sizes(model: Any, size: Size) -> list[Size]:
    """Return the distinct input sizes to try, best first.

    1. The wanted size, rounded to whole patches. A vision transformer would drop the pixels beyond them.
    2. The wanted size as it is.
    3. The size that the model was built for.
    """
    if is_of_transformers(model):
        native_size = getattr(model.config, "image_size", None)
    else:
        native_size = timm.data.resolve_model_data_config(model)["input_size"][1:]
    height, width = (
        patch * max(round(side / patch), 1) for side, patch in zip(size, patch_size_of(model), strict=True)
    )
    sizes = [(height, width), size, _as_size(native_size) or size]
    return list(dict.fromkeys(sizes))


def patch_size_of(model: Any) -> Size:
    """Return the size of a patch, or (1, 1) for a model that does not cut pictures into patches."""
    holder = model.config if is_of_transformers(model) else getattr(model, "patch_embed", None)
    return _as_size(getattr(holder, "patch_size", 1)) or (1, 1)


def _as_size(value: Any) -> Size | None:
    """Read a setting that is one side or two. Return None for anything else."""
    if isinstance(value, int):
        return value, value
    return (value[0], value[1]) if isinstance(value, list | tuple) and len(value) == 2 else None


def is_of_transformers(model: Any) -> bool:
    """Whether this is a model of the transformers library. The check does not import that library."""
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)


def import_transformers() -> Any:
    with needing_extra("vision", "A backbone of transformers"):
        import transformers
    return transformers
