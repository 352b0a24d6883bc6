"""The benchmarks' peers, readers and commands. Nothing here checks a time."""

import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import timm
import torch
import transformers
from PIL import Image
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

from benchmarks import (
    accuracy,
    anomalies,
    backbones,
    curve,
    devices,
    evaluation,
    finetuning,
    layers,
    multilabel,
    novelty,
    operators,
    options,
    paper,
    paper_data,
    precision,
    robustness,
    rqda,
    segmentation,
    serving,
    speed,
    tags,
    uneven,
    unlabeled,
    updating,
)
from torchspikeqda.__main__ import main
from torchspikeqda._vision import pretrained
from torchspikeqda.vision import ImageClassifier

from .. import expect
from ..planted import draw
from ..vision.pictures import write_parts, write_tagged

pytestmark = pytest.mark.slow
needs_qda = pytest.mark.skipif(
    not hasattr(QuadraticDiscriminantAnalysis(), "solver"), reason="old scikit-learn"
)


def cells(output, label):
    """The numbers of the first table row with this label."""
    line = next(line for line in output.splitlines() if label in line)
    return [float(cell) for cell in line.split("|")[2:-1]]


@pytest.fixture
def command(monkeypatch, capsys):
    def command(module, *arguments):
        monkeypatch.setattr(sys, "argv", ["benchmark", *map(str, arguments)])
        module.main()
        return capsys.readouterr().out

    return command


@pytest.fixture
def embeddings(tmp_path):
    x, y = draw((60, 60, 60))
    np.savez(tmp_path / "own.npz", x=x.numpy(), y=y.numpy())
    return tmp_path


