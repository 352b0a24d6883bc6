"""Saving, copying, casting, compiling and exporting."""

import copy
import io
import pickle

import onnxruntime
import pytest
import safetensors.torch
import torch
from torch import nn
from torchvision.models.resnet import BasicBlock, ResNet

from torchspikeqda import SpikedQDAHead

from .. import expect
from ..planted import accuracy, assert_same_head, assert_unchanged, snapshot

DYNAMIC = [{0: torch.export.Dim("batch", max=4096)}]


def new_model(kind, device):
    if kind != "resnet":
        return SpikedQDAHead(24, 3, normalize=kind == "normalized", device=device)
    model = ResNet(BasicBlock, layers=[1, 1, 1, 1])
    model.fc = SpikedQDAHead(512, 3, normalize=True)
    return model.eval().to(device)


@pytest.fixture(params=["normalized", "offset", "no spikes", "resnet"])
def fitted(request, draw, device):
    """A fitted model, inputs for it, and a function that builds a fresh one."""
    kind = request.param
    model = new_model(kind, device)
    x, y = draw(
        (30, 30, 30),
        3 * 16 * 16 if kind == "resnet" else 24,
        strengths=(0.0 if kind == "no spikes" else 900.0, 0.0),
    )
    x = x.view(-1, 3, 16, 16) if kind == "resnet" else x + 100 * (kind == "offset")
    getattr(model, "fc", model).fit_loader([(x, y)], model, progress=False)
    return model, x, lambda: new_model(kind, device)


def assert_same_logits(actual, model, x):
    torch.testing.assert_close(torch.as_tensor(actual).cpu(), model(x).cpu(), atol=2e-3, rtol=1e-4)


def test_state_dicts_and_copies(fitted):
    model, x, fresh = fitted
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for state in (
        torch.load(file, weights_only=True),
        safetensors.torch.load(safetensors.torch.save(model.state_dict())),
    ):
        copies.append(fresh())
        copies[-1].load_state_dict(state)
    for other in copies:
        assert torch.equal(other(x), model(x))
        assert getattr(other, "fc", other).report() == getattr(model, "fc", model).report()


def test_torch_export(fitted):
    model, x, _ = fitted
    exported = torch.export.export(model, (x[:4],), dynamic_shapes=DYNAMIC).module()
    for size in (1, 7, 90):
        assert_same_logits(exported(x[:size]), model, x[:size])


def test_onnx(fitted, tmp_path):
    model, x, _ = fitted
    batch = {"dynamic_shapes": DYNAMIC} if torch.__version__ >= "2.9" else {"dynamic_axes": {"x": [0]}}
    torch.onnx.export(model.eval(), (x[:4],), str(tmp_path / "model.onnx"), input_names=["x"], **batch)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for size in (1, 7, 90):
        assert_same_logits(session.run(None, {"x": x[:size].cpu().numpy()})[0], model, x[:size])


@expect.at_chance
@torch.no_grad()
def test_compile_in_one_graph_and_see_a_refit(fitted):
    model, x, _ = fitted
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True)
    before = compiled(x)
    assert_same_logits(before, model, x)
    getattr(model, "fc", model).fit_loader([(x[:9], torch.arange(9) % 3)], model, progress=False)
    assert_same_logits(compiled(x), model, x)
    assert not torch.allclose(compiled(x), before, atol=0.1)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_the_predictions(draw, device, dtype):
    head, (x, _) = SpikedQDAHead(24, 5).fit(*draw((100,) * 5)), draw((500,) * 5, seed=1)
    expected = head(x)
    with torch.autocast(device.type, dtype):
        assert torch.equal(head(x), expected)
    assert accuracy(nn.Sequential(head).to(dtype)(x.to(dtype)), expected.argmax(1)) >= 0.99
    assert torch.equal(head.float()(x), expected)


def test_double_is_followed(draw):
    x, y = draw()
    assert SpikedQDAHead(24, 2).fit(x, y).double()(x).dtype == torch.float64


def test_a_state_brings_normalize_and_can_fill_a_meta_head(draw):
    x, y = draw()
    head, fresh = SpikedQDAHead(24, 2, normalize=True).fit(x, y), SpikedQDAHead(24, 2, device="meta")
    fresh.load_state_dict(head.state_dict(), assign=True)
    assert_same_head(fresh, head, x, 0)


def test_an_unfitted_state_loads_and_unfits(draw):
    head = SpikedQDAHead(24, 2).fit(*draw())
    head.load_state_dict(SpikedQDAHead(24, 2).state_dict())
    assert not head.is_fitted


def test_a_linear_layers_weights_are_reported_not_loaded():
    result = nn.Sequential(SpikedQDAHead(4, 2)).load_state_dict(
        nn.Sequential(nn.Linear(4, 2)).state_dict(), strict=False
    )
    assert result.unexpected_keys == ["0.weight", "0.bias"]
    assert "0.projection" in result.missing_keys


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: SpikedQDAHead(24, 3).state_dict(), r"another shape.*SpikedQDAHead\(24, 3\)"),
        (lambda state: state | {"format_version": torch.tensor(4)}, "newer format.*Upgrade"),
        (lambda state: state | {"projection": state["projection"][1:]}, "wrong shape"),
        (lambda state: {"bulk": state["bulk"]}, "missing"),
    ],
)
def test_a_bad_state_is_refused_whole(draw, spoil, message, strict):
    head = SpikedQDAHead(24, 2).fit(*draw())
    before = snapshot(head)
    with pytest.raises(RuntimeError, match=message):
        head.load_state_dict(spoil(SpikedQDAHead(24, 2).fit(*draw(seed=1)).state_dict()), strict=strict)
    assert_unchanged(head, before)
