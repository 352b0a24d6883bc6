"""A picture model's file: one safetensors file whose metadata says how to rebuild the model.

tensors                    the head's buffers, under their own names, so that the head's `load` works too
backbones.N.*              the weights of backbone N, named as its library's checkpoints name them
test_features.N            its features of a fixed picture
evaluation.*               the arrays of the fit's evaluation
metadata                   the head's arguments, and under `_KEY` the settings that `contents_of` lists

Format 1 has no task, no checksum and no bands. It names each backbone's layers, and its weights have the
names of the version that saved them.
"""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from .._pictures.depth import Ranges
from .._pictures.rasters import Bands, checked_bands
from .._state.weights_files import METADATA
from .._tasks.known import task_named
from .._tasks.task import Task
from .checksums import checksum_of
from .features import Encoder, ImageFeatures, checked_size, checked_views
from .map_features import MapEncoder, MapFeatures
from .saved_encoders import SavedEncoder, encoder_from, saved_form_of

FORMAT_VERSION = 2
FIRST_TASK = "classification"  # the only one before format 2
_KEY = "torchspikeqda.vision"


class Saved(NamedTuple):
    task: Task
    features: ImageFeatures
    head: Any
    ranges: Ranges
    bands: Bands
    evaluation: Any  # a dataclass of the task's metrics in arrays or tensors, or None


class Contents(NamedTuple):
    tensors: dict[str, Tensor]
    metadata: dict[str, str]

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.metadata[_KEY])

    @property
    def task(self) -> str:
        return self.settings.get("task", FIRST_TASK)

    @property
    def fit_id(self) -> str | None:
        """What ties the model to its samples file. Format 1 has none."""
        return self.settings.get("fit")

    @property
    def class_names(self) -> list[str]:
        return json.loads(self.metadata[METADATA]).get("class_names") or []


def contents_of(saved: Saved) -> Contents:
    """Raises ValueError if a backbone could not be rebuilt from them."""
    features = saved.features
    state: Any = saved.head.state_dict()
    tensors = dict(state)
    fields = _fields_of(saved.evaluation)
    arrays = {name: value for name, value in fields.items() if isinstance(value, Tensor | np.ndarray)}
    tensors |= {f"evaluation.{name}": torch.as_tensor(value) for name, value in arrays.items()}
    fit_id = checksum_of(tensors)  # of the head and its evaluation, which no new library changes
    backbones = []
    for number, encoder in enumerate(features.encoders):
        assert isinstance(encoder, Encoder)
        backbone = saved_form_of(encoder)
        backbones.append(backbone.settings)
        tensors |= {f"backbones.{number}.{name}": value for name, value in backbone.weights.items()}
        tensors[f"test_features.{number}"] = backbone.test_features
    settings = {
        "format_version": FORMAT_VERSION,
        "task": saved.task.name,
        "task_settings": saved.task.settings,
        "checksum": checksum_of(tensors),
        "fit": fit_id,
        "image_size": features.image_size,
        "views": features.views,
        "center_crop": features.center_crop,
        "ranges": saved.ranges,
        "bands": saved.bands,
        "backbones": backbones,
        "folds": saved.evaluation and saved.evaluation.folds,
        "evaluation": {name: value for name, value in fields.items() if name not in arrays},
    }
    return Contents(tensors, {METADATA: state._metadata[""][METADATA], _KEY: json.dumps(settings)})


