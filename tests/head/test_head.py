import random
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

from torchspikeqda import SpikedQDAHead

from .. import expect
from ..planted import accuracy, assert_same_head, assert_unchanged, bayes_logits, snapshot


def test_comes_close_to_the_bayes_rule(draw, rule):
    head = SpikedQDAHead(24, 2, rule=rule).fit(*draw((400, 400)))
    x, y = draw((3000, 3000), seed=1)
    assert accuracy(head(x), y) > accuracy(bayes_logits(x, 2), y) - 0.03


def test_probabilities_are_calibrated(draw, rule):
    head = SpikedQDAHead(24, 2, rule=rule).fit(*draw((400, 400)))
    x, y = draw((3000, 3000), seed=1)
    confidence = head.predict_proba(x).max(1).values.mean().item()
    assert confidence == pytest.approx(accuracy(head(x), y), abs=0.035)


@pytest.mark.parametrize("shape", [(), (0,), (5,), (3, 4)])
def test_keeps_leading_axes(draw, device, shape):
    head = SpikedQDAHead(24, 3).fit(*draw((30, 30, 30)))
    x = torch.randn(*shape, 24).to(device)
    assert head(x).shape == head.predict_proba(x).shape == (*shape, 3)
    assert head.predict(x).shape == shape


def test_a_batch_too_large_for_one_product_gives_the_same_logits(draw, monkeypatch):
    x, y = draw()
    head = SpikedQDAHead(24, 2).fit(x, y)
    whole = head(x)
    monkeypatch.setattr("torchspikeqda._inference._SCRATCH_ELEMENTS", 100)
    for given in (x, x.clone().requires_grad_()):
        torch.testing.assert_close(head(given), whole, atol=1e-4, rtol=0)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("offset", [0, 100])
def test_gradients_reach_the_input_and_nothing_is_trainable(draw, normalize, offset):
    x, y = draw()
    head = SpikedQDAHead(24, 2, normalize=normalize, dtype=torch.float64).fit(x + offset, y)
    assert list(head.parameters()) == []
    assert torch.autograd.gradcheck(head, (x[:3] + offset).double().requires_grad_())


def test_normalize_equals_normalizing_outside(draw):
    x, y = draw()
    inside = SpikedQDAHead(24, 2, normalize=True).fit(x, y)
    outside = SpikedQDAHead(24, 2).fit(F.normalize(x), y)
    x[0] = 0
    torch.testing.assert_close(inside(7 * x), outside(F.normalize(x)), atol=1e-3, rtol=0)


def test_priors_shift_the_log_odds_by_bayes_rule(draw, rule):
    x, y = draw((150, 50))
    odds = {
        name: SpikedQDAHead(24, 2, rule=rule, priors=priors).fit(x, y)(x).diff().cpu()
        for name, priors in {"uniform": "uniform", "frequencies": None, "given": np.array([1, 9])}.items()
    }
    torch.testing.assert_close(odds["frequencies"], odds["uniform"] + np.log(1 / 3), atol=1e-4, rtol=0)
    torch.testing.assert_close(odds["given"], odds["uniform"] + np.log(9), atol=1e-4, rtol=0)


def test_a_class_with_no_prior_is_never_predicted(draw):
    x, y = draw((50, 50, 50))
    assert set(SpikedQDAHead(24, 3, priors=[0, 1, 1]).fit(x, y).predict(x).tolist()) == {1, 2}


@pytest.mark.parametrize("use", ["forward", "predict", "predict_proba"])
def test_an_unfitted_head_says_how_to_fit(use):
    with pytest.raises(RuntimeError, match=r"not fitted.*head\.fit\("):
        getattr(SpikedQDAHead(4, 2), use)(torch.zeros(1, 4))


@expect.training_mode
@expect.at_chance
@pytest.mark.parametrize("whole_model", [True, False])
def test_fit_loader_on_a_resnet_leaves_everything_else_alone(device, whole_model):
    images, y = torch.randn(24, 3, 32, 32), torch.arange(24) % 2
    resnet, head = resnet18().to(device), SpikedQDAHead(512, 2, device=device)
    resnet.fc = nn.Identity()
    with torch.no_grad():
        embeddings = resnet.eval()(images.to(device))
    before = snapshot(resnet)
    resnet.train().layer2.eval()
    resnet.fc = head if whole_model else resnet.fc
    modes, random_state = [module.training for module in resnet.modules()], torch.get_rng_state()

    assert head.fit_loader(DataLoader(TensorDataset(images, y), batch_size=7, shuffle=True), resnet) is head

    assert [module.training for module in resnet.modules()] == modes
    assert torch.equal(torch.get_rng_state(), random_state)
    resnet.fc = nn.Identity()
    assert_unchanged(resnet, before)
    assert_same_head(head, SpikedQDAHead(512, 2).fit(embeddings, y), embeddings, 1e-3)


def test_fit_loader_restores_python_and_numpy_random_states(draw):
    def augmented():
        random.random(), np.random.rand()
        yield draw()

    random.seed(0), np.random.seed(0)
    SpikedQDAHead(24, 2).fit_loader(augmented())
    assert (random.random(), np.random.rand()) == (random.Random(0).random(), np.random.RandomState(0).rand())


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x, y: [x, y, "names"], None),
        (lambda x, y: {"image": x, "label": y, "index": y}, None),
        (lambda x, y: {"signal": x, "target": y}, None),
        (lambda x, y: (y, x), lambda batch: batch[::-1]),
    ],
)
def test_fit_loader_reads_batches_and_shows_progress(draw, capsys, pack, unpack):
    x, y = draw()
    loader = [pack(*batch) for batch in zip(x.split(64), y.split(64), strict=True)]
    head = SpikedQDAHead(24, 2).fit_loader(loader, unpack_batch=unpack)
    assert "4/4" in capsys.readouterr().err
    assert_same_head(head, SpikedQDAHead(24, 2).fit(x, y), x)


@pytest.mark.parametrize("stage", ["loading", "solving"])
def test_an_interrupted_refit_leaves_the_previous_head(draw, monkeypatch, stage):
    def interrupt(*_):
        raise KeyboardInterrupt

    def loader():
        yield draw(seed=1)
        if stage == "loading":
            interrupt()

    head = SpikedQDAHead(24, 2).fit(*draw())
    model, before = nn.Sequential(nn.Dropout(), head), snapshot(head)
    monkeypatch.setattr(torch.linalg, "eigh", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.fit_loader(loader(), model)
    assert_unchanged(head, before)
    assert model.training
    assert torch.is_grad_enabled()


def test_import_loads_no_optional_package():
    optional = "'lightning' in m or m in ('matplotlib', 'sklearn')"
    code = f"import sys, torchspikeqda; print([m for m in sys.modules if {optional}])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_assigning_normalize_holds_from_then_on(draw, tmp_path):
    x, y = draw()
    head = SpikedQDAHead(24, 2).fit(F.normalize(x), y)
    expected = head.predict_proba(F.normalize(x))
    head.normalize = True
    head.save(tmp_path / "head.safetensors")
    for one in (head, head, SpikedQDAHead.load(tmp_path / "head.safetensors", device=x.device)):
        torch.testing.assert_close(one.predict_proba(x), expected, atol=1e-4, rtol=0)
    assert_same_head(head.fit(x, y), SpikedQDAHead(24, 2, normalize=True).fit(x, y), x)
