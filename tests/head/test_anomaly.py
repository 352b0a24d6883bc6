"""The anomaly head, against dense formulas, simulations and invariances."""

import copy
import io
import json
import pickle
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import scipy.stats
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchspikeqda import SpikedAnomalyHead, SpikedQDAHead
from torchspikeqda._fit.anomaly.model import Model, distances_to
from torchspikeqda._fit.anomaly.predictive import novelty_from, predictive_quantiles

FORMATS = Path(__file__).parents[1] / "formats"
SCALES = torch.cat([torch.full((3,), 10.0), torch.ones(37)])


def share_flagged(head, x):
    return float((head.novelty(x) > 0.95).float().mean())


def assert_same_state(first, second):
    torch.testing.assert_close(dict(first.state_dict()), dict(second.state_dict()), atol=0, rtol=0)


class AllThree(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, x):
        return self.head(x), self.head.score(x), self.head.novelty(x)


@pytest.fixture
def maps(device):
    return torch.randn(8, 6, 5, 4).to(device)


def test_the_distance_follows_the_textbook_formula():
    """With fewer samples than prototypes, each sample is one."""
    x = torch.randn(500, 40, dtype=torch.float64) * SCALES + 7
    new = 2 * torch.randn(50, 40, dtype=torch.float64) * SCALES + 7
    head = SpikedAnomalyHead(40, dtype=torch.float64).fit(x)
    rank = head.report().rank
    values, vectors = torch.linalg.eigh(x.T.cov())
    values[:-rank] = values[:-rank].mean()
    precision = vectors / values @ vectors.T
    centered = new - x.mean(0)
    mahalanobis = ((centered @ precision * centered).sum(1) / 40).sqrt()
    nearest = torch.cdist(new, x).amin(1) / x.var(0, correction=0).sum().sqrt()
    assert rank in (3, 4)
    torch.testing.assert_close(head(new), (mahalanobis * nearest).sqrt(), atol=0, rtol=0.01)


def test_a_step_is_ordinary_along_a_spike_and_in_no_other_direction():
    head = SpikedAnomalyHead(40).fit(torch.randn(1500, 40) * SCALES)
    x = torch.randn(2000, 40) * SCALES
    steps = 8 * torch.eye(40)
    assert 0.02 < share_flagged(head, x) < 0.09
    assert share_flagged(head, x + steps[0]) < 0.25
    assert share_flagged(head, x + steps[20]) > 0.8
    assert scipy.stats.kstest(head.novelty(x), "uniform").statistic < 0.08


def test_the_gap_between_two_clusters_is_novel():
    x = torch.randn(600, 4)
    x[:300, 0] += 40
    head = SpikedAnomalyHead(4).fit(x)
    assert share_flagged(head, torch.randn(100, 4) + torch.tensor([20.0, 0, 0, 0])) > 0.9


@pytest.mark.parametrize("count", [4, 16])
def test_few_maps_give_few_false_alarms_and_find_a_defect(count):
    false_alarms = []
    found = []
    for _ in range(20):
        head = SpikedAnomalyHead(6).fit(torch.randn(count, 6, 4, 4))
        new = torch.randn(100, 6, 4, 4)
        false_alarms.append(share_flagged(head, new))
        new[:, :, 1, 2] += 5
        found.append(share_flagged(head, new))
    assert 0.01 < np.mean(false_alarms) < 0.13
    assert np.mean(found) > 0.9


def test_thresholds_of_few_scores_are_near_the_prediction_limits_of_students_t():
    log_scores = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    thresholds = predictive_quantiles(log_scores, torch.ones_like(log_scores), groups=4)
    levels = torch.tensor([0.01, 0.5, 0.95, 0.999], dtype=torch.float64)
    limits = 0.25 + log_scores.std() * 1.25**0.5 * torch.from_numpy(scipy.stats.t.ppf(levels, 3))
    torch.testing.assert_close(novelty_from(thresholds, limits.exp()), levels, atol=2e-3, rtol=0)


def test_thresholds_of_many_scores_follow_a_skewed_distribution():
    log_scores = torch.empty(20_000, dtype=torch.float64).exponential_()
    thresholds = predictive_quantiles(log_scores, torch.ones_like(log_scores), groups=20_000)
    levels = torch.tensor([0.05, 0.5, 0.95, 0.99], dtype=torch.float64)
    torch.testing.assert_close(novelty_from(thresholds, 1 / (1 - levels)), levels, atol=0.015, rtol=0)


