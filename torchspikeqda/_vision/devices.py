"""Choose where the image classifier runs."""

import torch

Device = torch.device | str | int | None


def chosen_device(device: Device) -> torch.device:
    """For None, a GPU where there is one. Raises ValueError for a device that this machine lacks."""
    if device is None and torch.cuda.is_available():
        device = "cuda"
    elif device is None:
        device = "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"Cannot use the device {device!r} ({cause}). Choose another, such as 'cpu'."
        ) from None
