"""ONNX files of all four tasks: in float, in int8, converted to float16, and with external weights."""

import io
import shutil
import tempfile
import warnings
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnxruntime
import pytest
import timm
import torch
from onnx.reference import ReferenceEvaluator
from onnxruntime.transformers.float16 import convert_float_to_float16
from PIL import Image

from torchspikeqda.__main__ import main
from torchspikeqda._onnx.predictor import OnnxPredictor
from torchspikeqda._pictures.samples import to_evaluate
from torchspikeqda._pictures.tables.options import TableOptions
from torchspikeqda._tasks.running import figures_of
from torchspikeqda._tasks.task import Source
from torchspikeqda._vision.model import fit_figures_of, task_of
from torchspikeqda._vision.onnx import capturing, comparison, files
from torchspikeqda.vision import AnomalyDetector, ImageClassifier, ImageSegmenter, ImageTagger

from .pictures import (
    rows_in,
    scene,
    tiny_backbone,
    write_parts,
    write_scenes,
    write_squares,
    write_tagged,
)

pytestmark = [
    pytest.mark.skipif(torch.__version__ < "2.9", reason="The export needs torch 2.9."),
    pytest.mark.filterwarnings("ignore:.*near copies"),
]
TASKS = ["classes", "tags", "masks", "anomalies"]


class Case(NamedTuple):
    model: Any
    file: Path
    source: Path
    pictures: Path
    flags: list[Any]  # that the source needs


def tiny_transformer():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return timm.create_model("test_vit", img_size=32, patch_size=8, depth=1)


def fitted(task, folder):
    options = {"backbone": tiny_backbone(), "image_size": 32, "device": "cpu", "progress": False}
    flags = []
    if task == "classes":
        source = pictures = folder / "scenes"
        write_scenes(source, range(45), names=("c", "b", "a"))
        options["backbone"] = [tiny_backbone(), tiny_transformer()]
        model = ImageClassifier.from_folder(source, views=2, priors=[1, 1, 3], **options)
        # These names are not in sorted order.
        (source / "a").rename(source / "z")
        model.head.class_names = ("z", "b", "c")
    elif task == "tags":
        source = write_tagged(folder / "tags.csv", range(32))
        pictures = folder / "tagged"
        model = ImageTagger.from_table(source, **options)
        flags = ["--tags", ";"]
    elif task == "masks":
        source = pictures = write_squares(folder, range(8), coding=(0, 7, 200)) / "images"
        model = ImageSegmenter.from_folder(source, folder / "masks", **options)
        flags = ["--masks", folder / "masks"]
    else:
        source = write_parts(folder / "parts")
        pictures = source / "test"
        model = AnomalyDetector.from_folder(source, **options)
    model.save(folder / "model.safetensors")
    return Case(model, folder / "model.safetensors", source, pictures, flags)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return {task: fitted(task, tmp_path_factory.mktemp(task)) for task in TASKS}


@pytest.fixture(scope="module", autouse=True)
def capturing_each_backbone_once():
    """Capturing takes most of an export's time."""
    capture = capturing.features_graph
    graphs = {}

    def features_graph(features):
        key = (type(features), features.working_size, features.blocks)
        if key not in graphs:
            graphs[key] = capture(features)
        return graphs[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(capturing, "features_graph", features_graph)
        yield


@pytest.fixture(scope="module")
def exports(cases):
    """Each task's files in float and in int8, and what the second export printed."""
    found = {}
    for task, case in cases.items():
        in_float, in_int8 = case.file.with_name("float.onnx"), case.file.with_name("int8.onnx")
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
            patch.setattr(comparison, "_SMALLEST_SPEEDUP", 0)
            assert case.model.export_onnx(in_float) == [in_float]
            arguments = ["export", case.file, in_int8, "--int8", case.source, *case.flags]
            assert main(list(map(str, arguments))) == 0
        found[task] = {"float": in_float, "int8": in_int8, "printed": printed.getvalue()}
    return found


def pixels_in(folder, size=(45, 70)):
    images = [
        Image.open(path).convert("RGB").resize(size[::-1]) for path in sorted(folder.rglob("*.png"))[::3]
    ]
    return np.stack(images).transpose(0, 3, 1, 2).copy()


def outputs_of(graph, pixels):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(graph, options)
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(names, {"images": pixels}), strict=True))


def assert_alike(found, expected, tolerance):
    """Relative to each output's largest value. Masks may differ in that share of their pixels."""
    for name, values in expected.items():
        assert found[name].shape == values.shape
        if name == "indices":
            assert (found[name] != values).mean() <= tolerance
        else:
            assert np.abs(found[name] - values).max() <= tolerance * max(np.abs(values).max(), 1), name


