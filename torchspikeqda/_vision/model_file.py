"""The format of a picture model's file: one safetensors file whose metadata says how to rebuild the model.

A model passes through two forms. `Saved` holds its live objects, and `Contents` the file's tensors and text:

    saving:   Saved  ->  `contents_of`  ->  Contents  ->  `saving.py`  ->  file
    loading:  file   ->  `contents_in`  ->  Contents  ->  `saved_in`   ->  Saved

The file holds:

    names without a dot   the head's buffers under their own names, so that the head's `load` works too
    backbones.N.*         the weights of backbone N, named as its library's checkpoints name them
    test_features.N       its features of a fixed picture, against which the rebuilt backbone is checked
    evaluation.*          the arrays of the fit's evaluation
    metadata              under `METADATA` the head's arguments, and under `_KEY` the model's settings

A task is the kind of model, such as classification or masks. The samples file is a second file beside this
one, with the embedded training pictures. A block is the part of the features that one pooling of one layer
gives.

Format 1, the earlier version, has no task, no checksum and no bands. It lists each backbone's layers by
name, and its weights are named as in the version of the library that saved them.
"""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate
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
    """The parts of a model that its file keeps."""

    task: Task  # with the class names, and settings such as thresholds
    features: ImageFeatures
    head: Any
    ranges: Ranges  # the values that become black and white in pictures of more than eight bits
    bands: Bands  # which bands are read of pictures that have more than three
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
        """The checksum of the head and the evaluation, which the samples file has too. None in format 1."""
        return self.settings.get("fit")

    @property
    def head_arguments(self) -> dict[str, Any]:
        return json.loads(self.metadata[METADATA])

    @property
    def class_names(self) -> list[str]:
        return self.head_arguments.get("class_names") or []


def contents_of(saved: Saved) -> Contents:
    """Turn a model into a file's contents. Raise ValueError if a backbone could not be rebuilt from them."""
    head_state: Any = saved.head.state_dict()
    tensors = dict(head_state)

    evaluation_settings = {}
    for name, value in _evaluation_fields(saved.evaluation).items():
        if isinstance(value, Tensor | np.ndarray):
            tensors[f"evaluation.{name}"] = torch.as_tensor(value)
        else:
            evaluation_settings[name] = value
    # The id leaves out the backbones, whose weights a new version of their library may name differently.
    fit_id = checksum_of(tensors)

    features = saved.features
    backbone_settings = []
    for number, encoder in enumerate(features.encoders):
        assert isinstance(encoder, Encoder)
        backbone = saved_form_of(encoder)  # An encoder is one backbone with its preprocessing.
        backbone_settings.append(backbone.settings)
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
        "backbones": backbone_settings,
        "folds": saved.evaluation.folds if saved.evaluation else None,
        "evaluation": evaluation_settings,
    }
    # The head puts its constructor's arguments, as JSON, into its state_dict's `_metadata`. That has an entry
    # for each module, and "" names the head itself.
    head_arguments = head_state._metadata[""][METADATA]
    return Contents(tensors, metadata={METADATA: head_arguments, _KEY: json.dumps(settings)})


def _evaluation_fields(evaluation: Any) -> dict[str, Any]:
    """Return the fields that are not None, except the folds and the class names, which are saved apart."""
    if not evaluation:
        return {}
    names = [field.name for field in dataclasses.fields(evaluation)]
    values = {name: getattr(evaluation, name) for name in names if name not in ("class_names", "folds")}
    return {name: value for name, value in values.items() if value is not None}


