"""Read the fit id from the header of a samples file, which `samples_file.py` writes.

The id says which fit of a model the samples belong to. This is a file of its own because the command uses it
to recognize a samples file without importing torch.
"""

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open

KEY = "torchspikeqda.samples"  # in the file's metadata


def fit_id_in(path: Path) -> str | None:
    """Return the id, or None if the file is missing, damaged or no samples file."""
    try:
        with safe_open(path, "np") as file:
            return json.loads(file.metadata()[KEY])["fit"]
    except (KeyError, OSError, SafetensorError, TypeError, ValueError):
        return None
