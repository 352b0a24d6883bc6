"""How far a measured accuracy may lie from the true one."""

Z_95 = 1.959964  # the standard normal quantile of 97.5%


def wilson_interval(share: float, samples: float) -> tuple[float, float]:
    """Wilson's 95% interval for a share that was measured on so many independent samples."""
    weight = Z_95**2 / samples
    middle = (share + weight / 2) / (1 + weight)
    radius = (weight * max(share * (1 - share), 0) + weight**2 / 4) ** 0.5 / (1 + weight)
    return max(min(middle - radius, share), 0.0), min(max(middle + radius, share), 1.0)
