"""Prepare a first fit: check the user's options, build the backbones, and embed the pictures.

`embed_samples` does this for a classifier or a tagger, and `fitting.py` then fits the head on its result. The
fits on feature maps, for masks and anomalies, share `FitOptions` and the helpers that have public names.

The result is a `Collection`, which has an entry for each sample and a store with the pictures' features. A
sample's target is its class or its tags, and its part is "train", "test", "validation" or "unlabeled". An
entry's record holds the picture's digest, a hash of its contents, and is None if the picture cannot be read.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._common.messages import say, warn
from .._common.writing import PathLike
from .._evaluation.labeled import AnyHead
from .._pictures.batching import checked_batch_size
from .._pictures.depth import Ranges
from .._pictures.rasters import checked_bands
from .._pictures.samples import TRAINING, Sample, unlabeled_samples
from .._tasks.labels import LabelTask
from .._tasks.task import Task
from .collection import Collection, Entry, Priors
from .devices import Device, chosen_device
from .embedding import Embedder
from .features import Encoder, ImageFeatures, checked_size, checked_views
from .pretrained import pretrained_from
from .saved_encoders import are_alike
from .saving import any_samples_beside
from .store import FeatureStore

DEFAULT_BACKBONE = LabelTask.default_backbone
# Stored features are reused if, on a fixed picture, they are within this relative distance of the new ones.
_REUSE_TOLERANCE = 1e-4

# Makes an unfitted head from the widths of the blocks of features, the class names, the priors and a device.
NewHead = Callable[[Sequence[int], Sequence[str], Priors, torch.device], AnyHead]


class Template(NamedTuple):
    """What a fit takes over from a fitted model instead of choosing it, as in an int8 export's refit."""

    features: ImageFeatures
    ranges: Ranges  # the values that become black and white in pictures of more than eight bits
    task: Task  # with the order of the classes and, for masks, which pixel values stand for them


class FitOptions(NamedTuple):
    """The arguments of `from_files`, and the command's flags of the same names, before any check."""

    backbone: Any
    image_size: Any
    views: Any = 1
    bands: Any = None
    unlabeled: Any = None
    priors: Any = None
    reuse: PathLike | None = None  # a saved model, whose stored features spare embedding its pictures again
    device: Device = None
    progress: bool = True
    batch_size: Any = None
    ignore_value: int | None = None  # in masks, the value of the pixels that have no label
    template: Template | None = None  # If given, it sets the backbone, the size, the views and the device.


def embed_samples(
    task: type[LabelTask], new_head: NewHead, samples: Sequence[Sample], options: FitOptions
) -> tuple[ImageFeatures, Collection]:
    """Return the module that computes the features, and the samples as embedded by it."""
    # Whatever is wrong with the options is raised before any picture is embedded.
    samples = with_training_part(samples)
    classes = task.classes_in([sample.target for sample in samples if sample.part == TRAINING])
    task.require_enough(classes)
    template = options.template
    if template:
        classes = list(template.task.class_names)
    priors = checked_priors(new_head, options.priors, classes)
    bands = checked_bands(options.bands)
    if missing := sum(sample.target is None for sample in samples):
        warn(f"Left out {missing} pictures that have no label. To learn from them, pass them as unlabeled.")
    samples = [*samples, *unlabeled_samples(options.unlabeled)]
    features = template.features if template else _new_features(options)

    # The embedder skips the pictures of an earlier collection, which is empty unless one is reused.
    empty = Collection(
        entries=[],
        store=FeatureStore(features.out_features),
        ranges={},
        bands=bands,
        priors=priors,
        test_features=features.test_features(),  # those of a fixed picture
    )
    earlier = empty
    if options.reuse is not None:
        earlier = _reusable_collection(Path(options.reuse), empty, options.progress) or empty

    embedder = Embedder(features, earlier.store, earlier.entries, bands, options.progress)
    entries = embedder.entries_of(samples)
    # "Deep" pictures, of more than eight bits, are embedded last, since their ranges depend on the whole set.
    ranges = template.ranges if template else embedder.ranges_for(entries, earlier.ranges)
    entries = embedder.with_deep_pictures(entries, ranges, earlier.ranges)
    if not template:  # An int8 export has its own warning for too few pictures.
        _warn_of_lost_pictures(earlier.entries, entries)
    return features, dataclasses.replace(empty, entries=entries, store=earlier.store, ranges=ranges)


