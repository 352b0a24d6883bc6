"""Recognize a samples file by its header, without torch."""

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open

KEY = "torchspikeqda.samples"  # in the file's metadata


def fit_id_in(path: Path) -> str | None:
    """The id of the fit that the samples belong to. None if there is no such file, or it is damaged."""
    try:
        with safe_open(path, "np") as file:
            return json.loads(file.metadata()[KEY])["fit"]
    except (KeyError, OSError, SafetensorError, TypeError, ValueError):
        return None