def headline_of(case, path):
    predictor = OnnxPredictor(path)
    source = Source(case.source, case.flags[1] if "--masks" in case.flags else None, TableOptions())
    figures = figures_of(predictor, to_evaluate(predictor.task.samples_in(source)), progress=False)
    return predictor.task.headline(figures.metrics)


@pytest.mark.parametrize("task", TASKS)
def test_the_command_gives_the_same_tables_from_onnx(task, cases, exports, command):
    case = cases[task]
    command("predict", case.file, case.pictures, "--output", "torch.csv")
    command("predict", exports[task]["float"], case.pictures, "--output", "onnx.csv")
    for found, expected in zip(rows_in("onnx.csv"), rows_in("torch.csv"), strict=True):
        assert found.keys() == expected.keys()
        for column, cell in expected.items():
            assert found[column] == cell or float(found[column]) == pytest.approx(float(cell), 0.01, 0.01)
    first_lines = [
        command("evaluate", path, case.source, *case.flags).out.splitlines()[0]
        for path in (case.file, exports[task]["float"])
    ]
    assert first_lines[0] == first_lines[1]


@pytest.mark.parametrize("task", TASKS)
def test_onnxruntime_agrees_with_torch_at_any_size(task, cases, exports):
    model = cases[task].model
    height, width = model.features.working_size
    for size in [(45, 70), (height, width), (height, 1)]:
        pixels = pixels_in(cases[task].pictures, size)
        with torch.no_grad():
            x = model.features(torch.from_numpy(pixels))
            expected = model._outputs_type(model.head).for_export(x, size)
        found = outputs_of(exports[task]["float"], pixels)
        assert list(found) == list(expected)
        assert_alike(found, {name: values.numpy() for name, values in expected.items()}, tolerance=0.01)


@pytest.mark.parametrize("kind", ["float", "int8"])
@pytest.mark.parametrize("task", TASKS)
def test_the_file_is_standard_onnx_without_float64_or_paths(task, kind, exports):
    graph = onnx.load(exports[task][kind])
    onnx.checker.check_model(graph, full_check=True)
    inferred = onnx.shape_inference.infer_shapes(graph).graph
    assert onnx.TensorProto.DOUBLE not in {value.type.tensor_type.elem_type for value in inferred.value_info}
    assert {node.domain for node in graph.graph.node} == {""}
    assert b"site-packages" not in exports[task][kind].read_bytes()


@pytest.mark.parametrize("task", TASKS)
def test_int8_keeps_the_meaning_and_the_quality(task, cases, exports):
    case = cases[task]
    in_float, in_int8 = (OnnxPredictor(exports[task][kind]) for kind in ("float", "int8"))
    assert in_int8.task.class_names == case.model.class_names
    assert in_int8.reading == in_float.reading
    assert in_int8.task.settings.keys() == in_float.task.settings.keys()
    assert in_int8.task.settings.get("coding") == in_float.task.settings.get("coding")
    name, before = headline_of(case, exports[task]["float"])
    _, after = headline_of(case, exports[task]["int8"])
    assert after > before - 0.05

    header, float_line, int8_line = exports[task]["printed"].splitlines()
    assert f"held-out {name}" in header
    assert float(float_line.split()[2]) > float(int8_line.split()[2])
    _, own = task_of(case.model).headline(fit_figures_of(case.model).headline.metrics)
    assert float_line.split()[:2] == ["float", f"{own:.1%}"]


def test_int8_runs_fused_and_cannot_saturate(exports):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    options.optimized_model_filepath = "fused.onnx"
    onnxruntime.InferenceSession(exports["classes"]["int8"], options)
    kinds = Counter(node.op_type for node in onnx.load("fused.onnx").graph.node)
    assert kinds["Conv"] + kinds["FusedConv"] == 1  # the transformer's patches
    assert kinds.keys() >= {"QLinearConv", "QLinearAdd", "MatMulIntegerToFloat"}
    for tensor in onnx.load(exports["classes"]["int8"]).graph.initializer:
        if tensor.data_type == onnx.TensorProto.INT8:
            assert 2 * 255 * np.abs(onnx.numpy_helper.to_array(tensor).astype(int)).max() < 2**15


