"""The image classifier's file: one safetensors file whose metadata says how to rebuild the model.

tensors                    the head's buffers, under their own names, so that `SpikedQDAHead.load` works too
backbones.N.*              the weights of backbone N
test_features.N            its features of a fixed picture, which check the rebuilt backbone
evaluation.*               the tensors of the fit's `Evaluation`
metadata                   the head's arguments, and under `_KEY` the settings that `write` lists
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from .._common.writing import PathLike, require_file_name
from .._evaluation.result import Evaluation
from .._head import SpikedQDAHead
from .._pictures.depth import Ranges
from .._state import files
from .._state.weights_files import METADATA
from .architectures import description_of, rebuilt
from .features import Encoder, ImageFeatures, checked_size, checked_views, test_picture
from .pretrained import Pretrained

FORMAT_VERSION = 1
_KEY = "torchspikeqda.vision"
_EVALUATION_TENSORS = ("probabilities", "labels", "groups")
_TOLERANCE = 0.02  # of the test features, for another device's or another version's rounding


class Saved(NamedTuple):
    features: ImageFeatures
    head: SpikedQDAHead
    ranges: Ranges
    evaluation: Evaluation | None


def write(path: PathLike, saved: Saved) -> None:
    """Raises ValueError, and writes nothing, if `read` could not rebuild a backbone."""
    require_file_name(path)
    features = saved.features
    state: Any = saved.head.state_dict()
    tensors = dict(state)
    backbones = []
    for number, encoder in enumerate(features.encoders):
        assert isinstance(encoder, Encoder)
        weights = {
            name: value.to("cpu", copy=True) for name, value in encoder.layers.backbone.state_dict().items()
        }
        expected = _test_features(encoder)
        backbones.append(_checked_settings(encoder, weights, expected))
        tensors |= {f"backbones.{number}.{name}": value for name, value in weights.items()}
        tensors[f"test_features.{number}"] = expected
    for name in _EVALUATION_TENSORS:
        if (value := getattr(saved.evaluation, name, None)) is not None:
            tensors[f"evaluation.{name}"] = value
    settings = {
        "format_version": FORMAT_VERSION,
        "image_size": features.image_size,
        "views": features.views,
        "center_crop": features.center_crop,
        "ranges": saved.ranges,
        "backbones": backbones,
        "folds": saved.evaluation and saved.evaluation.folds,
    }
    files.write(path, tensors, {METADATA: state._metadata[""][METADATA], _KEY: json.dumps(settings)})


def read(path: Path) -> Saved:
    """The model, on the CPU. Raises ValueError for a file that is damaged, newer or of another kind."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no model file {str(path)!r}. Check the path.")
    try:
        file = safe_open(path, "pt")
    except SafetensorError:
        raise ValueError(
            f"{str(path)!r} is truncated, or is no model file. Pass the file that `torchspikeqda fit` or "
            "ImageClassifier.save wrote, or copy it again."
        ) from None
    with file:
        metadata = file.metadata() or {}
        if _KEY not in metadata:
            remedy = "Pass a file from `torchspikeqda fit` or ImageClassifier.save."
            if METADATA in metadata:
                remedy = "It holds a head without a backbone: open it with SpikedQDAHead.load."
            raise ValueError(f"{str(path)!r} is no image classifier. {remedy}")
        with naming_damage(path):
            settings = json.loads(metadata[_KEY])
            is_newer = settings["format_version"] > FORMAT_VERSION
        if is_newer:
            raise ValueError(
                f"{str(path)!r} has the newer format version {settings['format_version']}; this release "
                f"reads up to {FORMAT_VERSION}. Upgrade torchspikeqda."
            )
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    with naming_damage(path):
        return _from_parts(settings, tensors, SpikedQDAHead.load(path))


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn any error in interpreting a saved model into one that names the file and a remedy."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:  # Edited settings can make a constructor fail in any way.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"Cannot open the model {os.fspath(path)!r}: {cause}. If it is not damaged, use the versions of "
            "timm and transformers that saved it, or fit it again."
        ) from error


def encoder_from(settings: Mapping[str, Any], weights: Mapping[str, Tensor]) -> Encoder:
    size = checked_size(settings["size"])
    pretrained = Pretrained(rebuilt(settings, weights), settings["mean"], settings["std"])
    return Encoder(pretrained, size, settings["layers"], settings["pooling"])


def require_same_features(found: Tensor, expected: Tensor) -> None:
    if found.shape != expected.shape or not (found - expected).norm() <= _TOLERANCE * expected.norm():
        raise ValueError("the rebuilt backbone gives other features than it gave in the fit")


def _from_parts(settings: Mapping[str, Any], tensors: Mapping[str, Tensor], head: SpikedQDAHead) -> Saved:
    image_size = checked_size(settings["image_size"])
    views = checked_views(settings["views"])
    encoders = []
    for number, backbone in enumerate(settings["backbones"]):
        encoder = encoder_from(backbone, _under(f"backbones.{number}.", tensors))
        require_same_features(_test_features(encoder), tensors[f"test_features.{number}"])
        encoders.append(encoder)
    features = ImageFeatures(encoders, image_size, views, bool(settings["center_crop"]))
    if features.out_features != head.in_features or not (head.class_names and head.is_fitted):
        raise ValueError("its head does not belong to its backbones")
    ranges = {kind: (float(black), float(white)) for kind, (black, white) in settings["ranges"].items()}
    evaluation = None
    if held_out := _under("evaluation.", tensors):
        evaluation = Evaluation(
            probabilities=held_out["probabilities"].clone(),
            labels=held_out["labels"].clone(),
            class_names=head.class_names,
            groups=held_out["groups"].clone() if "groups" in held_out else None,
            folds=settings["folds"],
        )
    return Saved(features, head, ranges, evaluation)


def _checked_settings(encoder: Encoder, weights: Mapping[str, Tensor], expected: Tensor) -> dict[str, Any]:
    """An encoder's settings, after checking that they rebuild it."""
    backbone = encoder.layers.backbone
    try:
        settings = description_of(backbone) | {
            "size": encoder.size,
            "mean": encoder.mean.flatten().tolist(),
            "std": encoder.std.flatten().tolist(),
            "layers": encoder.layers.layers,
            "pooling": encoder.layers.pooling,
        }
        require_same_features(_test_features(encoder_from(settings, weights)), expected)
    except Exception as error:  # whatever would stop `read`
        raise ValueError(
            f"Cannot save this {type(backbone).__name__}, because it could not be rebuilt from the file: "
            f"{error}. Use a model as timm.create_model or transformers builds it, from plain arguments and "
            "with no layer replaced. Or export it with export_onnx."
        ) from error
    return settings


@torch.no_grad()
def _test_features(encoder: Encoder) -> Tensor:
    pixels = test_picture(encoder.size).to(encoder.mean.device)
    return encoder.layers(encoder.inputs(pixels))[0].float().cpu()


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