def contents_in(path: Path, with_tensors: bool = True) -> Contents:
    """Raises ValueError for a file that is damaged, newer or of another kind."""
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
        contents = Contents({}, file.metadata() or {})
        if _KEY not in contents.metadata:
            remedy = "Pass a file from `torchspikeqda fit` or ImageClassifier.save."
            if METADATA in contents.metadata:
                remedy = "It holds a head without a backbone: open it with SpikedQDAHead.load."
            raise ValueError(f"{str(path)!r} is no image classifier. {remedy}")
        with naming_damage(path):
            version = contents.settings["format_version"]
            is_newer = version > FORMAT_VERSION
        if is_newer:
            raise ValueError(
                f"{str(path)!r} has the newer format version {version}; this release reads up to "
                f"{FORMAT_VERSION}. Upgrade torchspikeqda."
            )
        if not with_tensors:
            return contents
        contents.tensors.update({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    if not _is_whole(contents):
        raise ValueError(
            f"{str(path)!r} is damaged: its numbers are not those that were saved, as after an interrupted "
            "copy. Copy it again, or fit it again."
        )
    return contents


def saved_in(contents: Contents, path: Path, head_type: Any) -> Saved:
    """The model in that file, on the CPU."""
    task_type = task_named(contents.task, path)
    with naming_damage(path):
        task = task_type(contents.class_names, contents.settings.get("task_settings", {}))
        return _saved_in(contents, task, head_type)


def _saved_in(contents: Contents, task: Task, head_type: Any) -> Saved:
    settings = contents.settings
    tensors = contents.tensors
    image_size = checked_size(settings["image_size"])
    views = checked_views(settings["views"])
    head = head_type.load(_head_state(contents))
    blocks = list(json.loads(contents.metadata[METADATA]).get("blocks") or [head.in_features])
    encoders = []
    for number, backbone in enumerate(settings["backbones"]):
        test_features = tensors[f"test_features.{number}"]
        # Format 1 saved the blocks only for the head, and not for each backbone.
        backbone = {"blocks": _leading(blocks, len(test_features))} | backbone
        del blocks[: len(backbone["blocks"])]
        encoders.append(
            encoder_from(SavedEncoder(backbone, _under(f"backbones.{number}.", tensors), test_features))
        )
    if isinstance(encoders[0], MapEncoder):
        features: ImageFeatures = MapFeatures(encoders, image_size)
    else:
        features = ImageFeatures(encoders, image_size, views, bool(settings["center_crop"]))
    if features.out_features != head.in_features or not head.is_fitted:
        raise ValueError("its head does not belong to its backbones")
    ranges = {kind: (float(black), float(white)) for kind, (black, white) in settings["ranges"].items()}
    bands = checked_bands(settings.get("bands"))
    return Saved(task, features, head, ranges, bands, _evaluation_in(contents, task))


def _fields_of(evaluation: Any) -> dict[str, Any]:
    """An evaluation's fields that are not None, except the folds and class names, which are saved apart."""
    names = [field.name for field in dataclasses.fields(evaluation)] if evaluation else []
    values = {name: getattr(evaluation, name) for name in names if name not in ("class_names", "folds")}
    return {name: value for name, value in values.items() if value is not None}


def _evaluation_in(contents: Contents, task: Task) -> Any:
    settings = contents.settings
    fields = {name: value.numpy().copy() for name, value in _under("evaluation.", contents.tensors).items()}
    if not fields:
        return None
    lists = {name: tuple(values) for name, values in settings.get("evaluation", {}).items()}
    names = {"class_names": task.class_names} if task.class_names else {}
    return task.metrics_type(**fields, **lists, **names, folds=settings["folds"])


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn any error in interpreting a saved model into one that names the file and a remedy."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Edited settings can make a constructor fail in any way.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"Cannot open the model {os.fspath(path)!r}: {cause}. If it is not damaged, use the versions of "
            "timm and transformers that saved it, or fit it again."
        ) from error


def _is_whole(contents: Contents) -> bool:
    if contents.settings["format_version"] > 1:
        return contents.settings.get("checksum") == checksum_of(contents.tensors)
    # Format 1 has no checksum. The test features check its backbones, and no fit leaves these at zero.
    essential = ("projection", "intercept", "scale", "feature_multipliers")
    return all(contents.tensors[name].any() for name in essential if name in contents.tensors)


def _head_state(contents: Contents) -> dict[str, Any]:
    """The head's tensors with its arguments, in the form of a checkpoint."""
    state: dict[str, Any] = {name: value for name, value in contents.tensors.items() if "." not in name}
    return state | {METADATA: {"": contents.metadata[METADATA]}}


def _leading(widths: list[int], total: int) -> list[int]:
    """The first of the widths, which add up to the total."""
    return [width for count, width in enumerate(widths, 1) if sum(widths[:count]) <= total]


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
