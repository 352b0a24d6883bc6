"""Data whose true model is known, and small helpers."""

import copy
import hashlib

import torch

from torchspikeqda import SpikedQDAHead
from torchspikeqda._data.statistics import samples_of
from torchspikeqda._fit.preprocess import preprocess

STRENGTHS = (12.0, 6.0)


def population(classes, features, separation=2.0):
    """Means [K, p] and orthonormal spike directions [K, R, p]. The noise variance is 1."""
    generator = torch.Generator().manual_seed(99)
    means = separation * torch.randn(classes, features, generator=generator) / features**0.5
    directions = torch.linalg.qr(torch.randn(classes, features, min(features, 2), generator=generator)).Q
    return means, directions.mT


def draw(counts=(100, 100), features=24, *, seed=0, separation=2.0, strengths=STRENGTHS, device="cpu"):
    """Shuffled rows and labels, with counts[k] rows in class k."""
    means, directions = population(len(counts), features, separation)
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    y = y[torch.randperm(len(y), generator=generator)]
    spread = torch.tensor(strengths[: directions.shape[1]]).sqrt()
    along = torch.randn(len(y), 1, len(spread), generator=generator) * spread
    x = means[y] + torch.randn(len(y), features, generator=generator) + (along @ directions[y])[:, 0]
    return x.to(device), y.to(device)


_FITS = {}


def fitted_once(x, y, classes, **options):
    """A fitted head, for a test that only starts from one or compares with one. Equal fits are shared."""
    digest = hashlib.sha256(x.detach().cpu().double().numpy().tobytes() + y.cpu().numpy().tobytes()).digest()
    key = (digest, x.shape, x.device, torch.get_default_dtype(), classes, str(options))
    if key not in _FITS:
        _FITS[key] = SpikedQDAHead(x.shape[1], classes, **options).fit(x, y)
    return copy.deepcopy(_FITS[key])


def bayes_logits(x, classes):
    means, directions = population(classes, x.shape[1])
    covariances = torch.eye(x.shape[1]) + directions.mT @ (torch.tensor(STRENGTHS)[:, None] * directions)
    return torch.distributions.MultivariateNormal(means, covariances).log_prob(x.cpu()[:, None]).to(x.device)


def accuracy(logits, y):
    return (logits.argmax(-1) == y).float().mean().item()


def assert_same_head(first, second, x, tolerance=1e-4):
    probabilities = [head.predict_proba(x).cpu().float() for head in (first, second)]
    torch.testing.assert_close(*probabilities, atol=tolerance, rtol=0)


def snapshot(owner):
    return {name: value.cpu().clone() for name, value in owner.state_dict().items()}


def assert_unchanged(owner, before):
    torch.testing.assert_close(snapshot(owner), before, atol=0, rtol=0)


def standardized(x, y, groups=None):
    """The float64 training set that the rules work on, and its transform."""
    classes = int(y.max()) + 1
    statistics = SpikedQDAHead(x.shape[1], classes, dtype=torch.float64).new_statistics().update(x, y, groups)
    return preprocess(samples_of(statistics).labeled.collect(), torch.arange(classes), blocks=None)[:2]
