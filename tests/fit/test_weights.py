"""Sample weights, soft labels, duplicates and distant clusters."""

import warnings
from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead
from torchspikeqda._fit.moments import Targets, moments_of

from .. import expect
from ..planted import assert_same_head, assert_unchanged, draw, snapshot
from ..toys import CLASSES, TEST_X, TEST_Y, WIDTH, X, Y, fitted, loader, new_head, rows, score


@st.composite
def problems(draw_one):
    """A function from (index, weights) to probabilities, and whole weights for its samples."""
    each, features = draw_one(st.sampled_from([3, 12, 50])), draw_one(st.sampled_from([5, 24, 200]))
    kind = draw_one(st.sampled_from(["blend", "plugin", "soft", "groups", "multi-label"]))
    seed = draw_one(st.integers(0, 99))
    (x, y), generator = draw((each,) * 3, features, seed=seed), torch.Generator().manual_seed(seed)
    weights = torch.randint(4, y.shape, generator=generator)
    weights[[int((y == label).nonzero()[0]) for label in range(3)]] = 2
    soft = (3 * F.one_hot(y) + torch.randn(len(y), 3, generator=generator)).softmax(1)
    labels = {"soft": soft, "multi-label": soft > 0.2}.get(kind, y)

    def probabilities(index, sample_weight=None):
        options = {"dtype": torch.float64} | ({"rule": kind} if kind == "plugin" else {})
        head = (SpikedQDAMultilabelHead if kind == "multi-label" else SpikedQDAHead)(features, 3, **options)
        groups = index // 2 if kind == "groups" else None
        return head.fit(x[index], labels[index], groups=groups, sample_weight=sample_weight).predict_proba(x)

    return probabilities, weights


@expect.at_chance
@settings(max_examples=25)
@given(problems())
def test_whole_weights_are_repeats(problem):
    probabilities, weights = problem
    index = torch.arange(len(weights))
    torch.testing.assert_close(probabilities(index, weights), probabilities(index.repeat_interleave(weights)))


@expect.at_chance
@settings(max_examples=25)
@given(problems())
def test_weight_zero_leaves_a_sample_out(problem):
    probabilities, weights = problem
    torch.testing.assert_close(
        probabilities(torch.arange(len(weights)), weights > 0), probabilities(weights.nonzero()[:, 0])
    )


