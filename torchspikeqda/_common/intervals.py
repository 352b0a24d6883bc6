"""How far a measured accuracy may lie from the true one."""

Z_95 = 1.959964  # the standard normal quantile of 97.5%


def wilson_interval(share: float, samples: float) -> tuple[float, float]:
    """Wilson's 95% interval for a share that was measured on so many independent samples.

    With the share p, n samples and w = z^2 / n, it is (p + w/2 +- sqrt(w p (1 - p) + w^2 / 4)) / (1 + w).
    """
    weight = Z_95**2 / samples
    middle = (share + weight / 2) / (1 + weight)
    radius = (weight * max(share * (1 - share), 0) + weight**2 / 4) ** 0.5 / (1 + weight)
    # In spite of rounding, the interval must hold the share and lie within 0 and 1.
    low = max(min(middle - radius, share), 0.0)
    high = min(max(middle + radius, share), 1.0)
    return low, high
