"""The head beside the tools that take a module's buffers to stay where they are."""

import io

import pytest
import torch
import torch.distributed.checkpoint as checkpoint
from timm.utils import ModelEmaV3
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torchvision.models.feature_extraction import create_feature_extractor

from torchspikeqda import SpikedQDAHead

from .. import expect
from ..planted import assert_unchanged, snapshot
from ..toys import CLASSES, TEST_X, WIDTH, X, Y, counts, fitted, loader, new_head


@expect.at_chance
def test_no_fit_or_load_changes_a_shape_or_an_address():
    def layout():
        return {name: (value.shape, value.data_ptr()) for name, value in head.state_dict().items()}

    head = new_head()
    before = layout()
    for count in (4, 12, 640):
        head.fit(X[:count], Y[:count])
        assert layout() == before
    head.load_state_dict(fitted(40).state_dict())
    assert layout() == before


def test_a_head_made_on_meta_is_unfitted_until_its_buffers_are_filled():
    head, source = new_head(device="meta").to_empty(device="cpu"), new_head(normalize=True).fit(X, Y)
    with pytest.raises(RuntimeError, match="not fitted"):
        head(TEST_X)
    for name, value in source.state_dict().items():
        head.state_dict()[name].copy_(value)
    assert torch.equal(head(TEST_X), source(TEST_X))


@pytest.mark.parametrize("options", [{"normalize": True}, {"rule": "plugin"}, {"rank": 0}])
def test_from_pretrained(tmp_path, options):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.body, self.head = nn.Linear(WIDTH, WIDTH), new_head(**options)
            self.post_init()

        def forward(self, x):
            return self.head(self.body(x))

    model = Model(transformers.PretrainedConfig())
    model.head.fit_loader(loader(), model, progress=False)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(Model.from_pretrained(tmp_path)(TEST_X), model(TEST_X))
    argument = "torch_dtype" if transformers.__version__.startswith("4.") else "dtype"
    half = Model.from_pretrained(tmp_path, **{argument: torch.bfloat16})
    assert (half(TEST_X.bfloat16()).argmax(1) == model(TEST_X).argmax(1)).double().mean() > 0.97
    assert counts(half.head) == counts(model.head)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint(tmp_path):
    source, head = fitted(), new_head()
    checkpoint.save(source.state_dict(), checkpoint_id=tmp_path)
    checkpoint.load(head.state_dict(), checkpoint_id=tmp_path)
    assert torch.equal(head(TEST_X), source(TEST_X))


@expect.at_chance
def test_averaged_model_copies_the_head():
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), new_head())
    averaged = AveragedModel(model)
    for count in (12, 640):
        model[1].fit_loader(loader(X[:count], Y[:count]), model, progress=False)
        averaged.update_parameters(model)
    torch.testing.assert_close(averaged.eval()(TEST_X), model(TEST_X))


