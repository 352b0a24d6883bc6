"""Save a model's file and its samples file as a pair, safely against a kill, a full disk or a second writer.

The samples file, NAME.samples.safetensors, holds the embedded pictures that an update needs. Both files carry
the same fit id, a checksum of the fitted head, which shows that they belong together. Two files cannot be
replaced in one step, so `save` takes three, under a lock:

1. Write the new samples to a hidden pending file.
2. Replace the model's file. This is the moment at which the save takes effect.
3. Rename the pending file to the samples file.

After a failure between any two steps, the samples with the model's fit id exist under one of the two names.
`samples_of` looks under both, and the next save tidies up.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._common.locking import locked
from .._common.messages import warn
from .._common.writing import (
    PathLike,
    hidden_beside,
    is_stream,
    remove_unfinished,
    replacing,
    require_file_name,
)
from .._state import files
from . import samples_file, samples_header
from .collection import Collection
from .model_file import Contents, contents_in


class Origin(NamedTuple):
    """The file that a model was loaded from or last saved to, and the fit that it held then."""

    path: Path  # absolute, and through any links
    fit_id: str | None


def save(
    path: PathLike, contents: Contents, collection: Collection | None, updated_from: Origin | None
) -> None:
    """Write the model's file, and also the samples file if a collection is given.

    `contents` are the model's tensors and metadata, and `collection` is its embedded samples. `updated_from`
    is the file that an updated model came from. Saving over that file is refused if it has changed since.
    """
    if is_stream(path):  # such as a pipe
        if collection:
            raise ValueError(f"The samples cannot be saved beside {os.fspath(path)!r}. Give a file's name.")
        files.write(path, contents.tensors, contents.metadata)
        return

    target = require_file_name(path)
    samples = samples_path(target)
    with locked(target):
        _settle_pending(target)  # in case an earlier save was interrupted
        if updated_from and updated_from.path == target and _has_changed(updated_from):
            raise ValueError(
                f"{os.fspath(path)!r} has changed since this model was loaded, and saving would lose that "
                "change. Load it again and repeat the update, or save under another name."
            )
        try:
            if collection:
                assert contents.fit_id
                require_file_name(samples)
                # Step 1. The pending file appears only once it is whole, with the samples file's permissions.
                with replacing(_pending_path(target), like=samples) as file:
                    samples_file.write(file, collection, contents.fit_id)
            files.write(target, contents.tensors, contents.metadata)  # step 2
        finally:
            # Step 3, or the removal of the pending file if step 2 failed. If this fails too, the next save
            # finishes it, and until then `samples_of` reads the pending file.
            with suppress(OSError):
                _settle_pending(target)

    if not collection and samples.exists() and samples_header.fit_id_in(samples) != contents.fit_id:
        warn(
            f"The samples in {str(samples)!r} are those of an earlier fit, so this file cannot be updated. "
            "To keep that possible, save it with samples=True."
        )


def samples_of(origin: Origin) -> Collection:
    """Read the samples of a loaded model. Raise if they are missing, or belong to another fit."""
    path = samples_path(origin.path)
    for candidate in (_pending_path(origin.path), path):
        if origin.fit_id and samples_header.fit_id_in(candidate) == origin.fit_id:
            collection, fit_id = samples_file.read(candidate)
            if fit_id == origin.fit_id:  # Another process may have replaced the file in between.
                return collection

    # No samples belong to this fit. The rest finds out why.
    remedy = "fit on all the pictures again, with the command or with save(path, samples=True)."
    if not path.exists():
        raise FileNotFoundError(
            f"An update needs the model's samples, but {str(path)!r} is missing. Put that file beside the "
            f"model, or {remedy}"
        )
    samples_file.read(path)  # This raises if the file is damaged.
    if _has_changed(origin):
        raise ValueError(
            f"{str(origin.path)!r} and its samples have changed since this model was loaded. Load it again."
        )
    raise ValueError(
        f"The samples in {str(path)!r} belong to another model, or to another state of this one. Put the "
        f"model's own samples file there, or {remedy}"
    )


def any_samples_beside(model: Path) -> Collection:
    """Read a model's samples file without checking its fit id. Features can be reused from any fit."""
    path = samples_path(model)
    if not path.exists():
        raise FileNotFoundError(f"There is no samples file {str(path)!r}.")
    collection, _ = samples_file.read(path)
    return collection


def samples_path(model: PathLike) -> Path:
    """Return NAME.samples.safetensors for the model NAME.safetensors, after following any links."""
    path = Path(os.path.realpath(model))
    name = path.name.removesuffix(".safetensors")
    return path.with_name(f"{name}.samples.safetensors")


def _settle_pending(model: Path) -> None:
    """Put pending samples in place if the model's file has their fit id, and otherwise remove them."""
    pending = _pending_path(model)
    if pending.exists():
        fit_id = samples_header.fit_id_in(pending)
        if fit_id and fit_id == _fit_id_in(model):
            os.replace(pending, require_file_name(samples_path(model)))
        else:
            pending.unlink()
    for path in (model, pending):
        remove_unfinished(path)  # the temporary files of a write that was killed


def _pending_path(model: Path) -> Path:
    return hidden_beside(model, "pending")


def _has_changed(origin: Origin) -> bool:
    """Whether the file holds another fit than it did. A missing or unreadable file does not count."""
    fit_id = _fit_id_in(origin.path)
    return fit_id is not None and fit_id != origin.fit_id


def _fit_id_in(model: Path) -> str | None:
    try:
        return contents_in(model, with_tensors=False).fit_id
    except (FileNotFoundError, ValueError):
        return None
