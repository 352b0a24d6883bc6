"""State saved in each released format must keep loading. Add files for a new format; never remake one."""

import copy
import pickle
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as checkpoint
import transformers
from torch import nn

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead, SpikedQDAHead2d, SpikedQDAMultilabelHead
from torchspikeqda._common.hashing import content_ids
from torchspikeqda.lightning import SpikedQDAClassifier, SpikedQDAProbe

from ..modules import loader, trainer
from ..planted import accuracy, assert_same_head, draw

FOLDER = Path(__file__).parents[1] / "formats"
HEADS = ["blend", "two classes", "offset", "plugin", "fisher", "no spikes", "absent class", "one row a class"]
assert_close = partial(torch.testing.assert_close, atol=2e-4, rtol=1e-5)


def read(name):
    return torch.load(FOLDER / name, weights_only=True)


@pytest.fixture(params=["version_1", "version_2", "version_3", "b094587/version_3"])
def release(request):
    """How the names of one release's files begin."""
    return request.param


@pytest.fixture
def states(release):
    return read(f"{release}_states.pt")


def assert_same_report(report, saved):
    """Every field that the release had is the same."""
    actual, fields = asdict(report), saved["classes"][0]
    actual["classes"] = tuple({name: entry[name] for name in fields} for entry in actual["classes"])
    assert actual == {"wild_rows": 0, "scaling_power": 0, "unlabeled_samples": 0} | saved


@pytest.mark.parametrize(("prefix", "offset"), [("", 0), ("offset_", 100)])
def test_the_first_file(prefix, offset):
    saved = read("version_1.pt")
    head = SpikedQDAHead(12, 3)
    probe = SpikedQDAProbe(SpikedQDAHead(12, 3), [], [])
    head.load_state_dict(saved[f"{prefix}head"])
    assert_close(head(saved["x"] + offset), saved[f"{prefix}logits"])
    probe.load_state_dict(saved["probe"])
    assert_close(probe.head(saved["x"]), saved["logits"])
    statistics = probe.head.new_statistics().load_state_dict(saved["statistics"])
    assert accuracy(probe.head.fit_statistics(statistics)(saved["x"]), saved["y"]) > 0.9


@pytest.mark.parametrize("name", [*HEADS, "many directions"])
def test_a_head_opens_is_saved_again_and_refits(states, name):
    saved = states["heads"][name]
    head, again, fresh = (SpikedQDAHead(*saved["sizes"], **saved["options"]) for _ in range(3))
    head.load_state_dict(saved["state"])
    again.load_state_dict(head.state_dict())
    for one in (head, again):
        assert_close(one(saved["x"]), saved["logits"])
        assert_same_report(one.report(), saved["report"])
    data = draw((30,) * head.num_classes, head.in_features)
    torch.testing.assert_close(head.fit(*data).state_dict(), fresh.fit(*data).state_dict(), atol=0, rtol=0)


def test_an_unfitted_head_stays_unfitted(states):
    head = SpikedQDAHead(12, 3).fit(states["x"], states["y"])
    head.load_state_dict(states["unfitted"])
    assert not head.is_fitted


def test_novelty_needs_a_refit_after_format_1_and_is_kept_in_format_2():
    old, new, head = read("version_1_states.pt"), read("version_2_states.pt"), SpikedQDAHead(12, 3)
    head.load_state_dict(old["heads"]["blend"]["state"])
    with pytest.raises(RuntimeError, match="refit"):
        head.novelty(old["x"])
    saved = new["heads"]["blend"]
    head.load_state_dict(saved["state"])
    assert_close(head.novelty(saved["x"]), saved["novelty"])


def test_statistics_open_whole(states):
    head = SpikedQDAHead(12, 3)
    statistics = head.new_statistics().load_state_dict(states["statistics"])
    for name in states["statistics"].keys() - {"format_version"}:
        assert torch.equal(statistics.state_dict()[name], states["statistics"][name])
    assert statistics.counts.tolist() == [30, 30, 30]
    assert accuracy(head.fit_statistics(statistics)(states["x"]), states["y"]) > 0.8


