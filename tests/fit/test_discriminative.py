"""Discriminative spikes and the members on their squares, against planted directions and dense formulas."""

import pytest
import torch
import torch.nn.functional as F

from torchspikeqda import SpikedQDAHead
from torchspikeqda._fit.classifiers.discriminative import find_directions, plan_for
from torchspikeqda._fit.classifiers.logistic import logistic_steps
from torchspikeqda._fit.classifiers.regression import linear_design, regress_labels
from torchspikeqda._fit.classifiers.within_class import discriminant, within_class_covariance
from torchspikeqda._fit.moments import Targets
from torchspikeqda._fit.quadratic import capacity_for

from .. import expect
from ..planted import accuracy, assert_same_head, draw, standardized


def hidden(rows, classes=3):
    """Feature k varies more in class k, below twenty larger spikes that all the classes share."""
    x, y = torch.randn(rows, 40), torch.arange(rows) % classes
    x[:, 20:] *= 3.5
    x[range(rows), y] *= 3
    return x, y


def design_of(x, y):
    data, _ = standardized(x, y)
    covariance = within_class_covariance(data)
    return data, covariance, linear_design(data, covariance, len(x))


def test_each_classs_first_direction_is_the_planted_one():
    data, _, design = design_of(*hidden(9000))
    plan = plan_for(data, capacity_for(40, 3, "blend", None))
    directions, *_ = find_directions(data, design, lambda one: one.errors(), plan)
    first = F.normalize(directions.mixing @ directions.basis)[: 3 * plan.directions_per_class].view(3, -1, 40)
    assert first.diagonal(dim1=0, dim2=2).abs().amax(0).min() > 0.9


@expect.at_chance
@pytest.mark.parametrize("budget", [2**30, 1500 * 40 * 4])
def test_the_head_finds_what_the_largest_spikes_hide(budget):
    (x, y), (test_x, test_y), head = hidden(6000), hidden(6000), SpikedQDAHead(40, 3)
    head.fit_statistics(head.new_statistics(memory_budget=budget).update(x, y))
    plugin = SpikedQDAHead(40, 3, rule="plugin").fit(x, y)
    assert accuracy(plugin(test_x), test_y) < 0.42
    assert accuracy(head(test_x), test_y) > 0.5


def test_the_fit_draws_no_random_number_and_ignores_the_rows_order():
    (x, y), order = hidden(900), torch.randperm(900)
    before = torch.get_rng_state()
    assert_same_head(SpikedQDAHead(40, 3).fit(x, y), SpikedQDAHead(40, 3).fit(x[order], y[order]), x, 0)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_widened_design_gives_the_dense_ridge_regression():
    data, covariance, design = design_of(*draw((50, 30, 70), 6))
    squares = data.x[:, :4].square()
    design = design.widened(squares[:, :2].clone()).widened(squares[:, 2:].clone())
    found = discriminant(design.summary.means, design.summary.covariance.factor)

    features, targets = torch.cat([data.x, squares], 1), F.one_hot(data.labels).double()
    centered, ridges = features - features.mean(0), torch.tensor([1.0] * 6 + [0.5] * 4)
    gram = centered.T @ centered + (ridges * covariance.ridge * covariance.freedom).diag()
    expected = targets.mean(0) + centered @ torch.linalg.solve(gram, centered.T @ targets)
    bias, weights = regress_labels(found, design.summary.totals / covariance.freedom)
    torch.testing.assert_close(features @ weights.T + bias, expected)
    torch.testing.assert_close(design.errors(), targets - expected)


def test_adding_a_folds_rows_gives_the_whole_sets_covariance():
    data, covariance, design = design_of(*draw((40, 40), 6))
    squares, mask = data.x[:, :3].square(), torch.arange(80) % 5 == 0
    part = data.without(mask, [8, 8])
    smaller = linear_design(part, within_class_covariance(part), 80).widened(squares[~mask])
    added = smaller.summary.with_samples(
        torch.cat([data.x, squares], 1)[mask], data.targets.part(mask.nonzero()[:, 0]), covariance
    )
    torch.testing.assert_close(added[1:4], design.widened(squares).summary[1:4])


def test_the_steps_descend_to_the_logistic_fit():
    x, y = draw((200, 200, 200), 6)
    x = (x - x.mean(0)).double()
    layer = torch.nn.Linear(6, 3).double()
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=200)

    def loss():
        optimizer.zero_grad()
        value = F.cross_entropy(layer(x), y)
        value.backward()
        return value

    optimizer.step(loss)
    losses = []
    for steps in (0, 1, 3, 30):
        bias, weights = logistic_steps(
            [x[:, :2], x[:, 2:]], x.T.cov(), Targets(y, 3), x.new_zeros(600, 3), steps, 2.0
        )
        losses.append(F.cross_entropy(x @ weights.T + bias, y).item())
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] == pytest.approx(loss().item(), abs=1e-4)
