"""What a GPU needs, checked without one."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.operators import Watch
from benchmarks.precision import RoundedProducts
from torchspikeqda import SpikedQDAHead
from torchspikeqda._common.ranks import collective_device

from .. import processes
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


@pytest.mark.parametrize("compiled", [False, True])
@torch.no_grad()
def test_forward_keeps_its_precision_where_tf32_is_on(compiled):
    x, y = draw((100,) * 4, 128)
    head = model = SpikedQDAHead(128, 4).fit(x, y)
    exact, graphs = head(x), []
    with RoundedProducts(always=True):
        assert (head(x) - exact).abs().max() > 2e-3
    torch.set_float32_matmul_precision("high")
    try:
        if compiled:
            torch.compiler.reset()
            model = torch.compile(
                head, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or rounding(graph)
            )
        torch.testing.assert_close((model if compiled else rounding(model))(x), exact, atol=2e-4, rtol=0)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_serving_touches_no_switch(monkeypatch):
    x, y = draw()
    head = SpikedQDAHead(24, 2).fit(x, y)
    seen = set()
    linear = F.linear
    monkeypatch.setattr(
        F, "linear", lambda *given: seen.add(torch.get_float32_matmul_precision()) or linear(*given)
    )
    torch.set_float32_matmul_precision("high")
    try:
        head(x)
        head.novelty(x)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"high"}


def rounding(function):
    def run(*inputs):
        with RoundedProducts():
            return function(*inputs)

    return run


@torch.no_grad()
def test_a_compiled_graph_has_no_assertion_and_no_bookkeeping():
    torch.compiler.reset()
    (x, y), graphs = draw(), []
    head = SpikedQDAHead(24, 2).fit(x, y)
    compiled = torch.compile(
        head, fullgraph=True, backend=lambda graph, _: graphs.append(graph.code) or graph
    )
    compiled(x)
    assert not any(word in graphs[0] for word in ("assert", "torchspikeqda", "clone"))
    head.stamp[0] = 0.5  # As an average of two fits would leave it.
    assert compiled(x).isnan().all()
    head.reset_parameters()
    with pytest.raises(RuntimeError, match="not fitted"):
        compiled(x)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_model_can_be_fitted(backend):
    torch.compiler.reset()
    (x, y), model = draw(), torch.nn.Sequential(torch.nn.Tanh(), SpikedQDAHead(24, 2))
    model[1].fit_loader([(x, y)], torch.compile(model, fullgraph=True, backend=backend), progress=False)
    assert_same_head(model[1], SpikedQDAHead(24, 2).fit(x.tanh(), y), x, 1e-3)


@pytest.mark.parametrize(("backends", "expected"), [("cuda:nccl", "cuda:3"), ("cpu:gloo,cuda:nccl", "cpu")])
def test_collectives_use_the_heads_device_and_not_the_current_one(monkeypatch, backends, expected):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: backends)
    assert collective_device(torch.device("cpu"), torch.device("cuda:3")) == torch.device(expected)


def test_a_float32_fit_stays_float32_under_a_float64_default():
    (x, y), weights = draw(), torch.rand(200)
    x *= torch.logspace(-2, 2, 24)
    torch.set_default_dtype(torch.float64)
    try:
        with Watch() as watch:
            SpikedQDAHead(24, 2, dtype=torch.float32).fit(
                x[:60], y[:60], sample_weight=weights[:60], unlabeled=x[60:]
            )
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.float64 not in watch.dtypes


def check_the_switches():
    def switches():
        owners = (
            torch.backends,
            torch.backends.cuda.matmul,
            torch.backends.mkldnn.matmul,
            torch.backends.cudnn,
        )
        return [owner.fp32_precision for owner in owners]

    for backend in (torch.backends, torch.backends.cuda.matmul):
        backend.fp32_precision = "tf32"
        before = switches()
        SpikedQDAHead(24, 2).fit(*draw((20, 20)))
        assert switches() == before, (before, switches())
        backend.fp32_precision = "none"
        assert "tf32" not in switches()[:3], switches()


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_a_fit_leaves_each_backends_switch_as_it_was():
    processes.call(check_the_switches)  # These switches cannot be set back for the other tests.


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
@pytest.mark.parametrize("program", ["tests.on_simulated_device", "tests.pictures_on_simulated_device"])
def test_nothing_strays_from_a_simulated_device(program):
    processes.run_module(program)


def test_the_backward_pass_makes_one_gradient_of_the_whole_batch(monkeypatch):
    class Sizes(TorchDispatchMode):
        total = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            self.total += result.numel() if torch.is_tensor(result) else 0
            return result

    head = SpikedQDAHead(24, 2).fit(*draw())
    x = torch.randn(20_000, 24, requires_grad=True)
    (expected,) = torch.autograd.grad(head(x).square().sum(), x)
    monkeypatch.setattr("torchspikeqda._inference._SCRATCH_ELEMENTS", 2**14)
    totals = []
    for count in (5000, 20_000):
        loss = head(x[:count]).square().sum()
        with Sizes() as sizes:
            (gradient,) = torch.autograd.grad(loss, x)
        totals.append(sizes.total)
    assert totals[1] < 4.1 * totals[0]
    torch.testing.assert_close(gradient, expected, atol=1e-3, rtol=1e-3)
