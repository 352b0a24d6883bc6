"""An ONNX file through the command, where torch cannot be imported, and batches that run out of memory."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

from torchspikeqda._pictures.batching import halving_if_needed
from torchspikeqda._pictures.streaming import PixelBatch
from torchspikeqda.vision import ImageClassifier

from .. import expect
from .pictures import counting, rows_in, tiny_backbone, write_scenes, write_shades

pytestmark = pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch cannot export the model")
DEEP_SHADES = {"dark": 300, "light": 900, "pale": 2700}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A model of 16-bit pictures, whose range the ONNX file must carry."""
    folder = tmp_path_factory.mktemp("served")
    write_shades(folder / "train", DEEP_SHADES, suffix="tif", dtype="u2")
    write_shades(folder / "new", DEEP_SHADES, count=3, suffix="tif", dtype="u2", seed=1)
    (folder / "new/dark/broken.png").write_bytes(b"no picture")
    model = ImageClassifier.from_folder(folder / "train", backbone=tiny_backbone(), image_size=(32, 40))
    model.save(folder / "model.safetensors")
    model.export_onnx(folder / "model.onnx")
    return folder


def without_torch(*arguments):
    program = (
        "import runpy, sys; sys.modules.update(dict.fromkeys(['torch', 'timm', 'matplotlib', 'onnx'])); "
    )
    program += "runpy.run_module('torchspikeqda', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@expect.unreadable_pictures
def test_predict_writes_the_same_table(served, command):
    command("predict", served / "model.safetensors", served / "new", "--top", 2, "--output", "torch.csv")
    done = without_torch(
        "predict",
        served / "model.onnx",
        served / "new",
        "--top",
        2,
        "--output",
        "onnx.csv",
        "--sort-into",
        "sorted",
    )
    assert "broken.png" in done.stderr
    for found, expected in zip(rows_in("onnx.csv"), rows_in("torch.csv"), strict=True):
        assert (found["path"], found["label"]) == (expected["path"], expected["label"])
        # The novelty may move by one rank among the 24 held-out pictures.
        for column, margin in {"probability": 0.01, "probability_2": 0.01, "novelty": 0.05}.items():
            assert float(found[column] or -1) == pytest.approx(float(expected[column] or -1), abs=margin)
    assert len(list(Path("sorted/pale").iterdir())) == 3


@expect.unreadable_pictures
def test_evaluate_prints_the_same_figures(served, command):
    expected = command("evaluate", served / "model.safetensors", served / "new").out.splitlines()
    found = without_torch("evaluate", served / "model.onnx", served / "new").stdout.splitlines()
    assert found[0].startswith("accuracy 100.0%")
    assert [found[0], *found[2:]] == [expected[0], *expected[2:]]  # The log-loss may round otherwise.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["predict", "truncated.onnx", "NEW"], "copy it again"),
        (["predict", "bare.onnx", "NEW"], "torchspikeqda export"),
        (["predict", "MODEL", "NEW", "--heat-maps", "heat"], "exported from"),
        (["predict", "MODEL", "NEW", "--device", "mps"], "Choose 'cpu'"),
        (["update", "MODEL", "NEW", "--output", "other"], "exported from"),
    ],
)
def test_a_mistake_gets_one_message(served, command, arguments, message):
    Path("truncated.onnx").write_bytes((served / "model.onnx").read_bytes()[:5000])
    bare = onnx.load(served / "model.onnx")
    del bare.metadata_props[:]
    onnx.save(bare, "bare.onnx")
    places = {"MODEL": served / "model.onnx", "NEW": served / "new"}
    assert message in command(*(places.get(one, one) for one in arguments), code=1).err


def test_the_batch_size_holds_for_the_fit_and_afterwards():
    paths = write_scenes("photos", range(18))
    model = ImageClassifier.from_folder("photos", backbone=tiny_backbone(), image_size=32, batch_size=7)
    sizes = counting(model)
    model.predict(paths)
    model.update(write_scenes("more", range(18, 27)), 3 * ["red", "green", "blue"])
    assert sizes == [7, 7, 4, 7, 2]
    with pytest.raises(ValueError, match="batch_size"):
        ImageClassifier.from_folder("photos", batch_size=0)


@pytest.mark.parametrize("room", [1, 2, 5, 11])
def test_halving_gives_every_picture_once_and_in_order(room):
    def compute(pixels):
        if len(pixels) > room:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
        return pixels

    batches = [
        PixelBatch(list(part), part, [(1, 1)] * len(part)) for part in np.split(np.arange(30), [12, 24])
    ]
    with pytest.warns(UserWarning, match="ran out of memory"):
        parts, results = zip(*halving_if_needed(batches, compute), strict=True)
    assert (
        [place for part in parts for place in part.places] == np.concatenate(results).tolist() == [*range(30)]
    )


def test_other_errors_and_a_single_picture_are_not_halved():
    def failing(error):
        def compute(pixels):
            raise error

        return list(halving_if_needed([PixelBatch([0, 1], np.arange(2), [(1, 1)] * 2)], compute))

    with pytest.raises(MemoryError):
        failing(MemoryError())
    with pytest.raises(KeyError):
        failing(KeyError())