def contents_in(path: Path, with_tensors: bool = True) -> Contents:
    """Read a file, or only its metadata. Raise ValueError if it is damaged, newer or of another kind."""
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
        contents = Contents(tensors={}, metadata=file.metadata() or {})
        _require_known_format(contents, path)
        if not with_tensors:
            return contents
        contents.tensors.update({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    if not _is_undamaged(contents):
        raise ValueError(
            f"{str(path)!r} is damaged: its numbers are not those that were saved, as after an interrupted "
            "copy. Copy it again, or fit it again."
        )
    return contents


def _require_known_format(contents: Contents, path: Path) -> None:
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


def _is_undamaged(contents: Contents) -> bool:
    if contents.settings["format_version"] > 1:
        return contents.settings.get("checksum") == checksum_of(contents.tensors)
    # Format 1 has no checksum. The test features check its backbones. The head counts as damaged if one of
    # these buffers is all zero, as no fit leaves it.
    essential = ("projection", "intercept", "scale", "feature_multipliers")
    return all(contents.tensors[name].any() for name in essential if name in contents.tensors)


def saved_in(contents: Contents, path: Path, head_type: Any) -> Saved:
    """Rebuild the model from a file's contents, on the CPU. The path is only used in the messages."""
    task_type = task_named(contents.task, path)
    with naming_damage(path):
        settings = contents.settings
        task = task_type(contents.class_names, settings.get("task_settings", {}))
        image_size = checked_size(settings["image_size"])
        views = checked_views(settings["views"])
        head = head_type.load(_head_checkpoint(contents))
        encoders = _encoders_in(
            contents, head_blocks=contents.head_arguments.get("blocks") or [head.in_features]
        )
        if isinstance(encoders[0], MapEncoder):  # Masks and anomalies need features for each position.
            features: ImageFeatures = MapFeatures(encoders, image_size)
        else:
            features = ImageFeatures(encoders, image_size, views, bool(settings["center_crop"]))
        if features.out_features != head.in_features or not head.is_fitted:
            raise ValueError("its head does not belong to its backbones")
        return Saved(
            task=task,
            features=features,
            head=head,
            ranges={
                kind: (float(black), float(white)) for kind, (black, white) in settings["ranges"].items()
            },
            bands=checked_bands(settings.get("bands")),
            evaluation=_evaluation_in(contents, task),
        )


def _head_checkpoint(contents: Contents) -> dict[str, Any]:
    """Return the head's tensors and arguments, in the form that the head's `load` takes."""
    state: dict[str, Any] = {name: value for name, value in contents.tensors.items() if "." not in name}
    return state | {METADATA: {"": contents.metadata[METADATA]}}


def _encoders_in(contents: Contents, head_blocks: Sequence[int]) -> list[Encoder]:
    """Rebuild the backbones. `head_blocks` are the widths of all their blocks of features, in order."""
    remaining_blocks = list(head_blocks)
    encoders = []
    for number, settings in enumerate(contents.settings["backbones"]):
        test_features = contents.tensors[f"test_features.{number}"]
        # Format 1 saved the blocks only for the head. There, each backbone takes as many as fill its width.
        default_blocks = _leading_blocks(remaining_blocks, total_width=len(test_features))
        settings = {"blocks": default_blocks} | settings
        del remaining_blocks[: len(settings["blocks"])]
        weights = _tensors_under(f"backbones.{number}.", contents.tensors)
        encoders.append(encoder_from(SavedEncoder(settings, weights, test_features)))
    return encoders


def _leading_blocks(widths: list[int], total_width: int) -> list[int]:
    """Return the first few widths, which add up to the total."""
    return [width for width, end in zip(widths, accumulate(widths), strict=True) if end <= total_width]


def _evaluation_in(contents: Contents, task: Task) -> Any:
    """Rebuild the task's dataclass of metrics, or return None if the file has none."""
    tensors = _tensors_under("evaluation.", contents.tensors)
    if not tensors:
        return None
    settings = contents.settings
    arrays = {name: tensor.numpy().copy() for name, tensor in tensors.items()}
    # The other fields are tuples, which JSON has turned into lists.
    tuples = {name: tuple(values) for name, values in settings.get("evaluation", {}).items()}
    class_names = {"class_names": task.class_names} if task.class_names else {}  # Anomalies have none.
    return task.metrics_type(**arrays, **tuples, **class_names, folds=settings["folds"])


def _tensors_under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Select the tensors whose names start with the prefix, and key them by the rest of their names."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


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