def with_training_part(samples: Sequence[Sample]) -> Sequence[Sample]:
    """Return the samples, all marked for training if none of them was."""
    if samples and not any(sample.part == TRAINING for sample in samples):
        warn("No picture is marked for training, so the fit takes them all.")
        return [sample._replace(part=TRAINING) for sample in samples]
    return samples


def checked_priors(new_head: NewHead, priors: Any, classes: Sequence[str]) -> Priors:
    """Return the user's priors with any numbers keyed by class name. Raise if a head would refuse them."""
    checked: Priors
    if priors is None or isinstance(priors, str):
        checked = priors
    else:
        numbers = priors.tolist() if hasattr(priors, "tolist") else priors
        if not isinstance(numbers, Sequence) or len(numbers) != len(classes):
            raise ValueError(
                f"priors must be None, 'uniform', 'tempered', or {len(classes)} numbers, one for each "
                f"class; got {priors!r:.100}."
            )
        checked = dict(zip(classes, map(float, numbers), strict=True))
    # A head checks its priors when it is made. On the meta device, this one takes no memory.
    new_head([1], classes, checked, torch.device("meta"))
    return checked


def priors_in_order(priors: Priors, classes: Sequence[str]) -> str | list[float] | None:
    """Return the priors as a head takes them, with any numbers listed in the order of the classes."""
    return [priors[name] for name in classes] if isinstance(priors, dict) else priors


def _new_features(options: FitOptions) -> ImageFeatures:
    size = checked_size(options.image_size)
    views = checked_views(options.views)
    chosen_device(options.device)  # A wrong one is refused before any download.
    encoders = [
        Encoder.best_for(pretrained_from(source, size), size) for source in backbones_in(options.backbone)
    ]
    return with_device_and_batch_size(ImageFeatures(encoders, size, views, center_crop=False), options)


def backbones_in(backbone: Any) -> list[Any]:
    """Return the argument `backbone`, which may be one backbone or several, as a list."""
    sources = list(backbone) if isinstance(backbone, list | tuple) else [backbone]
    if not sources:
        raise ValueError(f"The list of backbones is empty. Name at least one, such as {DEFAULT_BACKBONE!r}.")
    return sources


def with_device_and_batch_size(features: ImageFeatures, options: FitOptions) -> ImageFeatures:
    """Move the features to the options' device, and set their batch size."""
    features.batch_size = checked_batch_size(options.batch_size)
    return features.to(chosen_device(options.device))


def _reusable_collection(model_file: Path, new: Collection, progress: bool) -> Collection | None:
    """Return a saved model's samples, if they were embedded in the same way as the `new` ones will be."""
    try:
        earlier = any_samples_beside(model_file)
    except (OSError, ValueError) as error:
        warn(f"No stored features are reused. {error}")
        return None
    is_same = earlier.bands == new.bands and are_alike(
        earlier.test_features, new.test_features, _REUSE_TOLERANCE
    )
    if progress:
        say("Reusing the stored features" if is_same else "The stored features are of other settings")
    return earlier if is_same else None


def _warn_of_lost_pictures(earlier: Sequence[Entry], entries: Sequence[Entry]) -> None:
    """Warn if the fit lacks most of the reused model's pictures, as when an update was meant."""
    known = {entry.record.digest for entry in earlier if entry.record and entry.part == TRAINING}
    lost = known.difference(entry.record.digest for entry in entries if entry.record)
    if len(lost) > len(known) / 2:
        warn(
            f"This fit lacks {len(lost)} of the {len(known)} pictures of the earlier model. To add pictures "
            "to a model, use update."
        )