@expect.at_chance
@settings(max_examples=25)
@given(problems(), st.sampled_from([1e-30, 1e-3, 7.0, 1e30]))
def test_only_proportions_matter(problem, factor):
    probabilities, weights = problem
    index, weights = torch.arange(len(weights)), weights.double().sqrt()
    torch.testing.assert_close(
        probabilities(index, weights * factor), probabilities(index, weights), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("factor", [1e-300, 1e300])
def test_weights_beyond_the_range_of_float32(factor):
    weights = torch.rand(640).double()
    assert_same_head(
        new_head().fit(X, Y, sample_weight=weights * factor),
        new_head().fit(X, Y, sample_weight=weights),
        TEST_X,
        5e-3,
    )


def test_moments_are_the_dense_weighted_sums():
    x = torch.randn(50, 6).double()
    weights = torch.rand(50).double()
    soft = torch.randn(50, 3).double().softmax(1)
    totals, means, scatter = moments_of(x, Targets(soft.argmax(1), 3, weights, soft))
    targets = weights[:, None] * soft
    torch.testing.assert_close((totals, means), (targets.sum(0), targets.T @ x / targets.sum(0)[:, None]))
    torch.testing.assert_close(
        scatter, torch.einsum("nk,nki,nkj->ij", targets, x[:, None] - means, x[:, None] - means)
    )


@pytest.mark.parametrize("soft", [False, True])
def test_weights_hold_past_the_budget_through_merging_saving_and_a_loader(soft):
    weights = torch.randint(1, 4, (640,))
    budget = X.nbytes // 3
    labels = (3 * F.one_hot(Y).float()).softmax(1) if soft else Y

    def collected(index, sample_weight=None):
        return (
            new_head()
            .new_statistics(memory_budget=budget)
            .update(X[index], labels[index], sample_weight=sample_weight)
        )

    index = torch.arange(640)
    expected = new_head().fit_statistics(collected(index, weights))
    saved = collected(index[:200], weights[:200]).state_dict()
    merged = (
        collected(index[:0])
        .load_state_dict(saved)
        .merge(collected(index[200:].repeat_interleave(weights[200:])))
    )
    assert_same_head(new_head().fit_statistics(merged), expected, TEST_X, 2e-3)
    named = lambda batch: dict(zip(("inputs", "labels", "sample_weight"), batch, strict=True))  # noqa: E731
    head = new_head().fit_loader(
        loader(X, labels, weights), unpack_batch=named, memory_budget=budget, progress=False
    )
    assert_same_head(head, expected, TEST_X, 2e-3)


def test_priors_and_the_held_out_estimate_follow_the_weights():
    wrong = torch.arange(640) >= 320
    muted = new_head().fit(
        X, torch.where(wrong, (Y + 1) % CLASSES, Y), sample_weight=torch.where(wrong, 0.01, 1)
    )
    assert score(muted) > score(fitted(320)) - 0.02
    assert muted.report().held_out_accuracy == pytest.approx(score(muted), abs=0.07)
    priors = [entry.prior for entry in new_head().fit(X, Y, sample_weight=Y + 1).report().classes]
    assert priors == pytest.approx([0.1, 0.2, 0.3, 0.4])


def test_balanced_weights_are_uniform_priors():
    x, y = draw((600, 12), 200, separation=2)
    head = SpikedQDAHead(200, 2).fit(x, y, sample_weight=1 / y.bincount()[y])
    assert_same_head(head, SpikedQDAHead(200, 2, priors="uniform").fit(x, y), x, 1e-3)


def test_a_teachers_probabilities_beat_its_labels():
    teacher, gains = new_head().fit(*rows(8000, 2)), []
    for x in X.split(80):
        soft = teacher.predict_proba(x)
        gains.append(score(new_head().fit(x, soft)) - score(new_head().fit(x, soft.argmax(1))))
    assert sum(gains) > 0


def test_smoothed_labels_classify_as_hard_ones_do():
    head = new_head().fit(X, 0.9 * F.one_hot(Y) + 0.1 / CLASSES)
    assert score(head) > score(fitted()) - 0.015
    assert head.report().held_out_accuracy == pytest.approx(score(head), abs=0.05)


def test_a_class_that_is_never_the_most_probable_still_has_a_probability():
    soft = F.pad(0.7 * F.one_hot(Y % 3).float(), (0, 1), value=0.3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        head = new_head().fit(X, soft)
    assert head.predict_proba(TEST_X)[:, 3].mean().item() == pytest.approx(0.3, abs=0.12)


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_canned_message_keeps_its_share_of_its_class(share):
    means, y = 0.7 * torch.randn(CLASSES, 32), torch.randint(CLASSES, (4000,))
    x = means[y] + torch.randn(4000, 32)
    x[(y == 0) & (torch.rand(4000) < share)] = 0.2 * means[0] + 0.8 * means[1] + torch.randn(32)
    assert score(SpikedQDAHead(32, CLASSES).fit(x[:2000], y[:2000]), x[2000:], y[2000:]) > 0.96


@pytest.mark.parametrize("budget", [2**30, 400 * 16 * 4])
@pytest.mark.parametrize("distance", [12, 50])
def test_a_small_distant_cluster_with_one_label_is_no_outlier(distance, budget):
    means = 4 * torch.eye(CLASSES, 16)  # 5.7 standard deviations apart, so the Bayes error is under 1%
    y = torch.randint(CLASSES, (2000,))
    cluster = torch.arange(2000) % 33 == 0
    x = means[y] + torch.randn(2000, 16)
    x[cluster], y[cluster] = means[1] * distance + torch.randn(int(cluster.sum()), 16), 0
    head = SpikedQDAHead(16, CLASSES).fit_loader(
        loader(x[:1000], y[:1000]), memory_budget=budget, progress=False
    )
    # If it were dropped, none of its 30 test samples would be right. The small budget keeps about a dozen of
    # its samples, and gets 90% right, with a standard error of 5.5 points.
    assert score(head, x[1000:][cluster[1000:]], y[1000:][cluster[1000:]]) > 0.9 - 4 * 0.055
    assert score(head, x[1000:], y[1000:]) > 0.9


def test_a_placeholder_value_under_every_label_is_an_outlier():
    x = X.clone()
    x[:24] = -50
    head = new_head().fit(x, Y)
    assert head.report().wild_rows == 24
    assert score(head) > score(fitted()) - 0.015


def test_maps_take_a_weight_per_image_or_pixel_and_soft_masks():
    maps, masks = X.view(-1, 4, 5, WIDTH).permute(0, 3, 1, 2), Y.view(-1, 4, 5).repeat_interleave(2, 1)
    groups, each, pixels = torch.arange(640) // 20, torch.rand(32), torch.rand(32, 4, 5)
    soft = (2 * F.one_hot(Y).float()).softmax(1)
    cases = [
        (masks, each, Y, each[groups]),
        (masks, pixels, Y, pixels.flatten()),
        (masks, pixels.repeat_interleave(2, 1), Y, pixels.flatten()),
        (soft.view(-1, 4, 5, CLASSES).permute(0, 3, 1, 2).repeat_interleave(2, 2), None, soft, None),
    ]
    for labels, weights, plain_labels, plain_weights in cases:
        head = SpikedQDAHead2d(WIDTH, CLASSES).fit(maps, labels, sample_weight=weights)
        plain = new_head().fit(X, plain_labels, groups=groups, sample_weight=plain_weights)
        torch.testing.assert_close(
            head.predict_proba(TEST_X[..., None, None]).flatten(1),
            plain.predict_proba(TEST_X),
            atol=5e-3,
            rtol=0,
        )


@pytest.mark.parametrize(
    "weights",
    [
        -X[:, 0].abs(),
        X[:, 0].log(),
        torch.full((640,), torch.inf),
        torch.zeros(640),
        X[:5, 0].abs(),
        X.abs(),
        ["a"] * 640,
    ],
)
def test_bad_weights_are_refused_by_name(weights):
    head = fitted(40)
    before = snapshot(head)
    with pytest.raises((TypeError, ValueError), match="sample_weight"):
        head.fit(X, Y, sample_weight=weights)
    assert_unchanged(head, before)


def test_weights_in_the_place_of_groups_are_noticed_at_the_users_line():
    with pytest.raises(TypeError, match="sample_weight="):
        new_head().fit(X, Y, torch.rand(640))
    with pytest.warns(UserWarning, match="sample_weight=") as caught:
        new_head().fit(X, Y, torch.randint(1, 4, (640,)))
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert score(new_head().fit(X, Y, torch.arange(640) // 5), TEST_X, TEST_Y) > 0.7


@pytest.mark.parametrize("soft", [False, True])
def test_importance_weights_with_a_heavy_tail_cost_little_and_leave_the_priors_exact(soft):
    weights = (2.5 * torch.randn(640)).exp()
    targets = 0.96 * F.one_hot(Y) + 0.01 if soft else F.one_hot(Y).float()
    head = new_head(priors="uniform").fit(X, targets, sample_weight=weights)
    with patch("torchspikeqda._fit.preprocess.tempered", torch.clone):
        untempered = new_head(priors="uniform").fit(X, targets, sample_weight=weights)
    assert score(head) > score(untempered) + 0.03
    priors = [entry.prior for entry in new_head().fit(X, targets, sample_weight=weights).report().classes]
    assert priors == pytest.approx((weights @ targets / weights.sum()).tolist(), abs=1e-4)