@pytest.fixture
def uci_table():
    places = np.arange(60)
    table = pd.DataFrame(np.random.default_rng(0).integers(-99, 99, (60, 178)))
    table.columns = [f"X{column}" for column in range(1, 179)]
    table.index = [f"X{place % 3 + 1}.V1.{place // 3}" for place in places]
    return table.assign(y=places // 12 + 1)


def test_rqda_is_the_dense_rule():
    (x, y), (test_x, test_y) = ((part.numpy() for part in draw((60, 40), seed=seed)) for seed in (0, 1))

    def error(covariance):
        groups = [x[y == label] for label in (0, 1)]
        scores = [
            multivariate_normal(g.mean(0), covariance(np.cov(g.T))).logpdf(test_x) + np.log(len(g))
            for g in groups
        ]
        return (np.argmax(scores, 0) != test_y).mean()

    along_grid, plain = rqda.grid_errors(x, y, test_x, test_y)
    assert along_grid.tolist() == [
        error(lambda s, gamma=gamma: np.eye(24) + gamma * s) for gamma in rqda.GRID
    ]
    assert plain == error(lambda s: s)
    assert np.isnan(rqda.grid_errors(x[:30], y[:30], test_x, test_y)[1])


def test_reads_the_uci_csv_and_splits_it_by_recording(tmp_path, uci_table):
    uci_table.to_csv(tmp_path / "data.csv")
    rows = paper_data.read_eeg(tmp_path / "data.csv")
    assert np.array_equal(rows.x, uci_table.to_numpy()[36:, :178])
    assert rows.y.tolist() == [0] * 12 + [1] * 12
    tagged = rows._replace(x=rows.recordings)
    train, _, test, _ = paper_data.split_recordings(np.random.default_rng(0), tagged, 8)
    assert (len(train), len(test)) == (8, 12)
    assert not set(train) & set(test)


@pytest.mark.parametrize(
    "spoil",
    [lambda table: table.drop(columns="X5"), lambda table: table.assign(X5=np.nan), lambda table: table[:20]],
)
def test_another_csv_is_refused(tmp_path, uci_table, spoil):
    spoil(uci_table).to_csv(tmp_path / "data.csv")
    with pytest.raises(ValueError, match=r"data\.csv"):
        paper_data.read_eeg(tmp_path / "data.csv")


def test_reads_gisette_files(tmp_path):
    with pytest.raises(ValueError, match=r"no gisette_train\.data"):
        paper_data.read_gisette(tmp_path)
    (tmp_path / "GISETTE").mkdir()
    for part, label in (("GISETTE/gisette_train", -1), ("gisette_valid", 1)):
        np.savetxt(
            tmp_path / f"{part}.data", np.random.default_rng(label + 1).integers(999, size=(60, 120)), "%d"
        )
        np.savetxt(tmp_path / f"{part}.labels", np.full(60, label), "%d")
    rows = paper_data.read_gisette(tmp_path)
    assert rows.x.shape == (120, 98)
    assert rows.y.tolist() == [0] * 60 + [1] * 60


def test_the_paper_command_writes_plots_and_lands_near_the_paper(command, monkeypatch, tmp_path):
    monkeypatch.setattr(
        paper, "PUBLISHED", {name: dict([*rows.items()][:1]) for name, rows in paper.PUBLISHED.items()}
    )
    output = command(paper, "--repeats", 2, "--jobs", 1, "--output", tmp_path)
    assert cells(output, "true rank and noise")[0] == pytest.approx(0.136, abs=0.02)
    assert {"scores.png", "synthetic_0.5.png", "mnist_stand_in.png", "tables.md"} <= {
        p.name for p in tmp_path.iterdir()
    }


@needs_qda
def test_the_accuracy_command_runs_on_a_users_file(command, embeddings):
    output = command(accuracy, embeddings, "--shots", 5, 40, 400)
    assert all(text in output for text in ("own/5 ", "own/40 ", "over 2 tasks", "rank=0", "Skipped"))
    assert "own/40/0.6" in command(accuracy, embeddings, "--shots", 40, "--parts", "long-tail", "budget")


@needs_qda
def test_the_speed_command_runs_on_a_users_file(command, embeddings, monkeypatch):
    monkeypatch.setattr(
        speed,
        "median_seconds",
        lambda works, device, patience, run=speed.median_seconds: run(works, device, 1e-9),
    )
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        monkeypatch.delenv(name, raising=False)
    output = command(speed, embeddings, "--tasks", "own/40", "--threads", 1, "--parts", "fit", "forward")
    assert all(text in output for text in ("logreg_cv / head", "fast probe / head", "head / nn.Linear"))


def test_the_curve_command_draws_a_users_file(command, embeddings):
    output = command(curve, embeddings / "own.npz", "--shots", 1, 40, "--output", embeddings / "curve.png")
    first, last = (cells(output, f" {shots} |") for shots in (1, 40))
    assert min(last) > max(first)
    assert (embeddings / "curve.png").exists()


def test_the_novelty_command_tells_a_users_files_apart(command, tmp_path):
    for name, offset in (("one_net", 1), ("other_net", -1)):
        x, y = draw((40,) * 6, separation=8)
        np.savez(tmp_path / f"{name}.npz", x=x.numpy() + 3 * offset, y=y.numpy())
    output = command(novelty, tmp_path, "--shots", 25, "--output", tmp_path / "novelty.png")
    assert min(cells(output, "head.novelty")) > 90
    assert (tmp_path / "novelty.png").exists()


def test_the_robustness_command_runs_on_a_users_file(command, embeddings):
    output = command(robustness, embeddings, "--shots", 40)
    assert cells(output, "10 views with groups")[2] < cells(output, "10 views  ")[2]


def test_the_operator_count_sees_each_kind_of_wait():
    x = torch.eye(3)
    with operators.Watch() as watch:
        x.T.sum().item(), x.tolist(), x.nonzero(), x[x > 0], torch.linalg.eigh(x)
    assert watch.waits == 5
    assert (watch.calls["sum"], watch.calls["permute"]) == (1, 0)


def test_the_unlabeled_and_precision_commands_run_on_a_users_file(command, embeddings):
    assert min(cells(command(unlabeled, embeddings, "--shots", 5, "--pools", 200), " 5 |")[:4]) > 34
    assert 0 < cells(command(precision, embeddings, "--shots", 20), "own/20")[1] < 0.1


def test_the_multilabel_command_runs_on_a_users_file(command, tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 6))
    np.savez(tmp_path / "tags.npz", x=x, y=x[:, :3] > 0.5)
    assert min(cells(command(multilabel, tmp_path, "--samples", 100, "--labels"), "tags/100")) > 70