def test_a_trainer_checkpoint_loads_and_resumes(release, states):
    path, x = FOLDER / f"{release}_trainer.ckpt", states["x"]
    batches, head = loader(x, states["y"], batch_size=30), SpikedQDAHead(12, 3)
    model = SpikedQDAClassifier.load_from_checkpoint(path, backbone=nn.Linear(12, 12), head=head)
    assert_close(model(x), states["logits"])
    probe = SpikedQDAProbe(SpikedQDAHead(12, 3), batches, batches)
    trainer(max_epochs=1, callbacks=[probe]).fit(model, batches, ckpt_path=path)
    assert_close(probe.head(model.backbone(x)), states["probe logits"])
    trainer(max_epochs=2, callbacks=[probe]).fit(model, batches, ckpt_path=path)
    assert_same_head(head, SpikedQDAHead(12, 3).fit(model.backbone(x), states["y"]), x, 1e-3)


def test_a_pickled_model_keeps_its_logits_and_options(release, states):
    model, x = torch.load(FOLDER / f"{release}_model.pt", weights_only=False), states["x"]
    for one in (model, pickle.loads(pickle.dumps(model))):
        assert_close(one(x), states["logits"])
        assert_same_report(one.head.report(), states["report"])
    x, y = x[:80], states["y"][:80]
    trainer(max_epochs=1).fit(model, loader(x, y))
    expected = SpikedQDAHead(12, 3, rank=3, priors="uniform").fit(model.backbone(x), y)
    assert_same_head(model.head, expected, x, 1e-3)


def test_other_pickled_objects(release, states):
    objects = pickle.loads((FOLDER / f"{release}_objects.pickle").read_bytes())
    x = states["x"]
    y = states["y"]
    assert_same_report(objects["report"], states["report"])
    assert objects["statistics"].update(x + 0.01, y).counts.tolist() == [60, 60, 60]
    assert accuracy(objects["unfitted"].fit_statistics(objects["statistics"])(x), y) > 0.8
    model = SpikedQDAClassifier(nn.Identity(), SpikedQDAHead(12, 3))
    trainer(max_epochs=1, callbacks=[objects["probe"]]).fit(model, loader(x, y))
    assert_same_head(objects["probe"].head, SpikedQDAHead(12, 3, normalize=True).fit(x, y), x, 1e-3)
    if release != "version_1":
        assert_close(objects["maps"](x[..., None, None]).flatten(1), objects["maps logits"])


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the arrays that NumPy 2 pickled")
@pytest.mark.parametrize("release", ["version_2", "version_3", "b094587/version_3"])
def test_a_pickled_estimator(release):
    estimator, expected = pickle.loads((FOLDER / f"{release}_estimator.pickle").read_bytes())
    assert estimator.predict_proba(read(f"{release}_states.pt")["x"].numpy()) == pytest.approx(
        expected, abs=1e-4
    )
    assert estimator.partial_fit(np.zeros((1, 12)), [0]).head_.report().classes[0].rows == 31


@pytest.mark.parametrize("name", [*HEADS, "many directions"])
def test_load_needs_no_arguments(release, states, name):
    saved = states["heads"][name]
    head = SpikedQDAHead.load(FOLDER / f"{release}_states.pt", f"heads.{name}.state")
    assert_close(head(saved["x"]), saved["logits"])


@pytest.mark.parametrize("garbage", [float("nan"), 0.0, 7.0])
def test_a_loader_that_fills_format_2_by_name_may_leave_anything_in_the_new_buffers(tmp_path, garbage):
    saved, head = read("version_2_states.pt")["heads"]["blend"], SpikedQDAHead(12, 3)
    for name, buffer in head.named_buffers():
        buffer.copy_(saved["state"].get(name, torch.tensor(garbage)))
    head.save(tmp_path / "head.safetensors")
    for one in (head, SpikedQDAHead.load(tmp_path / "head.safetensors"), copy.deepcopy(head).eval()):
        assert_close(one(saved["x"]), saved["logits"])
        assert_close(one.novelty(saved["x"]), saved["novelty"])
        assert_same_report(one.report(), saved["report"])


@pytest.mark.parametrize("has_head", [True, False])
def test_from_pretrained_with_format_2_or_with_no_head(tmp_path, has_head):
    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.body, self.head = nn.Linear(2, 2), SpikedQDAHead(12, 3)
            self.post_init()

    states, model = read("version_2_states.pt"), Model(transformers.PretrainedConfig())
    saved, state = states["heads"]["blend"], model.body.state_dict(prefix="body.")
    model.save_pretrained(
        tmp_path,
        state_dict=state | {f"head.{name}": value for name, value in saved["state"].items() if has_head},
    )
    head = Model.from_pretrained(tmp_path).head
    if has_head:
        assert_close(head(saved["x"]), saved["logits"])
    else:
        for buffer in head.buffers():
            buffer.uniform_(-9, 9)
        with pytest.raises(RuntimeError, match=r"not fitted\. Call"):
            head.predict(saved["x"])
    assert accuracy(head.fit(states["x"], states["y"])(states["x"]), states["y"]) > 0.8


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_2_opens_with_a_partial_load(tmp_path):
    saved, head = read("version_2_states.pt")["heads"]["blend"], SpikedQDAHead(12, 3)
    checkpoint.save(saved["state"], checkpoint_id=tmp_path)
    checkpoint.load(
        head.state_dict(),
        checkpoint_id=tmp_path,
        planner=checkpoint.DefaultLoadPlanner(allow_partial_load=True),
    )
    assert_close(head(saved["x"]), saved["logits"])


