"""What a GPU needs, checked without one."""

import subprocess
import sys

import pytest
import torch

from benchmarks.operators import Watch
from torchspikeqda import SpikedQDAHead

from ..planted import assert_same_head, draw


@pytest.mark.parametrize("normalize", [False, True])
def test_forward_reads_the_rows_in_one_product_and_never_synchronizes(normalize):
    x, y = draw()
    head = SpikedQDAHead(24, 2, normalize=normalize).fit(x, y)
    with Watch() as watch:
        head(x)
    assert watch.waits == 0
    assert sum(count for name, count in watch.calls.items() if name.endswith("mm")) == 3  # Two are thin.


def test_update_synchronizes_once_even_when_it_evicts():
    x, y = draw()
    y[::9] = -100
    statistics = SpikedQDAHead(24, 2, normalize=True).new_statistics(memory_budget=5000)
    with Watch() as watch:
        statistics.update(x, y).update(x + 1, y)
    assert watch.waits == 2
    assert "scatter" in statistics.state_dict()


@pytest.mark.parametrize("rule", ["blend", "plugin"])
def test_operator_calls_do_not_grow_with_the_classes(rule):
    totals = []
    for classes in (10, 200):
        x, y = draw(tuple(20 + label % 10 for label in range(classes)))
        with Watch() as watch:
            SpikedQDAHead(24, classes, rule=rule).fit(x, y)
        totals.append(watch.calls.total())
    assert totals[1] < 1.25 * totals[0]


@pytest.mark.parametrize("features", [64, 512])
def test_a_fit_makes_few_calls_and_few_waits(features):
    head, data = SpikedQDAHead(features, 10), draw((400,) * 10, features)
    with Watch() as watch:
        head.fit(*data)
    assert "linear, squares" in head.report().member_weights
    assert watch.calls.total() <= 3000
    assert watch.waits <= 60


def test_a_float32_fit_never_touches_float64(rule):
    x, y = draw()
    with Watch() as watch:
        head = SpikedQDAHead(24, 2, rule=rule, priors=[1, 2], noise_variance=1.0)
        head.fit_statistics(head.new_statistics(memory_budget=10_000).update(x, y))(x)
    assert torch.float32 in watch.dtypes
    assert torch.float64 not in watch.dtypes


def test_forward_makes_nothing_larger_than_its_scratch_limit():
    head, x = SpikedQDAHead(24, 1000).fit(*draw((20,) * 1000)), torch.randn(12_000, 24)
    with Watch() as watch:
        head(x)
    assert watch.largest <= 2**24 < len(x) * len(head.projection)


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_a_fit_turns_reduced_precision_products_off_and_back_on(draw, monkeypatch, precision):
    x, y = draw(features=128)
    expected, eigh, seen = SpikedQDAHead(128, 2).fit(x, y), torch.linalg.eigh, set()
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda a: seen.add(torch.get_float32_matmul_precision()) or eigh(a)
    )
    torch.set_float32_matmul_precision(precision)
    try:
        head = SpikedQDAHead(128, 2).fit(x, y)
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"}
    assert_same_head(head, expected, x)


SWITCHES = """
import torch
from tests.toys import fitted

def switches():
    backends = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul, torch.backends.cudnn
    return [backend.fp32_precision for backend in backends]

for backend in (torch.backends, torch.backends.cuda.matmul):
    backend.fp32_precision = "tf32"
    before = switches()
    fitted(40)
    assert switches() == before, (before, switches())
    backend.fp32_precision = "none"
    assert "tf32" not in switches()[:3], switches()
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_a_fit_leaves_each_backends_switch_as_it_was():
    result = subprocess.run([sys.executable, "-c", SWITCHES], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
def test_nothing_strays_from_a_simulated_device():
    result = subprocess.run(
        [sys.executable, "-m", "tests.on_simulated_device"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