@pytest.fixture
def untrained(monkeypatch):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: create("test_resnet", num_classes=0))


@pytest.fixture
def shades(tmp_path):
    random = np.random.default_rng(0)
    with zipfile.ZipFile(tmp_path / "shades.zip", "w") as archive:
        for index in range(32):
            pixels = random.integers(40, size=(8, 8, 3), dtype=np.uint8)
            pixels[..., index % 2] += 200
            with archive.open(f"{index % 2}/{index}.png", "w") as file:
                Image.fromarray(pixels).save(file, "png")
    return tmp_path


def test_the_layers_command_reads_what_fine_tuning_wrote(command, tmp_path, monkeypatch, untrained, shades):
    monkeypatch.setattr(layers, "median_seconds", lambda works, *_, **__: pd.Series(1.0, index=list(works)))
    runs = tmp_path / "runs.csv"
    common = [tmp_path, "--shots", 6, "--image-size", 32]
    command(finetuning, *common, "--epochs", 2, "--rates", 1e-3, 1e-2, "--output", runs)
    output = command(layers, *common, "--finetuning", runs, "--output", tmp_path / "plot.png")
    assert output.count("100.0 ± 0.0") == 8
    assert cells(output.partition("On the first split")[2], "shades") == [
        100,
        pd.read_csv(runs)["accuracy"].max(),
    ]
    assert (tmp_path / "plot.png").exists()


def test_the_sweep_tells_right_from_warned_and_wrong(command, monkeypatch):
    assert "1 right, 1 warned" in command(backbones, "--only", "text/(bert|fnet)$")
    monkeypatch.setattr(backbones, "embeddings", lambda *_: [])
    assert "1 WRONG" in command(backbones, "--only", "text/bert$")


def test_the_options_command_runs_on_a_users_set(command, untrained, shades):
    output = command(
        options, shades, "--backbones", "resnet18", "resnet34", "--views", 2, "--shots", 6, "--image-size", 32
    )
    assert cells(output, "all joined")[:2] == [100, 100]


def test_the_evaluation_command_runs_on_a_users_files(command, untrained, shades, embeddings):
    output = command(
        evaluation, "--layers", embeddings, "--shots", 20, "--pairs", 2, "--images", shades, "--sizes"
    )
    assert cells(output, " 20 |")[0] > 60
    assert cells(output, "shades")[0] > 90


def test_average_precision_counts_what_is_never_found():
    assert evaluation.average_precision(torch.tensor([4, 9, 2]), torch.tensor([2, 4, 7])) == pytest.approx(
        (1 + 2 / 3) / 3
    )


@expect.small_classes
def test_the_serving_command_times_both_loops(untrained, tmp_path, monkeypatch, device):
    """Each timed loop must send every picture through its model, and the peer counts at its best."""
    folder = serving.write_photos(tmp_path / "photos", count=8, width=40)
    seen = []

    def timed(works, *_, **__):
        for name, work in works.items():
            seen.clear()
            work()
            assert sum(seen) == 8, name
        peers = [name for name in works if "workers" in name]
        return pd.Series(dict.fromkeys(works, 0.016) | dict.fromkeys(peers, 0.08) | {peers[-1]: 0.064})

    def count(module, inputs):
        if isinstance(module, torch.nn.Conv2d) and module.in_channels == 3:
            seen.append(len(inputs[0]))

    model = tmp_path / "model.safetensors"
    ImageClassifier.from_folder(folder, image_size=32, progress=False).save(model)
    monkeypatch.setattr(serving, "median_seconds", timed)
    with torch.nn.modules.module.register_module_forward_pre_hook(count):
        table = serving.speeds({"torch": model}, folder, device)
    assert table.loc["torch"].tolist() == pytest.approx([2, 4])
    assert table.loc["timm loop"].tolist() == pytest.approx([8, 1])


