"""Classes of any size, down to one sample, one group, one pixel or one positive."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from benchmarks.uneven import linear_discriminant
from torchspikeqda import SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead
from torchspikeqda._fit import fit as fitting
from torchspikeqda._fit import rules
from torchspikeqda._fit.classifiers import squares
from torchspikeqda.sklearn import SpikedQDA

from ..planted import accuracy, draw
from ..toys import warnings_of

pytestmark = pytest.mark.filterwarnings("ignore:On its held-out samples")
WAYS = ["plain", "weights", "groups", "unlabeled", "loader", "past the budget"]
WIDTH = 64


def fitted_in(way, head, x, y, unlabeled):
    if way == "loader":
        return head.fit_loader(list(zip(x.split(17), y.split(17), strict=True)), progress=False)
    if way == "past the budget":
        return head.fit_statistics(head.new_statistics(memory_budget=x.nbytes // 2).update(x, y))
    return head.fit(
        x,
        y,
        groups=torch.randint(2 + len(y) // 6, y.shape) if way == "groups" else None,
        sample_weight=0.2 + torch.rand(len(y)) if way == "weights" else None,
        unlabeled=unlabeled if way == "unlabeled" else None,
    )


@pytest.fixture
def without_the_net(monkeypatch):
    """The fit must be right by itself, and not because its check replaced the stack."""
    monkeypatch.setattr(fitting, "no_worse_than_linear", lambda solution, *_: solution)


@pytest.mark.parametrize("seed", range(60))
def test_any_shape_keeps_up_with_a_linear_discriminant(seed, without_the_net):
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    classes = random.choice([2, 3, 6, 15])
    features = int(random.choice([16, 48, 200]))
    sizes = np.ceil(random.choice([12, 60, 150]) * random.random(classes) ** random.choice([0.3, 3]))
    sizes[: random.integers(classes // 2 + 1)] = random.choice([1, 1, 2, 3])
    sizes[-1] = max(sizes[-1], 30)
    sizes = sizes.astype(int)
    options = {"features": features, "separation": random.choice([3.0, 5.0, 12.0])}
    x, y = draw(sizes.tolist(), seed=seed, **options)
    test_x, test_y = draw((sizes * (1500 // sizes.sum() + 1)).tolist(), seed=seed + 1000, **options)
    blocks = [features // 4, features - features // 4] if random.random() < 0.5 else None

    head = SpikedQDAHead(features, int(classes), blocks=blocks)
    fitted_in(WAYS[seed % len(WAYS)], head, x, y, unlabeled=test_x[-300:])
    assert accuracy(head(test_x), test_y) > accuracy(linear_discriminant(x, y)(test_x), test_y) - 0.08
    is_alone = torch.tensor(sizes == 1)[y]
    near = x[is_alone] + 0.05 * torch.randn_like(x[is_alone])
    assert torch.equal(head.predict(near), y[is_alone])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("distance", [1, 10, 1e4])
def test_a_stray_sample_costs_nothing_and_keeps_its_label(way, distance, without_the_net):
    x, y = draw((50, 60, 55, 45), WIDTH, separation=3)
    test_x, test_y = draw((1000, 1200, 1100, 900), WIDTH, separation=3, seed=1)
    stray = distance * torch.randn(1, WIDTH)
    torch.manual_seed(1)
    before = fitted_in(way, SpikedQDAHead(WIDTH, 4), x, y, test_x[:400])
    head = SpikedQDAHead(WIDTH, 5, class_names=[*"abcd", "stray"])
    torch.manual_seed(1)
    fitted_in(way, head, torch.cat([x, stray]), F.pad(y, (0, 1), value=4), test_x[:400])
    assert accuracy(head(test_x), test_y) > accuracy(before(test_x), test_y) - 0.015
    assert head.predict(stray + 0.1 * torch.randn(20, WIDTH)).tolist() == [4] * 20
    # A quantile of a hundred held-out samples has a standard error of 2 points.
    assert (head.novelty(test_x) > 0.95).float().mean() < 0.05 + 4 * 0.02
    assert head.report().unevaluated_classes == (4,)
    assert "evaluated, but still predicted: 'stray'" in repr(head.report())


@pytest.mark.parametrize("seed", range(3))
def test_logistic_steps_that_vanish_in_the_folds_do_not_swamp_the_final_fit(
    seed, monkeypatch, without_the_net
):
    """On separable real embeddings they were 1e-12 in the folds and 1e-9 in the final fit."""
    steps_family = squares.steps_family

    def vanishing(data, *arguments):
        family = steps_family(data, *arguments)
        size = 1e-6 if len(data.active) == len(data.x) else 1e-9
        shared = family.shared._replace(readout=size * family.shared.readout)
        return family._replace(bias=size * family.bias, linear=size * family.linear, shared=shared)

    monkeypatch.setattr(squares, "steps_family", vanishing)
    head = SpikedQDAHead(24, 3, blocks=[8, 16]).fit(*draw((300, 100, 60), seed=seed))
    test_x, test_y = draw((3000, 1000, 600), seed=100)
    assert F.cross_entropy(head(test_x), test_y) < head.report().held_out_log_loss + 0.15


def test_a_class_in_one_group_is_predicted_and_named_after_saving(tmp_path):
    x, y = draw((40, 40, 40), WIDTH, separation=5)
    groups = torch.where(y == 1, -1, torch.arange(len(y)) // 4)
    SpikedQDAHead(WIDTH, 3, class_names=list("abc")).fit(x, y, groups).save(tmp_path / "head")
    head = SpikedQDAHead.load(tmp_path / "head")
    test_x, test_y = draw((300, 300, 300), WIDTH, separation=5, seed=1)
    assert accuracy(head(test_x), test_y) > 0.95
    assert head.report().unevaluated_classes == (1,)
    assert [entry.rows for entry in head.report().classes] == [40, 40, 40]
    reordered = SpikedQDAHead(WIDTH, 3, class_names=list("bca"))
    reordered.load_state_dict(head.state_dict())
    assert reordered.report().unevaluated_classes == (0,)


def test_one_large_class_beside_one_sample_has_a_novelty_score():
    x, y = draw((300, 1), WIDTH, separation=1)
    head = SpikedQDAHead(WIDTH, 2).fit(x, y)
    test_x, test_y = draw((2000, 0), WIDTH, separation=1, seed=1)
    assert accuracy(head(test_x), test_y) > 0.99
    assert (head.novelty(test_x) > 0.95).float().mean().item() == pytest.approx(0.05, abs=0.04)
    assert head.predict(x[y == 1]).tolist() == [1]


def test_a_single_sample_wins_where_the_other_classes_cannot_be_told_apart():
    """The temperature is then so low that the priors would decide everything."""
    x = torch.randn(201, WIDTH)
    y = F.pad(torch.arange(200) % 2, (0, 1), value=2)
    head = SpikedQDAHead(WIDTH, 3).fit(x, y)
    assert head.predict(x[-1] + 0.1 * torch.randn(20, WIDTH)).tolist() == [2] * 20
    assert (head.predict(torch.randn(2000, WIDTH)) == 2).float().mean() < 0.02


def test_one_pixel():
    masks = torch.randint(2, (8, 6, 6))
    masks[3, 2, 2] = 2
    maps = torch.randn(8, 32, 6, 6) + 3 * F.one_hot(masks, 32).movedim(3, 1)
    head = SpikedQDAHead2d(32, 3).fit(maps, masks)
    found = head.predict(maps + 0.1 * torch.randn_like(maps))
    assert (found == masks).float().mean() > 0.95
    assert found[3, 2, 2] == 2
    assert head.report().unevaluated_classes == (2,)


@pytest.mark.parametrize("shift", [0, 3])
def test_one_positive_of_a_tag(shift):
    """With the shift it lies far enough out to be an outlier."""
    x = torch.randn(640, 32)
    x[0] += shift
    tags = torch.cat([x[:, :3] > 0, (torch.arange(640) == 0)[:, None]], 1)
    head = SpikedQDAMultilabelHead(32, 4).fit(x, tags)
    test_x = torch.randn(2000, 32)
    found = head(test_x) > 0
    assert (found[:, :3] == (test_x[:, :3] > 0)).float().mean() > 0.93
    assert found[:, 3].float().mean() < 0.01
    assert (head(x[0] + 0.03 * torch.randn(20, 32))[:, 3] > 0).all()
    assert head.report().unevaluated_classes == (3,)


def test_one_sample_that_partial_fit_brings():
    x, y = draw((60, 70, 50), WIDTH, separation=3)
    test_x, test_y = draw((600, 700, 500), WIDTH, separation=3, seed=1)
    estimator = SpikedQDA().partial_fit(x.numpy(), y.numpy(), classes=[0, 1, 2])
    before = estimator.score(test_x.numpy(), test_y.numpy())
    stray = torch.randn(1, WIDTH).numpy()
    estimator.partial_fit(stray, [3], classes=[0, 1, 2, 3])
    assert estimator.score(test_x.numpy(), test_y.numpy()) > before - 0.015
    assert estimator.predict(stray).tolist() == [3]


def only(name, multiplier):
    """A faulty replacement for the stacking of a `Solution`."""
    of = rules.Solution.of

    def faulty(model, multipliers, shares, held_out):
        return of(
            model, multipliers + multiplier * (np.array(model.names) == name).astype("f4"), shares, held_out
        )

    return staticmethod(faulty)


def test_a_final_fit_that_differs_from_its_folds_is_replaced_by_the_linear_classifier(monkeypatch):
    monkeypatch.setattr(rules.Solution, "of", only("class size", 1e4))
    head = SpikedQDAHead(24, 3).fit(*draw((100, 50, 10), separation=4))
    assert head.report().member_weights["linear, shrinkage 1"] == 1
    test_x, test_y = draw((1000, 500, 100), separation=4, seed=1)
    assert accuracy(head(test_x), test_y) == pytest.approx(head.report().held_out_accuracy, abs=0.06)
    assert accuracy(head(test_x), test_y) > 0.85


def test_a_stack_that_its_held_out_samples_rank_below_the_linear_classifier_is_replaced(monkeypatch):
    def by_class_size(held_out, **_):
        shares = F.one_hot(torch.tensor(len(held_out.scores) - 1)).float()
        return 1e4 * shares, shares

    monkeypatch.setattr(rules, "stack", by_class_size)
    head = SpikedQDAHead(24, 3).fit(*draw((100, 50, 10), separation=4))
    assert head.report().member_weights["linear, shrinkage 1"] == 1
    test_x, test_y = draw((1000, 500, 100), separation=4, seed=1)
    assert accuracy(head(test_x), test_y) > 0.85


@pytest.mark.parametrize("sizes", [(100, 100), (170, 30), (20, 20, 20)])
def test_a_fit_that_is_no_better_than_the_largest_class_says_so(sizes):
    def count(separation):
        head = SpikedQDAHead(24, len(sizes))
        draws = [draw(sizes, separation=separation, strengths=(0.0, 0.0), seed=seed) for seed in range(10)]
        said = warnings_of(lambda: [head.fit(*data) for data in draws])
        return sum("largest class" in text for text in said)

    assert count(separation=0) >= 9
    assert count(separation=3) == 0