@pytest.fixture(params=["torch", "timm"])
def average(request):
    """A function from a head to its moving average, and to a function that updates that."""

    def average(head):
        if request.param == "timm":
            model = nn.Sequential(nn.PReLU(), head)  # timm needs a parameter.
            ema = ModelEmaV3(model, decay=0.9)
            return ema.module[1], lambda: ema.update(model)
        ema = AveragedModel(head, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
        ema.update_parameters(head)
        return ema.module, lambda: ema.update_parameters(head)

    return average


@expect.at_chance
def test_averaging_one_fit_with_itself_changes_nothing(average):
    x = torch.randn(64, 768)
    head, loaded = SpikedQDAHead(768, CLASSES).fit(x, Y[:64]), SpikedQDAHead(768, CLASSES)
    averaged, update = average(head)
    for _ in range(50):
        update()
    loaded.load_state_dict(averaged.state_dict())
    torch.testing.assert_close(loaded(x), head(x), atol=1e-3, rtol=1e-3)
    assert counts(loaded) == [16] * CLASSES


@pytest.mark.parametrize("use", ["forward", "predict", "novelty", "loaded"])
def test_an_average_of_two_fits_says_to_refit(average, use):
    head = fitted(600)
    averaged, update = average(head)
    averaged.eval()(TEST_X)
    head.fit(X[40:], Y[40:])
    update()
    if use == "loaded":
        head.load_state_dict(averaged.state_dict())
    with pytest.raises(RuntimeError, match=r"average of different fits.*Refit"):
        getattr(averaged, use, head)(TEST_X)
    assert torch.equal(averaged.fit(X, Y)(TEST_X), fitted()(TEST_X))


def test_an_interruption_while_the_buffers_are_prepared_leaves_the_old_fit(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    head = fitted(40)
    before = snapshot(head)
    monkeypatch.setattr(torch, "_foreach_copy_", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.fit(X, Y)
    assert_unchanged(head, before)


@torch.no_grad()
def test_a_compiled_head_compiles_once_and_still_says_that_it_is_unfitted():
    torch.compiler.reset()
    head, graphs = new_head(), []
    compiled = torch.compile(head, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    with pytest.raises(RuntimeError, match="not fitted"):
        compiled(TEST_X)
    for count in (4, 40, 640):
        head.fit(X[:count], Y[:count])
        torch.testing.assert_close(compiled(TEST_X), head(TEST_X))
    assert len(graphs) == 1


@pytest.mark.skipif(not hasattr(torch.serialization, "safe_globals"), reason="needs torch 2.5")
def test_a_whole_head_loads_safely_once_its_public_class_is_allowed():
    file = io.BytesIO()
    torch.save({"hyper_parameters": {"head": fitted()}}, file)
    with torch.serialization.safe_globals([SpikedQDAHead]):
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert torch.equal(loaded["hyper_parameters"]["head"](TEST_X), fitted()(TEST_X))


def test_a_subclass_with_a_parameter_and_a_load_hook():
    class Scaled(SpikedQDAHead):
        def __init__(self):
            super().__init__(WIDTH, CLASSES)
            self.gain = nn.Parameter(torch.rand(()))

    source, target, seen = Scaled().fit(X, Y), Scaled(), []
    target._register_load_state_dict_pre_hook(lambda *_: seen.append(1))
    target.load_state_dict(source.state_dict())
    assert seen == [1]
    assert target.gain == source.gain


def test_a_fit_between_forward_and_backward_leaves_the_gradient_alone():
    head, x = fitted(), X.clone().requires_grad_()
    (expected,) = torch.autograd.grad(head(x).sum(), x)
    total = head(x).sum()
    head.fit(X[:40], Y[:40])
    assert torch.equal(torch.autograd.grad(total, x)[0], expected)


def test_torch_func():
    head, other, x = fitted().double(), fitted(40).double(), TEST_X[:2].double()
    torch.testing.assert_close(torch.func.jacfwd(head)(x), torch.func.jacrev(head)(x))
    torch.testing.assert_close(torch.vmap(head)(x), head(x))
    torch.testing.assert_close(torch.func.functional_call(head, other.state_dict(), x), other(x))


def test_fx_traces_a_model_that_holds_a_head():
    model = nn.Sequential(nn.Identity(), fitted()).eval()
    torch.testing.assert_close(create_feature_extractor(model, {"1": "out"})(TEST_X)["out"], model(TEST_X))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit")
def test_torchscript_traces_and_refuses_to_script():
    model = nn.Sequential(fitted()).eval()
    torch.testing.assert_close(torch.jit.trace(model, TEST_X[:2])(TEST_X), model(TEST_X))
    with pytest.raises(RuntimeError, match=r"torch\.export"):
        torch.jit.script(model)


def test_fit_loader_sees_through_data_parallel():
    model = nn.Sequential(nn.Identity(), new_head())
    parallel = nn.DataParallel(model)
    parallel.forward = lambda x: fitted()(x)  # On several GPUs it calls copies of the head.
    model[1].fit_loader(loader(), parallel, progress=False)
    assert torch.equal(model(TEST_X), fitted()(TEST_X))