@expect.small_classes
def test_the_devices_command_divides_by_each_peer(command, monkeypatch, device):
    monkeypatch.setattr(devices, "median_seconds", lambda works, *_: pd.Series([2, 8], index=list(works)))
    sizes = ["--samples", 60, "--features", 8, "--classes", 3, "--pictures", 16]
    output = command(devices, *sizes, "--backbone", "test_resnet", "--device", device)
    assert [cells(output, name) for name in ("fit,", "forward,", "predict,")] == 3 * [[2000, 8000, 0.25]]


def test_the_updating_command_runs_each_command(command, tmp_path, monkeypatch):
    def in_this_process(line, **_):
        if line[1] == "-m":
            assert main(line[3:]) == 0

    monkeypatch.setattr(updating, "subprocess", SimpleNamespace(run=in_this_process))
    monkeypatch.setattr(updating, "in_fresh_process", lambda function, *arguments: function(*arguments))
    timm.models.save_for_hf(timm.create_model("test_resnet"), tmp_path, safe_serialization=True)
    output = command(updating, "--count", 100, "--backbone", tmp_path, "--copies", 50)
    fresh, update = (cells(output, f"| {name} ") for name in ("fresh fit", "update"))
    assert update[1] == pytest.approx(update[0] / fresh[0], abs=0.02)
    assert len(cells(output, " 50 |")) == 3


@expect.copies
def test_the_segmentation_command_runs_on_a_users_file(command, untrained, tmp_path):
    masks = np.random.default_rng(0).integers(2, size=(15, 2, 2)).repeat(16, 1).repeat(16, 2)
    images = 150 * masks[..., None] + np.random.default_rng(0).integers(50, size=(15, 32, 32, 3))
    np.savez(tmp_path / "squares.npz", images=images.astype(np.uint8), masks=masks)
    output = command(segmentation, tmp_path, "--steps", 20)
    assert min(cells(output, f"| {name} ")[0] for name in ("head", "probe", "fine-tuning")) > 50
    assert cells(output, "ImageSegmenter")[0] > 80


def test_the_tags_command_runs_on_a_users_table(command, untrained, tmp_path):
    table = write_tagged(tmp_path / "labels.csv", range(40))
    assert min(cells(command(tags, table, "--training", 24, "--draws", 1), "| mean")) > 90


@expect.no_preprocessor
def test_the_anomalies_command_runs_on_a_users_set(command, monkeypatch, tmp_path):
    sizes = {"hidden_size": 8, "num_hidden_layers": 4, "num_attention_heads": 1}
    backbone = transformers.Dinov2Model(transformers.Dinov2Config(**sizes))
    monkeypatch.setattr(transformers.AutoModel, "from_pretrained", lambda *_, **__: backbone)
    monkeypatch.setattr(pretrained, "_json_of", lambda *_: {})
    parts = write_parts(tmp_path / "parts")
    (parts / "test/spot").rename(parts / "test/bad")
    (parts / "ground_truth/spot").rename(parts / "masks")
    with zipfile.ZipFile(tmp_path / "spots.zip", "w") as archive:
        for path in parts.rglob("*.png"):
            archive.write(path, path.relative_to(parts))
    output = command(anomalies, tmp_path, "--training", 4, "--methods", "AnomalyDetector", "nearest position")
    assert min(cells(output, name)[0] for name in ("AnomalyDetector", "nearest position")) > 90


def test_uneven_classes(command, embeddings):
    draws, accuracy, _, worst, lost, _ = cells(command(uneven, embeddings, "--draws", 2), "all")
    assert (draws, lost) == (6, 0)
    assert accuracy > 60
    assert worst > -15