def test_int8_does_not_depend_on_the_batch(cases, exports):
    pixels = pixels_in(cases["classes"].pictures)
    together = outputs_of(exports["classes"]["int8"], pixels)
    alone = outputs_of(exports["classes"]["int8"], pixels[:1])
    assert_alike(alone, {name: values[:1] for name, values in together.items()}, tolerance=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_int8_refuses_other_classes_and_flags(cases, command):
    case = cases["classes"]
    shutil.copytree(case.source, "scenes")
    shutil.copytree("scenes/b", "scenes/new")
    assert "classes 'new', which" in command("export", case.file, "out.onnx", "--int8", "scenes", code=1).err
    shutil.rmtree("scenes/new")
    shutil.rmtree("scenes/b")
    assert (
        "lack the model's classes 'b'"
        in command("export", case.file, "out.onnx", "--int8", "scenes", code=1).err
    )
    assert "--masks" in command("export", case.file, "out.onnx", "--int8", "scenes", "--masks", code=1).err
    assert "int8" in command("export", case.file, "out.onnx", "--label-column", "2", code=1).err
    write_squares("squares", range(8), coding=(0, 7, 90))
    with pytest.warns(UserWarning, match="values '90'"), pytest.raises(ValueError, match="classes '200'"):
        cases["masks"].model.export_onnx("out.onnx", int8="squares", progress=False)
    assert not Path("out.onnx").exists()


def test_int8_warns_and_leaves_all_else_as_it_was(cases, monkeypatch, capfd, tmp_path_factory):
    model = cases["tags"].model
    state = {name: values.clone() for name, values in model.state_dict().items()}
    thresholds = model.thresholds.clone()
    temporary = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setattr(comparison, "_SMALLEST_SPEEDUP", 1000)
    monkeypatch.setattr(comparison, "_LARGE_LOSS", -1)
    with pytest.warns(UserWarning, match="int8") as caught:
        model.export_onnx("out.onnx", int8=write_tagged("few.csv", range(12)), separator=";", progress=False)
    text = " ".join(str(one.message) for one in caught)
    assert "only 38% as many samples" in text
    assert "hardly faster" in text
    assert "mean average precision goes from" in text
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0, equal_nan=True)
    assert model.thresholds.equal(thresholds)
    assert not list(temporary.glob("torchspikeqda*"))
    printed = capfd.readouterr()
    assert printed.out == ""
    assert "Columns" not in printed.err


def in_float16(path, keep_io_types, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return convert_float_to_float16(onnx.load(path), keep_io_types=keep_io_types, **options)


@pytest.mark.parametrize("keep_io_types", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_the_graph_survives_float16(task, keep_io_types, cases, exports):
    path = exports[task]["float"]
    graph = in_float16(path, keep_io_types).SerializeToString()
    pixels = pixels_in(cases[task].pictures)
    assert_alike(outputs_of(graph, pixels), outputs_of(path, pixels), tolerance=0.1)


def test_an_unusual_picture_does_not_overflow_in_float16(exports):
    noise = np.random.default_rng(0).integers(0, 2, (1, 3, 32, 32), np.uint8) * np.uint8(255)
    pixels = np.concatenate([noise, np.zeros_like(noise)])
    path = exports["tags"]["float"]
    graph = in_float16(path, keep_io_types=False, op_block_list=[])
    (found,) = ReferenceEvaluator(graph).run(None, {"images": pixels})
    assert found == pytest.approx(outputs_of(path, pixels)["probabilities"], abs=0.1)


@pytest.mark.parametrize("size", [(40, 4000), (20_000, 3)])
def test_long_sides_are_resized_in_true_float16(size, exports):
    """onnxruntime would compute most of these nodes in float32."""
    pixels = np.array(scene(1).resize(size[::-1])).transpose(2, 0, 1)[None].copy()
    path = exports["tags"]["float"]
    graphs = (onnx.load(path), in_float16(path, keep_io_types=False))
    for graph in graphs:
        last = next(place for place, node in enumerate(graph.graph.node) if node.op_type == "If")
        del graph.graph.node[last + 1 :]
    expected, found = (ReferenceEvaluator(graph).run(["pixels"], {"images": pixels})[0] for graph in graphs)
    assert np.abs(found.astype(int) - expected).max() <= 2


def test_large_weights_go_beside_the_graph(cases, exports, monkeypatch, command):
    monkeypatch.setattr(files, "LARGEST_FILE", 1000)
    case = cases["tags"]
    said = command("export", case.file, "large.onnx").err
    (weights,) = Path().glob("large.onnx.*.weights")
    assert f"large.onnx, {weights}" in said
    expected = command("predict", exports["tags"]["float"], case.pictures).out
    assert command("predict", "large.onnx", case.pictures).out == expected

    def fail(path, model):
        raise OSError("The disk is full.")

    other = onnx.load(exports["masks"]["int8"])
    with monkeypatch.context() as patch:
        patch.setattr(files, "_write_graph", fail)
        with pytest.raises(OSError, match="full"):
            files.write("large.onnx", other)
    assert set(Path().iterdir()) == {Path("large.onnx"), weights}
    assert command("predict", "large.onnx", case.pictures).out == expected

    written = files.write("large.onnx", other)
    assert set(Path().iterdir()) == set(written)
    command("predict", "large.onnx", case.pictures)
    with files.opened(other) as session:
        session.run(None, {"images": pixels_in(case.pictures)})
    written[1].unlink()
    assert "file of weights" in command("predict", "large.onnx", case.pictures, code=1).err