def test_a_pickled_trainer_finds_the_callbacks_helpers():
    assert pickle.loads(b"ctorchspikeqda._lightning.escorts\n_First\n.").__name__ == "_First"


@pytest.mark.parametrize("folder", [FOLDER, FOLDER / "b094587"], ids=["010e297", "b094587"])
def test_what_format_3_added(folder):
    saved = torch.load(folder / "version_3_additions.pt", weights_only=False)
    scaled = SpikedQDAHead.load(folder / "version_3_head.safetensors")
    tags = SpikedQDAMultilabelHead.load(folder / "version_3_multilabel.safetensors")
    for name, module in [
        ("scaled", scaled),
        ("tags", tags),
        *((name, saved[name]) for name in saved["results"]),
    ]:
        assert_close(module(saved["results"][name][0]), saved["results"][name][1])
    assert (scaled.class_names, scaled.report().scaling_power, scaled.report().unlabeled_samples) == (
        ("a", "b", "c"),
        1,
        60,
    )
    for name, state in saved["states"].items():
        loaded = (tags if name == "tags" else scaled).new_statistics().load_state_dict(state)
        for statistics in (loaded, saved["statistics"][name]):
            assert_close(statistics.state_dict() | {"format_version": state["format_version"]}, state)


@pytest.mark.parametrize("folder", [FOLDER, FOLDER / "b094587"], ids=["027ef7a", "b094587"])
def test_the_poolings_and_blocks_of_release_0_4(folder):
    saved = torch.load(folder / "version_3_blocks.pt", weights_only=False)
    features = saved["features"]
    assert_close(features(saved["images"]), saved["x"][:4])
    assert features.blocks == (4,) * 4 + (6,) * 4 + (8,) * 4
    refitted = SpikedQDAHead(72, 3, blocks=features.blocks).fit(saved["x"], saved["y"])
    files = ["version_3_blocks.safetensors", "version_3_blocks_state.pt"]
    for head in (saved["head"], *(SpikedQDAHead.load(folder / name) for name in files)):
        assert_close(head(saved["x"]), saved["logits"])
        assert head.class_names == ("r", "g", "b")
        assert torch.equal(head.fit(saved["x"], saved["y"]).feature_multipliers, refitted.feature_multipliers)


@pytest.mark.filterwarnings("error::UserWarning:tests")
def test_whole_models_with_pooled_features():
    saved = read("b094587/pooled_states.pt")
    images = saved["images"]

    def features():
        stages = [nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.ReLU()) for a, b in ((3, 4), (4, 6), (6, 8))]
        return MultiLayerFeatures(nn.Sequential(*stages).eval(), images, pooling=["mean", "center"])

    model = nn.Sequential(features(), SpikedQDAHead(36, 3))
    model.load_state_dict(saved["state"])
    restored = SpikedQDAClassifier.load_from_checkpoint(FOLDER / "b094587/pooled.ckpt", backbone=features())
    for one in (model, restored):
        assert_close(one(images), saved["logits"])
    assert restored.head.class_names == ("r", "g", "b")
    assert_close(SpikedQDAHead2d.load(saved["maps state"])(images), saved["maps logits"])


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the arrays that NumPy 2 pickled")
def test_a_pickled_estimator_with_blocks():
    estimator, x, expected = pickle.loads((FOLDER / "b094587/blocks_estimator.pickle").read_bytes())
    assert estimator.predict_proba(x) == pytest.approx(expected, abs=1e-4)
    assert estimator.blocks == (4, 4, 6, 6, 8, 8)


def test_the_group_ids_of_large_maps_are_those_that_release_0_4_saved():
    maps = torch.arange(1_200_002.0).view(2, -1)
    assert content_ids(maps).tolist() == [2806051003663798134, 477470406648394860]
