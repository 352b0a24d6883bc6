"""Keep a model's file and its samples file a pair, through a kill, a full disk or two writers at once.

The new samples are first written to a pending file. Replacing the model's file then decides the matter: the
samples that name its fit are the right ones, under whichever of the two names they lie.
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


def beside(model: PathLike, ending: str) -> Path:
    """The file NAME.ending for the model NAME.safetensors."""
    path = Path(model)
    return path.with_name(f"{path.name.removesuffix('.safetensors')}.{ending}")


def samples_path(model: PathLike) -> Path:
    return beside(os.path.realpath(model), "samples.safetensors")


def save(
    path: PathLike, contents: Contents, collection: Collection | None, updated_from: Origin | None
) -> None:
    """`updated_from` is given for a model that must not replace another update of the same file."""
    if is_stream(path):
        if collection:
            raise ValueError(f"The samples cannot be saved beside {os.fspath(path)!r}. Give a file's name.")
        files.write(path, *contents)
        return
    target = require_file_name(path)
    samples = samples_path(target)
    pending = _pending_path(target)
    with locked(target):
        _finish_last_save(target)
        if (
            updated_from
            and updated_from.path == target
            and _fit_id_in(target) not in (None, updated_from.fit_id)
        ):
            raise ValueError(
                f"{os.fspath(path)!r} has changed since this model was loaded, and saving would lose that "
                "change. Load it again and repeat the update, or save under another name."
            )
        try:
            if collection:
                assert contents.fit_id
                require_file_name(samples)
                with replacing(pending, like=samples) as file:
                    samples_file.write(file, collection, contents.fit_id)
            files.write(target, *contents)
        finally:
            with suppress(OSError):  # The next save finishes it, and until then the pending file is read.
                _finish_last_save(target)
    if not collection and samples.exists() and samples_header.fit_id_in(samples) != contents.fit_id:
        warn(
            f"The samples in {str(samples)!r} are those of an earlier fit, so this file cannot be updated. "
            "To keep that possible, save it with samples=True."
        )


def samples_of(origin: Origin) -> Collection:
    """The samples of the model that was loaded. Raises if they are missing, or belong to another fit."""
    path = samples_path(origin.path)
    for candidate in (_pending_path(origin.path), path):
        if origin.fit_id and samples_header.fit_id_in(candidate) == origin.fit_id:
            collection, fit_id = samples_file.read(candidate)
            if fit_id == origin.fit_id:
                return collection
    remedy = "fit on all the pictures again, with the command or with save(path, samples=True)."
    if not path.exists():
        raise FileNotFoundError(
            f"An update needs the model's samples, but {str(path)!r} is missing. Put that file beside the "
            f"model, or {remedy}"
        )
    samples_file.read(path)  # for its error, if it is damaged
    if _fit_id_in(origin.path) not in (None, origin.fit_id):
        raise ValueError(
            f"{str(origin.path)!r} and its samples have changed since this model was loaded. Load it again."
        )
    raise ValueError(
        f"The samples in {str(path)!r} belong to another model, or to another state of this one. Put the "
        f"model's own samples file there, or {remedy}"
    )


def any_samples_beside(model: Path) -> Collection:
    """For reusing features, which are right whichever fit they come from."""
    path = samples_path(model)
    if not path.exists():
        raise FileNotFoundError(f"There is no samples file {str(path)!r}.")
    return samples_file.read(path)[0]


def _finish_last_save(model: Path) -> None:
    """Put any pending samples in place if the model's file was replaced, and otherwise remove them."""
    pending = _pending_path(model)
    if pending.exists():
        fit_id = samples_header.fit_id_in(pending)
        if fit_id and fit_id == _fit_id_in(model):
            os.replace(pending, require_file_name(samples_path(model)))
        else:
            pending.unlink()
    for path in (model, pending):
        remove_unfinished(path)


def _pending_path(model: Path) -> Path:
    return hidden_beside(model, "pending")


def _fit_id_in(model: Path) -> str | None:
    try:
        return contents_in(model, with_tensors=False).fit_id
    except (FileNotFoundError, ValueError):
        return None
