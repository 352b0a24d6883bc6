import gc
import importlib
import os
import re
from functools import partial

import pytest
import torch
from hypothesis import HealthCheck, settings

from .exporter_caches import listing_operators_once
from .planted import draw as draw_on

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=150,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


# Tests that start a Trainer, a compiler, an exporter or a process, and those that make very many fits.
SLOW = re.compile(
    r"/integrations/|/backbones/|/vision/|lightning|trainer|checkpoint|callbacks|compile|export|onnx|simulated|switch_as|import_loads"
    r"|thousand|scratch_limit|match_simulation|any_input|views_neither|from_pretrained|transformers_folder|resnet"
    r"|layers_are_found|every_way"
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW.search(item.nodeid):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Collect garbage less often, and pass over the millions of objects that the imports have made."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="where heads are fitted: cpu, cuda, mps, or sim for the simulated one"
    )
    parser.addoption(
        "--seed", type=int, default=0, help="of torch's random numbers at the start of each test"
    )


def pytest_configure(config):
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers and the tests' own processes, which share the cores
    # The tests' margins are those of float32, and cuDNN's convolutions use TF32 unless told otherwise.
    os.environ["NVIDIA_TF32_OVERRIDE"] = "0"
    if config.getoption("--device") == "sim":
        importlib.import_module("tests.simulated_device")


@pytest.fixture(scope="session", autouse=True)
def quicker_exports():
    with listing_operators_once():
        yield


@pytest.fixture(scope="session", autouse=True)
def compiling_without_vector_instructions():
    """On a fresh machine, torch.compile would spend half a minute probing the CPU's vector instructions."""
    with importlib.import_module("torch._inductor.config").patch({"cpp.vec_isa_ok": False}):
        yield


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def draw(device):
    return partial(draw_on, device=device)


@pytest.fixture(params=["blend", "plugin", "fisher"])
def rule(request):
    return request.param


@pytest.fixture(autouse=True)
def gradients_stay_on():
    """Fail the test that leaves gradients off, and not some later test that needs them."""
    yield
    is_enabled = torch.is_grad_enabled()
    torch.set_grad_enabled(True)
    assert is_enabled


@pytest.fixture(autouse=True)
def seeded(request):
    torch.manual_seed(request.config.getoption("--seed"))
