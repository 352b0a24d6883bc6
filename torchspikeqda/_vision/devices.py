"""Choose where a picture model runs."""

import torch

Device = torch.device | str | int | None


def default_device() -> str:
    """Name a GPU where there is one, and otherwise the CPU."""
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def chosen_device(device: Device) -> torch.device:
    """Resolve a user's device, or the default for None. Raise ValueError if this machine lacks it."""
    device = default_device() if device is None else device
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]  # its first sentence
        raise ValueError(
            f"Cannot use the device {device!r} ({cause}). Choose another, such as 'cpu'."
        ) from None
