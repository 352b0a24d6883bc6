"""Self-training on unlabeled samples."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.operators import Watch
from torchspikeqda import SpikedQDAHead, SpikedQDAMultilabelHead
from torchspikeqda._fit.leave_one_out import linear_fit
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier
from torchspikeqda.sklearn import SpikedQDA

from .. import expect
from ..modules import trainer
from ..planted import accuracy, assert_same_head, assert_unchanged, draw, snapshot
from ..toys import loader, score


def clusters(each, seed, classes=5):
    return draw((each,) * classes, 64, seed=seed, separation=3.5, strengths=(0.0, 0.0))


(X, Y), (UNLABELED, POOL_Y), TEST = clusters(5, 0), clusters(150, 1), clusters(400, 2)


def new(**options):
    return SpikedQDAHead(64, 5, **options)


@pytest.fixture(scope="module")
def self_trained():
    return new().fit(X, Y, unlabeled=UNLABELED)


@pytest.mark.parametrize("shots", [1, 2, 5])
def test_unlabeled_samples_help_and_the_probabilities_stay_calibrated(shots):
    data = clusters(shots, 0)
    head, plain = new().fit(*data, unlabeled=UNLABELED), new().fit(*data)
    assert score(head, *TEST) > score(plain, *TEST) + 0.05
    assert F.cross_entropy(head(TEST[0]), TEST[1]) < F.cross_entropy(plain(TEST[0]), TEST[1])


def test_the_head_is_an_ordinary_one_and_reports_the_unlabeled_set(self_trained):
    assert {name: value.shape for name, value in self_trained.state_dict().items()} == {
        name: value.shape for name, value in new().state_dict().items()
    }
    assert self_trained.report().unlabeled_samples == 750
    assert "750 unlabeled samples used" in repr(self_trained.report())
    assert sum(self_trained.report().member_weights.values()) == pytest.approx(1)


@expect.at_chance
def test_the_estimate_is_honest_where_the_labels_mean_nothing():
    estimates = [
        new().fit(clusters(8, seed)[0], torch.arange(40) % 5, unlabeled=UNLABELED).report().held_out_accuracy
        for seed in range(3, 7)
    ]
    assert sum(estimates) / 4 < 0.33


POOLS = {
    "noise": torch.randn(750, 64, generator=torch.Generator().manual_seed(0)),
    "other data": 3 * UNLABELED.roll(7, 1) + 5,
    "long tail": UNLABELED[torch.arange(750) % 2**POOL_Y == 0],
    "unknown classes": clusters(100, 3, classes=9)[0],
    "outliers": torch.cat([UNLABELED, 1e6 * UNLABELED[:9]]),
    "one point": UNLABELED[:1].repeat(500, 1),
    "a handful": UNLABELED[:20],
}


@pytest.mark.parametrize("unlabeled", POOLS)
def test_a_poor_unlabeled_set_costs_little(unlabeled):
    assert score(new().fit(X, Y, unlabeled=POOLS[unlabeled]), *TEST) > score(new().fit(X, Y), *TEST) - 0.02


@pytest.mark.parametrize(
    "unlabeled", [UNLABELED[:0], [], X.repeat(9, 1)], ids=["empty", "empty list", "copies"]
)
def test_an_empty_unlabeled_set_gives_the_supervised_head_exactly(unlabeled):
    assert_unchanged(new().fit(X, Y, unlabeled=unlabeled), snapshot(new().fit(X, Y)))


def test_order_and_the_random_state_do_not_matter(self_trained):
    before = torch.get_rng_state()
    assert_same_head(new().fit(X.flip(0), Y.flip(0), unlabeled=UNLABELED.flip(0)), self_trained, TEST[0], 0)
    assert torch.equal(torch.get_rng_state(), before)


@expect.at_chance
def test_every_way_of_fitting_gives_the_same_head(self_trained):
    saved = new().new_statistics().update_unlabeled(UNLABELED[:300]).state_dict()
    merged = (
        new()
        .new_statistics()
        .load_state_dict(saved)
        .merge(new().new_statistics().update(X, Y).update_unlabeled(UNLABELED[300:]))
    )
    heads = [new().fit_statistics(merged)]
    for batches in (
        UNLABELED.split(64),
        loader(UNLABELED),
        loader(UNLABELED, POOL_Y + 99),
        [{"x": UNLABELED, "label": ["unread"]}],
    ):
        heads.append(new().fit_loader(loader(X, Y), nn.Identity(), unlabeled_loader=batches, progress=False))
    named = {
        "unlabeled_loader": [{"a": UNLABELED, "c": 0}],
        "unpack_batch": lambda batch: (batch["a"], batch["b"]),
    }
    heads.append(new().fit_loader([{"a": X, "b": Y}], **named, progress=False))
    for own_pass in (None, loader(X, Y)):
        model = SpikedQDAClassifier(nn.Identity(), new())
        trainer(callbacks=RefitHead(dataloader=own_pass, unlabeled_dataloader=lambda: loader(UNLABELED))).fit(
            model, loader(X, Y)
        )
        heads.append(model.head)
    both = torch.cat([X, UNLABELED]).numpy(), F.pad(Y, (0, 750), value=-1).numpy()
    for head in [*heads, SpikedQDA(unlabeled_label=-1).fit(*both).head_]:
        assert_same_head(head, self_trained, TEST[0])
    assert -1 in SpikedQDA().fit(*both).classes_


def test_the_unlabeled_set_lives_within_the_budget_in_any_order():
    budget = UNLABELED.nbytes // 2
    first = new().new_statistics(memory_budget=budget).update(X, Y).update_unlabeled(UNLABELED)
    last = new().new_statistics(memory_budget=budget).update_unlabeled(UNLABELED.flip(0)).update(X, Y)
    for state in (first.state_dict(), last.state_dict()):
        assert budget // 2 < state["rows"].nbytes + state["unlabeled"].nbytes <= budget
    assert_same_head(new().fit_statistics(first), new().fit_statistics(last), TEST[0], 0)


def test_no_tensor_grows_with_the_square_of_the_unlabeled_set():
    unlabeled = clusters(1000, 4)[0]
    with Watch() as watch:
        new().fit(*clusters(1, 0), unlabeled=unlabeled)
    assert watch.largest < len(unlabeled) ** 2 / 10


@pytest.mark.parametrize(
    ("head", "labels", "unlabeled"),
    [
        (new(), Y, UNLABELED[:, :5]),
        (new(), Y, UNLABELED.log()),
        (new(rule="plugin"), Y, UNLABELED),
        (SpikedQDAMultilabelHead(64, 5), F.one_hot(Y), UNLABELED),
    ],
)
def test_unlabeled_samples_that_cannot_be_used_are_refused_by_name(head, labels, unlabeled):
    with pytest.raises(ValueError, match="unlabeled"):
        head.fit(X, labels, unlabeled=unlabeled)
    assert not head.is_fitted


def test_leave_one_out_scores_are_those_of_a_refit_without_the_sample():
    z, targets = X[:, :6].double(), F.one_hot(Y).double()
    scores, *_ = linear_fit(z, targets, z.new_tensor(1e-9), cosine=0)
    expected = []
    for others in ~torch.eye(25).bool():
        means = targets[others].T @ z[others] / targets[others].sum(0)[:, None]
        residuals, gaps = z[others] - means[Y[others]], z[~others] - means
        expected.append(-(gaps @ (residuals.T @ residuals).inverse() * gaps).sum(1))
    expected = torch.stack(expected)
    torch.testing.assert_close(
        scores, (expected - expected.mean(1, keepdim=True)) / expected.std(1).mean(), atol=1e-5, rtol=0
    )


def test_the_unlabeled_set_is_sized_against_groups_and_not_their_views():
    views = X.repeat(40, 1) + 0.1 * X.std(0) * torch.randn(40 * len(X), X.shape[1])
    groups = torch.arange(len(X)).repeat(40)
    alone, self_trained = (
        new().fit(views, Y.repeat(40), groups, unlabeled=unlabeled) for unlabeled in (None, UNLABELED[:400])
    )
    assert self_trained.report().unlabeled_samples == 400
    assert accuracy(self_trained(TEST[0]), TEST[1]) > accuracy(alone(TEST[0]), TEST[1])
