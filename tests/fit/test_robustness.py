"""Degenerate data, invariances and random input."""

import warnings
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from torchspikeqda import SpikedQDAHead

from .. import expect
from ..planted import accuracy, assert_same_head


@pytest.mark.parametrize(("factor", "offset"), [(1e-4, 0), (1e4, 0), (1, 1000)])
def test_units_do_not_matter(draw, rule, factor, offset):
    (x, y), (queries, _) = draw(), draw((1000, 1000), seed=1)
    moved = SpikedQDAHead(24, 2, rule=rule).fit(x * factor + offset, y)(queries * factor + offset)
    assert accuracy(moved, SpikedQDAHead(24, 2, rule=rule).fit(x, y).predict(queries)) >= 0.995


@pytest.mark.parametrize("features", [24, 400])
def test_rotating_the_features_does_not_matter(draw, device, rule, features):
    (x, y), (queries, _) = draw((70, 33), features), draw(features=features, seed=1)
    rotation = torch.linalg.qr(torch.randn(features, features)).Q.to(device)
    plain, rotated = (SpikedQDAHead(features, 2, rule=rule).fit(rows, y) for rows in (x, x @ rotation))
    torch.testing.assert_close(
        rotated.predict_proba(queries @ rotation), plain.predict_proba(queries), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("rule", "counts"),
    [("fisher", (43, 43)), ("blend", (43, 43)), ("blend", (2, 31, 7, 7)), ("plugin", (2, 31, 7, 7))],
)
def test_renaming_the_classes_does_not_matter(draw, rule, counts):
    x, y = draw(counts)
    plain, renamed = (
        SpikedQDAHead(24, len(counts), rule=rule).fit(x, labels) for labels in (y, (y + 1) % len(counts))
    )
    torch.testing.assert_close(renamed.predict_proba(x), plain.predict_proba(x).roll(1, 1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", ["autocast", "inference", "no grad"])
def test_a_fit_ignores_the_callers_mode(draw, device, rule, mode):
    x, y = draw()
    modes = {"autocast": torch.autocast(device.type, torch.bfloat16), "inference": torch.inference_mode()}
    with modes.get(mode, torch.no_grad()):
        head = SpikedQDAHead(24, 2, rule=rule).fit(x.clone(), y)
    assert_same_head(head, SpikedQDAHead(24, 2, rule=rule).fit(x, y), x, 0)
    assert torch.autograd.grad(head(x.requires_grad_())[:, 0].sum(), x)[0].abs().sum() > 0


@pytest.mark.parametrize("features", [1, 24])
def test_one_row_a_class_is_the_nearest_mean_or_the_largest_cosine(draw, rule, features):
    classes = 2 if rule == "fisher" else 6
    (x, y), (queries, _) = draw((1,) * classes, features), draw(features=features, seed=1)
    head = SpikedQDAHead(features, classes, rule=rule).fit(x, y)
    scores = -(queries[:, None] - x).norm(dim=2)
    if rule == "blend" and features > classes:
        scores = F.cosine_similarity(queries[:, None] - x.mean(0), x - x.mean(0), dim=2)
    assert torch.equal(head.predict(queries), y[scores.argmax(1)])
    assert head.report().held_out_accuracy is None


@pytest.mark.parametrize("rule", ["blend", "plugin"])
def test_an_absent_class_warns_once_and_changes_nothing_else(draw, rule):
    x, y = draw((60, 50, 40))
    with pytest.warns(UserWarning, match="no samples and will never be predicted: 0") as caught:
        head = SpikedQDAHead(24, 4, rule=rule).fit(x, y + 1)
    assert len(caught) == 1
    queries = torch.cat([x, 1e6 * x])
    assert head(queries).isfinite().all()
    assert (head.predict_proba(queries)[:, 0] == 0).all()
    torch.testing.assert_close(
        head.predict_proba(x)[:, 1:], SpikedQDAHead(24, 3, rule=rule).fit(x, y).predict_proba(x)
    )


DEGENERATE = {
    "constant columns": lambda x, y: F.pad(x, (0, 10), value=5.0),
    "repeated columns": lambda x, y: x.repeat(1, 3),
    "few dimensions in many": lambda x, y: x[:, :6].repeat(1, 10),
    "a class of identical rows": lambda x, y: torch.where(y[:, None] == 0, 1.0, x),
    "half": lambda x, y: (1000 * x).half(),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_features_still_classify(draw, rule, case):
    (x, y), (queries, truth) = draw(separation=6), draw(seed=1, separation=6)
    x, queries = DEGENERATE[case](x, y), DEGENERATE[case](queries, truth)
    logits = SpikedQDAHead(x.shape[1], 2, rule=rule).fit(x, y)(queries)
    assert logits.isfinite().all()
    assert accuracy(logits, truth) > 0.85


@pytest.mark.parametrize(
    ("counts", "features"), [((5, 5), 16_384), ((60, 60), 1), ((60, 60), 2), ((2000, 3), 24)]
)
def test_extreme_shapes_still_classify(draw, rule, counts, features):
    (x, y), (queries, truth) = draw(counts, features), draw((50, 50), features, seed=1)
    shift = 20 if features < 100 else 0.5
    head = SpikedQDAHead(features, 2, rule=rule, priors="uniform").fit(x + shift * y[:, None], y)
    assert accuracy(head(queries + shift * truth[:, None]), truth) > 0.9


def test_twenty_five_thousand_classes(device):
    means, y = torch.randn(25_000, 16).to(device), torch.arange(50_000).to(device) // 2
    head = SpikedQDAHead(16, 25_000).fit(means[y] + 0.1 * torch.randn(50_000, 16).to(device), y)
    assert accuracy(head(means[:500]), y[:1000:2]) > 0.99


@pytest.mark.parametrize("jitter", [0, 1e-6])
def test_repeating_every_row_changes_nothing(draw, rule, jitter):
    x, y = draw((30, 30), 100)
    copies = torch.cat([x, x * (1 + jitter), x * (1 - jitter)])
    tripled = SpikedQDAHead(100, 2, rule=rule).fit(copies, y.repeat(3))
    assert_same_head(tripled, SpikedQDAHead(100, 2, rule=rule).fit(x, y), draw(features=100, seed=1)[0], 1e-3)


@pytest.mark.parametrize("features", [2, 6])
def test_coarse_features_keep_their_natural_repeats(device, features):
    y = torch.arange(4000) % 2
    x, y = torch.bernoulli((0.25 + 0.5 * y[:, None]).expand(-1, features)).to(device), y.to(device)
    bayes = (x.sum(1) > features / 2).long()
    assert accuracy(SpikedQDAHead(features, 2).fit(x, y)(x), y) > (bayes == y).float().mean() - 0.01


def test_an_empty_batch_is_skipped(draw):
    x, y = draw()
    head = SpikedQDAHead(24, 2).fit_loader([(x[:0], y[:0]), (x, y), (x[:0], [])])
    assert_same_head(head, SpikedQDAHead(24, 2).fit(x, y), x, 0)


SPOILERS = {
    "none": lambda x: x,
    "constant": torch.ones_like,
    "zero": torch.zeros_like,
    "coarse": torch.sign,
    "one direction": lambda x: x[:, :1].expand_as(x),
    "two rows": lambda x: x[torch.arange(len(x)) % 2],
    "outlier": lambda x: torch.cat([x[:1] * 1e6, x[1:]]),
    "uneven columns": lambda x: x * torch.logspace(-4, 4, x.shape[1]),
    "NaN": lambda x: x.log(),
}


@expect.at_chance
@given(
    counts=st.lists(st.sampled_from([0, 1, 2, 3, 5, 12, 40]), min_size=2, max_size=5),
    features=st.sampled_from([1, 2, 3, 5, 17, 120]),
    dtype=st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.int32]),
    spoiler=st.sampled_from(list(SPOILERS)),
    factor=st.sampled_from([1e-4, 1.0, 1e4]),
    offset=st.sampled_from([0.0, 1000.0]),
    rule=st.sampled_from(["blend", "plugin", "fisher"]),
    rank=st.none() | st.integers(0, 30),
    noise=st.sampled_from([None, None, 1.0]),
    normalize=st.booleans(),
    budget=st.sampled_from([1, 2**30]),
    seed=st.integers(0, 100),
)
def test_any_input_gives_finite_logits_or_a_named_error(
    counts, features, dtype, spoiler, factor, offset, rule, rank, noise, normalize, budget, seed
):
    counts = counts[:2] if rule == "fisher" else counts
    y = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    x = torch.randn(len(y), features, generator=torch.Generator().manual_seed(seed)) + y[:, None]
    x = (SPOILERS[spoiler](x) * factor + offset).to(dtype)
    head = SpikedQDAHead(
        features,
        len(counts),
        rule=rule,
        rank=rank and rank % features,
        noise_variance=noise,
        normalize=normalize,
    )
    expected = None
    if not x.isfinite().all():
        expected = "NaN or infinity"
    elif sum(count > 0 for count in counts) < 2:
        expected = "no samples|two classes"
    with warnings.catch_warnings(), pytest.raises(ValueError, match=expected) if expected else nullcontext():
        warnings.filterwarnings("ignore", ".*will never be predicted")
        try:
            head.fit_statistics(head.new_statistics(memory_budget=budget).update(x, y))
        except ValueError as error:
            if not (noise and "noise_variance is far" in str(error)):
                raise
        else:
            assert head(x).isfinite().all()
            assert all(counts[label] > 0 for label in head.predict(x).tolist())


@pytest.mark.parametrize(("classes", "least"), [(2, 0.8), (3, 0.5), (5, 0.5)])
@pytest.mark.parametrize("blocks", [None, [8, 24]])
def test_a_wrong_label_among_tight_classes_leaves_the_others_sure(classes, least, blocks):
    """The wrong label is most of the within-class covariance, and one fold does not see it.

    A probability over a half makes the true class likelier than all the others together.
    """
    y = torch.arange(12 * classes) % classes
    x = 32**0.5 * torch.eye(32)[y] @ torch.linalg.qr(torch.randn(32, 32)).Q  # equally far apart
    x += 0.02 * torch.randn(len(y), 32)
    given = y.clone()
    given[1] = 0
    head = SpikedQDAHead(32, classes, blocks=blocks).fit(x, given)
    assert head.predict_proba(x[2:]).gather(1, y[2:, None]).min() > least
