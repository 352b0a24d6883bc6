"""The first fit's features and collection, from a user's options and samples."""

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
_SAME_FEATURES = 1e-4  # the relative difference up to which stored features are those of the new backbones


NewHead = Callable[[Sequence[int], Sequence[str], Priors, torch.device], AnyHead]  # from blocks and classes


class Template(NamedTuple):
    """What a fit takes over from a fitted model, instead of choosing it."""

    features: ImageFeatures
    ranges: Ranges
    task: Task  # with the order of the classes, and the masks' coding


class FitOptions(NamedTuple):
    """The arguments of `from_files`, and the command's flags of the same names."""

    backbone: Any
    image_size: Any
    views: Any = 1
    bands: Any = None
    unlabeled: Any = None
    priors: Any = None
    reuse: PathLike | None = None
    device: Device = None
    progress: bool = True
    batch_size: Any = None
    ignore_value: int | None = None
    template: Template | None = None  # If given, it sets the backbone, the size, the views and the device.


def with_training_part(samples: Sequence[Sample]) -> Sequence[Sample]:
    if samples and not any(sample.part == TRAINING for sample in samples):
        warn("No picture is marked for training, so the fit takes them all.")
        return [sample._replace(part=TRAINING) for sample in samples]
    return samples


def built(
    task: type[LabelTask], new_head: NewHead, samples: Sequence[Sample], options: FitOptions
) -> tuple[ImageFeatures, Collection]:
    """Whatever is wrong with the options is raised before any picture is embedded."""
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

    empty = Collection([], FeatureStore(features.out_features), {}, bands, priors, features.test_features())
    earlier = empty if options.reuse is None else _reusable(Path(options.reuse), empty, options.progress)
    embedder = Embedder(features, earlier.store, earlier.entries, bands, options.progress)
    entries = embedder.entries_of(samples)
    ranges = template.ranges if template else embedder.ranges_for(entries, earlier.ranges)
    entries = embedder.with_deep_pictures(entries, ranges, earlier.ranges)
    if not template:
        _warn_of_lost_pictures(earlier.entries, entries)
    return features, Collection(entries, earlier.store, ranges, bands, priors, empty.test_features)


def checked_priors(new_head: NewHead, priors: Any, classes: Sequence[str]) -> Priors:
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
    new_head([1], classes, checked, torch.device("meta"))
    return checked


def priors_in_order(priors: Priors, classes: Sequence[str]) -> str | list[float] | None:
    """The priors as a head takes them: any numbers are listed in the order of the classes."""
    return [priors[name] for name in classes] if isinstance(priors, dict) else priors


def backbones_in(backbone: Any) -> list[Any]:
    sources = list(backbone) if isinstance(backbone, list | tuple) else [backbone]
    if not sources:
        raise ValueError(f"The list of backbones is empty. Name at least one, such as {DEFAULT_BACKBONE!r}.")
    return sources


def placed(features: ImageFeatures, options: FitOptions) -> ImageFeatures:
    """The features on the device and with the batch size that the options choose."""
    features.batch_size = checked_batch_size(options.batch_size)
    return features.to(chosen_device(options.device))


def _new_features(options: FitOptions) -> ImageFeatures:
    size = checked_size(options.image_size)
    views = checked_views(options.views)
    chosen_device(options.device)  # A wrong one is refused before any download.
    encoders = [
        Encoder.choosing(pretrained_from(source, size), size) for source in backbones_in(options.backbone)
    ]
    return placed(ImageFeatures(encoders, size, views, center_crop=False), options)


def _reusable(model: Path, empty: Collection, progress: bool) -> Collection:
    """A saved model's samples if they were embedded as the `empty` collection's will be, or else that."""
    try:
        earlier = any_samples_beside(model)
    except (OSError, ValueError) as error:
        warn(f"No stored features are reused. {error}")
        return empty
    is_same = earlier.bands == empty.bands and are_alike(
        earlier.test_features, empty.test_features, _SAME_FEATURES
    )
    if progress:
        say("Reusing the stored features" if is_same else "The stored features are of other settings")
    return earlier if is_same else empty


def _warn_of_lost_pictures(earlier: Sequence[Entry], entries: Sequence[Entry]) -> None:
    known = {entry.record.digest for entry in earlier if entry.record and entry.part == TRAINING}
    lost = known.difference(entry.record.digest for entry in entries if entry.record)
    if len(lost) > len(known) / 2:
        warn(
            f"This fit lacks {len(lost)} of the {len(known)} pictures of the earlier model. To add pictures "
            "to a model, use update."
        )
