"""Features on uneven scales."""

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead, plot
from torchspikeqda._fit.block_kernels import kernel_weights

from ..toys import CLASSES, TEST_X, TEST_Y, WIDTH, X, Y, fitted, loader, new_head, score

UNITS = torch.logspace(-3, 3, WIDTH)


@pytest.mark.parametrize("budget", [2**30, X.nbytes // 3])
@pytest.mark.parametrize("count", [40, 640])
def test_uneven_units_cost_little(count, budget):
    head, even = (
        new_head().fit_loader(loader(X[:count] * units, Y[:count]), memory_budget=budget, progress=False)
        for units in (UNITS, 1)
    )
    assert score(head, TEST_X * UNITS) > score(even) - 0.04
    assert (head.report().scaling_power, even.report().scaling_power) == (1, 0)
    assert "standard deviation to the power 1" in repr(head.report())


def test_small_noise_features_are_not_blown_up():
    def padded(x):
        return torch.cat([x, 1e-3 * torch.randn(len(x), 200), torch.full((len(x), 9), 5.0)], 1)

    head = SpikedQDAHead(WIDTH + 209, CLASSES).fit(padded(X), Y)
    assert score(head, padded(TEST_X)) > score(fitted()) - 0.03


def test_a_feature_that_was_constant_in_training_does_not_swamp_the_others():
    x, test = F.pad(X * UNITS, (0, 2), value=3.0), F.pad(TEST_X * UNITS, (0, 2), value=3.0)
    x[0, -1] += 1e-6
    head = SpikedQDAHead(WIDTH + 2, CLASSES).fit(x, Y)
    test[:, -2:] += 0.01
    assert score(head, test) > score(fitted()) - 0.04


def test_novelty_and_the_spectrum_use_the_scales():
    head, strange = new_head().fit(X * UNITS, Y), TEST_X.clone()
    strange[:, :6] += 8
    assert (head.novelty(TEST_X * UNITS) > 0.95).float().mean().item() == pytest.approx(0.05, abs=0.03)
    assert (head.novelty(strange * UNITS) > 0.95).float().mean() > 0.9
    low, high = plot.spectrum(head, X * UNITS, Y, 0).get_xlim()
    assert 0.01 < low < 1 < high < 100


def test_the_other_heads_scale_too():
    maps = SpikedQDAHead2d(WIDTH, CLASSES).fit(
        (X * UNITS).view(-1, 4, 5, WIDTH).permute(0, 3, 1, 2), Y.view(-1, 4, 5)
    )
    assert (maps.predict((TEST_X * UNITS)[..., None, None]).flatten() == TEST_Y).float().mean() > score(
        fitted()
    ) - 0.04
    tags = SpikedQDAMultilabelHead(WIDTH, 4).fit(X * UNITS, X[:, :4] > 0)
    assert (tags.predict(TEST_X * UNITS) == (TEST_X[:, :4] > 0)).float().mean() > 0.9


@pytest.mark.parametrize("options", [{"rule": "plugin"}, {"noise_variance": 1.0}])
def test_a_single_rule_and_a_given_noise_keep_the_users_units(options):
    assert new_head(**options).fit(X * UNITS, Y).report().scaling_power == 0


def test_normalize_warns_where_one_feature_decides_the_length():
    with pytest.warns(UserWarning, match="normalize=True, the features 24 "):
        SpikedQDAHead(WIDTH + 1, CLASSES, normalize=True).fit(F.pad(X, (0, 1), value=100.0), Y)


def test_the_kernel_weights_come_near_the_largest_marginal_likelihood():
    parts = torch.randn(3, 150, 10).double()
    kernels = parts @ parts.mT / 10
    truth = 2 * parts[0] @ torch.randn(10, 6).double() + parts[1] @ torch.randn(10, 6).double()
    truth = truth / 10**0.5 + torch.randn(150, 6)
    truth = truth - truth.mean(1, keepdim=True)
    ones = torch.ones(150, 1).double()
    free = truth @ torch.linalg.svd(truth).Vh[:5].T

    logs = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([logs], max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        covariance = torch.tensordot(logs[:3].exp(), kernels, 1) + logs[3].exp() * torch.eye(150) + 1
        value = -torch.distributions.MultivariateNormal(0 * ones[:, 0], covariance).log_prob(free.T).sum()
        optimizer.zero_grad()
        value.backward()
        return value

    optimizer.step(loss)
    torch.testing.assert_close(
        kernel_weights(kernels, truth, ones), logs[:3].detach().exp(), atol=0.05, rtol=0.05
    )
