"""What a GPU needs, checked without one."""

import subprocess
import sys
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchspikeqda import SpikedQDAHead

from ..planted import assert_same_head, draw


class Watch(TorchDispatchMode):
    """Counts operators, notes dtypes and the largest result, and counts reads of values by the host."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.calls, self.dtypes, self.largest, self.syncs = Counter(), set(), 0, 0
        tolist = torch.Tensor.tolist
        monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: self._synced(tolist(tensor)))

    def _synced(self, value):
        self.syncs += 1
        return value

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.calls[str(op)] += 1
        if "aten.index" in str(op) and isinstance(args[1], list | tuple):
            self.syncs += any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            self.syncs += bool(
                {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(op.tags)
            )
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.dtypes.add(tensor.dtype)
            self.largest = max(self.largest, 0 if op.is_view else tensor.numel())
        return result


@pytest.mark.parametrize("normalize", [False, True])
def test_forward_reads_the_rows_in_one_product_and_never_synchronizes(monkeypatch, normalize):
    x, y = draw()
    head = SpikedQDAHead(24, 2, normalize=normalize).fit(x, y)
    with Watch(monkeypatch) as watch:
        head(x)
    assert watch.syncs == 0
    assert sum(count for name, count in watch.calls.items() if "mm." in name) == 3  # Two are thin.


def test_update_synchronizes_once_even_when_it_evicts(monkeypatch):
    x, y = draw()
    y[::9] = -100
    statistics = SpikedQDAHead(24, 2, normalize=True).new_statistics(memory_budget=5000)
    with Watch(monkeypatch) as watch:
        statistics.update(x, y).update(x + 1, y)
    assert watch.syncs == 2
    assert "scatter" in statistics.state_dict()


@pytest.mark.parametrize("rule", ["blend", "plugin"])
def test_operator_calls_do_not_grow_with_the_classes(monkeypatch, rule):
    totals = []
    for classes in (10, 200):
        x, y = draw(tuple(20 + label % 10 for label in range(classes)))
        with Watch(monkeypatch) as watch:
            SpikedQDAHead(24, classes, rule=rule).fit(x, y)
        totals.append(watch.calls.total())
    assert totals[1] < 1.25 * totals[0]


def test_a_float32_fit_never_touches_float64(monkeypatch, rule):
    x, y = draw()
    with Watch(monkeypatch) as watch:
        head = SpikedQDAHead(24, 2, rule=rule, priors=[1, 2], noise_variance=1.0)
        head.fit_statistics(head.new_statistics(memory_budget=10_000).update(x, y))(x)
    assert torch.float32 in watch.dtypes
    assert torch.float64 not in watch.dtypes


def test_forward_makes_nothing_larger_than_its_scratch_limit(monkeypatch):
    head, x = SpikedQDAHead(24, 1000).fit(*draw((20,) * 1000)), torch.randn(12_000, 24)
    with Watch(monkeypatch) as watch:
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


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
def test_nothing_strays_from_a_simulated_device():
    result = subprocess.run(
        [sys.executable, "-m", "tests.on_simulated_device"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