def test_one_flawed_training_map_does_not_hide_the_defects():
    x = torch.randn(16, 8, 8, 8)
    x[0, :, 0, 0] -= 20
    new = torch.randn(50, 8, 8, 8)
    new[:, :, 3, 3] += 4
    assert share_flagged(SpikedAnomalyHead(8).fit(x), new) > 0.9


def test_groups_are_held_out_whole_and_count_once():
    views = torch.randn(200, 1, 8) + 0.01 * torch.randn(200, 3, 8)
    x = torch.cat([views.flatten(0, 1), 5 + 0.01 * torch.randn(300, 8)])
    groups = torch.cat([torch.arange(600) // 3, torch.full((300,), -1)])
    head = SpikedAnomalyHead(8).fit(x, groups=groups)
    new = torch.randn(2000, 8)
    assert (head.report().samples, head.report().groups) == (900, 201)
    assert 0.01 < share_flagged(head, new) < 0.12
    assert share_flagged(SpikedAnomalyHead(8).fit(x[:600]), new) > 0.3


def test_past_the_budget_whole_maps_are_kept_in_any_order():
    x = torch.randn(600, 4, 6, 6)
    heads = [SpikedAnomalyHead(4) for _ in range(2)]
    for head, batches in zip(heads, (x.split(50), x.flip(0).split(7)), strict=True):
        statistics = head.new_statistics(memory_budget=60_000)
        for batch in batches:
            statistics.update(batch)
        assert statistics.state_dict()["rows"].nbytes <= 60_000
        head.fit_statistics(pickle.loads(pickle.dumps(statistics)))
    assert_same_state(*heads)
    assert 90 < heads[0].report().samples < 105
    assert 0.005 < share_flagged(heads[0], torch.randn(1000, 4, 6, 6)) < 0.15


def test_the_report_describes_new_normal_maps():
    head = SpikedAnomalyHead(8).fit(torch.randn(40, 8, 6, 6))
    new = torch.randn(300, 8, 6, 6)
    report = head.report()
    assert report.typical_score == pytest.approx(float(head.score(new).median()), rel=0.08)
    assert report.typical_distance == pytest.approx(float(head(new).median()), rel=0.05)
    assert report.high_distance == pytest.approx(float(head(new).quantile(0.99)), rel=0.08)
    assert "40 normal samples" in str(report)


@pytest.mark.parametrize("seed", range(25))
def test_any_shape(seed):
    random = np.random.default_rng(seed)
    features = int(random.choice([1, 2, 7, 150]))
    grid = tuple(random.integers(1, 13, 2).tolist()) if seed % 2 else ()
    x = torch.randn(int(random.integers(2, 9)), features, *grid) * 10 ** random.uniform(-6, 6)
    head = SpikedAnomalyHead(features)
    shapes = [buffer.shape for buffer in head.buffers()]
    random_state = torch.get_rng_state()
    head.fit(x)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert [buffer.shape for buffer in head.buffers()] == shapes
    assert all(buffer.isfinite().all() for buffer in head.buffers())
    assert_same_state(head, SpikedAnomalyHead(features).fit(torch.cat([x.flip(0), x[:1]]).numpy()))

    new = torch.randn(3, features, *grid) * x.std()
    distances = head(new)
    largest = distances.view(3, -1).sort(descending=True).values[:, : -(-distances[0].numel() // 100)]
    assert distances.shape == (3, *grid)
    torch.testing.assert_close(head.score(new), largest.mean(1))
    assert torch.equal(head.novelty(new), head.novelty_of(head.score_of(distances)))
    assert (head.novelty_of(torch.logspace(-5, 5, 300)).diff() >= 0).all()
    assert head.novelty(new[:0]).shape == (0,)


def test_shifting_and_scaling_the_features_changes_no_distance():
    x = torch.randn(100, 40, dtype=torch.float64) * SCALES
    new = torch.randn(20, 40, dtype=torch.float64)
    plain = SpikedAnomalyHead(40, dtype=torch.float64).fit(x)
    moved = SpikedAnomalyHead(40, dtype=torch.float64).fit(1000 * x + 5)
    torch.testing.assert_close(moved(1000 * new + 5), plain(new))


def test_flat_maps_and_maps_of_several_sizes():
    flat = torch.zeros(4, 3, 12, 12)
    head = SpikedAnomalyHead(3).fit(flat, groups=[0, 1, 2, 3])
    assert head.novelty(flat).max() < 0.95 < head.novelty(flat + 1).min()
    head.fit_loader([torch.randn(3, 3, 4, 4), torch.randn(2, 3, 11, 12)], progress=False)
    assert head.report().samples == 5


@pytest.mark.parametrize("form", ["tensor", "tuple", "labeled", "dict", "unpacked"])
def test_a_loader_gives_the_fit_of_its_samples(form, maps):
    groups = torch.arange(8) // 2 if form in ("dict", "unpacked") else None
    datasets = {
        "tensor": maps,
        "tuple": TensorDataset(maps),
        "labeled": [(one, "good") for one in maps],
        "dict": [{"image": one, "label": 7, "groups": index // 2} for index, one in enumerate(maps)],
        "unpacked": TensorDataset(torch.arange(8) // 2, maps),
    }
    unpack = (lambda batch: {"inputs": batch[1], "groups": batch[0]}) if form == "unpacked" else None
    head = SpikedAnomalyHead(6)
    loader = DataLoader(datasets[form], batch_size=3)
    head.fit_loader(loader, nn.Sequential(nn.ReLU(), head), unpack_batch=unpack, progress=False)
    assert_same_state(head, SpikedAnomalyHead(6).fit(maps.relu(), groups))


REFUSED = {
    "at least 2 distinct": lambda head, x: head.fit(x[:1]),
    "but has 0": lambda head, x: head.fit(x[:0]),
    "not labels": lambda head, x: head.fit(x, [0] * 8),
    "shape of groups": lambda head, x: head.fit(x, [0, 1]),
    "NaN": lambda head, x: head.fit(x / 0),
    "infinity": lambda head, x: head.novelty(x / 0),
    "For one map": lambda head, x: head(x[0]),
    "feature maps of shape": lambda head, x: head.fit(x[:, :4]),
    "no positions": lambda head, x: head.fit(x[:, :, :0]),
    "result of head": lambda head, x: head.score_of(x),
    "memory_budget=1920": lambda head, x: head.fit_loader([x], memory_budget=1000, progress=False),
    "sample_weight": lambda head, x: head.new_statistics().update(x, sample_weight=[1] * 8),
    "unlabeled_loader": lambda head, x: head.fit_loader([x], unlabeled_loader=[x]),
    "update_unlabeled": lambda head, x: head.new_statistics().update_unlabeled(x),
    "cannot share": lambda head, x: head.fit_statistics(SpikedQDAHead(6, 2).new_statistics()),
    "SpikedAnomalyHead.load": lambda head, x: SpikedQDAHead.load(head.state_dict()),
    "SpikedQDAHead.load": lambda head, x: head.load(SpikedQDAHead(6, 2).state_dict()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_and_changes_nothing(message, maps):
    head = SpikedAnomalyHead(6).fit(maps)
    before = copy.deepcopy(head)
    with pytest.raises(ValueError, match=message):
        REFUSED[message](head, maps)
    assert_same_state(head, before)


def test_an_unfitted_head_says_so(maps):
    head = SpikedAnomalyHead(6)
    for call in (head, head.score, head.novelty, head.novelty_of):
        with pytest.raises(RuntimeError, match="not fitted"):
            call(maps)


def test_saving_and_copying(maps, tmp_path):
    head = SpikedAnomalyHead(6, normalize=True).fit(maps.cpu())
    head.save(tmp_path / "head.safetensors")
    file = io.BytesIO()
    torch.save(nn.Sequential(nn.ReLU(), head).state_dict(), file)
    filled = SpikedAnomalyHead(6)
    filled.load_state_dict(head.state_dict())
    arguments = head.state_dict()._metadata[""]["torchspikeqda"]
    assert json.loads(arguments) == {"in_features": 6, "normalize": True}
    copies = [
        filled,
        SpikedAnomalyHead.load(tmp_path / "head.safetensors"),
        SpikedAnomalyHead.load(torch.load(io.BytesIO(file.getvalue()), weights_only=True)),
        SpikedAnomalyHead.load({**head.state_dict(), "torchspikeqda": {"": arguments}}),
        pickle.loads(pickle.dumps(head)),
    ]
    new = torch.randn(5, 6, 5, 4)
    for other in copies:
        assert torch.equal(other(4 * new), head(new))
        assert other.report() == head.report()
    with pytest.raises(RuntimeError, match=r"SpikedAnomalyHead\(6\)"):
        SpikedAnomalyHead(7).load_state_dict(head.state_dict())
    with pytest.raises(ValueError, match="format"):
        SpikedAnomalyHead.load(head.state_dict() | {"format_version": torch.tensor(99.0)})


def test_the_files_of_format_3_open():
    saved = torch.load(FORMATS / "version_3_anomaly.pt", weights_only=False)
    for head in (saved["head"], SpikedAnomalyHead.load(FORMATS / "version_3_anomaly.safetensors")):
        torch.testing.assert_close(head(saved["x"]), saved["distances"])
        torch.testing.assert_close(head.novelty(saved["x"]), saved["novelty"], atol=1e-4, rtol=0)
    assert SpikedAnomalyHead(4).fit_statistics(saved["statistics"]).report().samples == 12


def test_half_precision_and_gradients(maps):
    x = maps.half()
    expected = SpikedAnomalyHead(6).fit(x.float())
    with torch.autocast(x.device.type, torch.bfloat16):
        head = SpikedAnomalyHead(6).half().fit(x)
        novelty = head.novelty(2 * x)
    assert torch.equal(novelty, expected.novelty(2 * x.float()))
    x = x.float().requires_grad_()
    head(x).sum().backward()
    assert x.grad.isfinite().all()
    assert not list(head.parameters())


def test_compile(maps):
    model = AllThree(SpikedAnomalyHead(6).fit(maps))
    new = torch.randn_like(maps)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(new), model(new))


@pytest.mark.parametrize("grid", [(), (11, 12)])
def test_export_and_onnx(grid, tmp_path):
    model = AllThree(SpikedAnomalyHead(6).fit(1000 * torch.randn(8, 6, *grid))).eval()
    new = 1000 * torch.randn(5, 6, *grid)
    batch = [{0: torch.export.Dim("batch", max=4096)}]
    program = torch.export.export(model, (new[:3],), dynamic_shapes=batch)
    torch.testing.assert_close(program.module()(new), model(new))
    dynamic = {"dynamic_shapes": batch} if torch.__version__ >= "2.9" else {"dynamic_axes": {"x": [0]}}
    torch.onnx.export(model, (new[:3],), str(tmp_path / "model.onnx"), input_names=["x"], **dynamic)
    outputs = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": new.numpy()})
    torch.testing.assert_close(tuple(map(torch.from_numpy, outputs)), model(new), atol=1e-3, rtol=1e-4)


def test_the_arithmetic_stays_within_float16():
    head = SpikedAnomalyHead(40).fit(300 * torch.randn(200, 40) * SCALES)
    new = 300 * torch.randn(20, 40) * SCALES + torch.linspace(0, 20_000, 20)[:, None]
    model = Model(*[getattr(head, name).half() for name in Model._fields])
    distances = distances_to(model, new.half())
    novelty = novelty_from(head.novelty_thresholds.half(), distances)
    torch.testing.assert_close(distances.float(), head(new), atol=0, rtol=0.02)
    torch.testing.assert_close(novelty.float(), head.novelty(new), atol=0.03, rtol=0)


def test_the_steps_and_the_loading_refuse_what_they_cannot_use():
    head = SpikedAnomalyHead(8).fit(torch.randn(30, 8))
    with pytest.raises(TypeError, match=r"distances must be a tensor of floats.*head\(x\)"):
        head.score_of([1.0])
    with pytest.raises(TypeError, match=r"scores must be a tensor of floats.*head\.score"):
        head.novelty_of(torch.tensor([1]))
    with pytest.raises(RuntimeError, match="wrong shape"):
        head.load_state_dict(head.state_dict() | {"prototypes": head.prototypes[1:]})
