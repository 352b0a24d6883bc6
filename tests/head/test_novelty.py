"""The novelty score, against fresh rows and dense distances."""

import pytest
import torch
from torch import nn

from torchspikeqda import SpikedQDAHead
from torchspikeqda._fit.classifiers.within_class import discriminant, within_class_covariance
from torchspikeqda._fit.novelty import held_out_distances
from torchspikeqda._fit.spectrum import class_spectra

from .. import expect
from ..planted import draw, standardized
from ..toys import TEST_X, X, Y, fitted, new_head


@pytest.mark.parametrize("budget", [2**30, 60_000])
def test_familiar_rows_score_evenly_and_strangers_high(draw, rule, budget):
    head, familiar = SpikedQDAHead(24, 2, rule=rule), draw((2000, 2000), seed=1)[0]
    head.fit_statistics(head.new_statistics(memory_budget=budget).update(*draw((700, 700))))
    scores = head.novelty(familiar)
    assert 0.03 < (scores > 0.95).float().mean() < 0.07
    assert (scores > 0.5).float().mean().item() == pytest.approx(0.5, abs=0.05)
    assert (head.novelty(familiar + 2) > 0.95).float().mean() > 0.9
    assert 0 <= scores.min() < head.novelty(1e12 * familiar).min() <= 1


@pytest.mark.parametrize("views", [1, 3])
def test_scales_fitted_to_heavy_tailed_features_do_not_make_familiar_samples_look_novel(views):
    flagged = []
    for seed in range(4):
        torch.manual_seed(seed)
        y = torch.arange(1040) % 4
        x = (1.5 * torch.randn(1040, 600) + 0.5 * torch.randn(4, 600)[y] + torch.randn(600)).exp()
        train = x[:40].repeat(views, 1) * (1 + 0.05 * torch.randn(40 * views, 600))
        head = SpikedQDAHead(600, 4).fit(train, y[:40].repeat(views), torch.arange(40).repeat(views))
        assert head.report().scaling_power > 0
        flagged.append((head.novelty(x[40:]) > 0.95).float().mean())
    assert 0.01 < sum(flagged) / 4 < 0.1


def test_an_unseen_class_is_flagged(draw):
    (x, y), (test_x, test_y) = (draw((200,) * 5, separation=7, seed=seed) for seed in (0, 1))
    scores = SpikedQDAHead(24, 4).fit(x[y < 4], y[y < 4]).novelty(test_x)
    assert (scores[test_y == 4] > 0.95).float().mean() > 0.9


def test_the_distances_are_the_dense_ones():
    data, _ = standardized(*draw((50, 50, 50), 10))
    factor = within_class_covariance(data).factor
    means = data.moments.means
    queries = torch.randn(20, 10).double()
    found = held_out_distances(discriminant(means, factor), class_spectra(data, 4), queries)

    def squared(rows, covariance):
        return (rows @ covariance.inverse() * rows).sum(-1)

    gaps, pooled = queries - means[:, None], factor @ factor.T
    spikes = torch.stack([torch.linalg.eigh(data.x[data.labels == k].T.cov())[1][:, -4:] for k in range(3)])
    forgiving = gaps.square().sum(2) - 0.8 * (gaps @ spikes).square().sum(2)
    relative = squared(gaps, pooled).amin(0) - squared(
        queries - means.mean(0), pooled + means.T.cov(correction=0)
    )
    torch.testing.assert_close(found, torch.stack([forgiving.amin(0), relative], 1))


def test_it_keeps_leading_axes_ignores_units_and_is_saved():
    expected, loaded = fitted().novelty(TEST_X), new_head()
    loaded.load_state_dict(fitted().state_dict())
    assert torch.equal(loaded.novelty(TEST_X.view(40, 100, -1)), expected.view(40, 100))
    scaled = new_head().fit(50 * X + 9, Y).novelty(50 * TEST_X + 9)
    torch.testing.assert_close(scaled, expected, atol=2e-3, rtol=0)


def test_it_compiles_and_exports():
    class Alarm(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = fitted()

        def forward(self, x):
            return self.head.novelty(x)

    alarm = Alarm()
    exported = torch.export.export(alarm, (X[:4],), dynamic_shapes=[{0: torch.export.Dim("rows")}]).module()
    for copy in (exported, torch.compile(alarm, fullgraph=True, backend="aot_eager")):
        torch.testing.assert_close(copy(TEST_X), alarm(TEST_X), atol=1e-4, rtol=0)


def test_it_says_what_it_lacks():
    with pytest.raises(RuntimeError, match="not fitted"):
        new_head().novelty(X)
    with pytest.raises(RuntimeError, match="more samples"):
        fitted(4).novelty(X)
    with pytest.raises(ValueError, match="NaN"):
        fitted().novelty(X * torch.nan)


@expect.at_chance
def test_the_copies_of_one_sample_count_about_once():
    """Counted in full, 200 copies of a central sample would push the mean novelty from 0.5 to 0.7."""
    x = torch.randn(400, 30)
    x[200:] = 0.3 * x[200] + 0.01 * x[200:]
    y = (torch.arange(400) < 100).long()
    head = SpikedQDAHead(30, 2).fit(x, y, groups=torch.arange(400).clamp(max=200))
    assert float(head.novelty(torch.randn(1000, 30)).mean()) == pytest.approx(0.5, abs=0.12)
