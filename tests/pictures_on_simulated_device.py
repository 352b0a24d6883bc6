"""Every picture task on the simulated device. Run it as a program: that device affects the whole process."""

import contextlib
import io
import os
import tempfile
import warnings
from collections import Counter
from unittest.mock import patch

import pytest
import torch
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

from torchspikeqda import vision
from torchspikeqda.__main__ import main

from .simulated_device import DEVICE, SimTensor
from .vision.pictures import (
    probabilities,
    scene,
    tagged,
    texture,
    tiny_backbone,
    with_squares,
    without_cross_validation,
    write,
)

OPTIONS = {"backbone": tiny_backbone(), "image_size": 32, "progress": False}
READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Transfers(TorchDispatchMode):
    """Counts the copies to the device, and everything that makes the host wait for it."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()
        self.pinned = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        source = args[0] if args and torch.is_tensor(args[0]) else None
        if op is torch.ops.aten._to_copy.default and source.device != result.device:
            is_quiet = kwargs.get("non_blocking") and source.data_ptr() in self.pinned
            kind = "synchronizations" if result.is_cpu else "pinned copies" if is_quiet else "blocking copies"
            self.counts[kind] += 1
        elif source is not None and source.device == DEVICE and READS_VALUES & set(op.tags):
            self.counts["synchronizations"] += 1
        return result

    def during(self, work):
        def pin(tensor):
            self.pinned.add(tensor.data_ptr())
            return tensor

        def read(tensor):
            self.counts["synchronizations"] += 1
            return tensor.host.tolist()

        with patch.object(torch.Tensor, "pin_memory", pin), patch.object(SimTensor, "tolist", read), self:
            work()
        return self.counts


def transfers_per_batch(work):
    """`work` takes a number of batches."""
    return Transfers().during(lambda: work(3)) - Transfers().during(lambda: work(2))


def fitted_on(device):
    def pairs(make, count):
        return zip(*map(make, range(count)), strict=True)

    options = OPTIONS | {"device": device}
    return {
        "classes": vision.ImageClassifier.from_files(
            *pairs(lambda n: (scene(n), n % 3), 24), views=2, **options
        ),
        "tags": vision.ImageTagger.from_files(*pairs(tagged, 24), **options),
        "masks": vision.ImageSegmenter.from_files(*pairs(with_squares, 4), **options),
        "anomalies": vision.AnomalyDetector.from_files(
            [Image.fromarray(texture(n)) for n in range(6)], **options
        ),
    }


def check_every_task():
    images = torch.randint(256, (2, 3, 40, 40), dtype=torch.uint8)
    with without_cross_validation():
        on_the_cpu = fitted_on("cpu")
    for name, model in fitted_on(DEVICE).items():
        assert model.head.bulk.device == DEVICE
        assert model(images).device == DEVICE
        expected = on_the_cpu[name](images)
        assert (model(images).cpu() - expected).norm() < 0.05 * expected.norm(), name
        model.save(f"{name}.safetensors", samples=name == "classes")


def check_an_update():
    pictures = list(map(scene, range(30)))
    labels = [number % 3 for number in range(30)]
    model = vision.load("classes.safetensors", device=DEVICE)
    with without_cross_validation():  # The first fit has run it on the device.
        expected = vision.ImageClassifier.from_files(pictures, labels, views=2, device="cpu", **OPTIONS)
        model.update(pictures[24:], labels[24:], progress=False)
    assert model.evaluate(pictures, labels).accuracy == expected.evaluate(pictures, labels).accuracy
    torch.testing.assert_close(
        probabilities(model, pictures), probabilities(expected, pictures), atol=0.01, rtol=0
    )


def check_one_copy_each_way_per_batch():
    paths = [str(write(f"new/{number}.png", scene(number))) for number in range(12)]
    for name in ("classes", "tags", "masks", "anomalies"):
        for flags in ([], ["--heat-maps", "heat"]):

            def predict(batches, name=name, flags=flags):
                arguments = ["predict", f"{name}.safetensors", *paths[: 4 * batches], *flags]
                with contextlib.redirect_stdout(io.StringIO()):
                    assert main([*arguments, "--device", str(DEVICE), "--batch-size", "4"]) == 0

            found = transfers_per_batch(predict)
            assert found == {"pinned copies": 1, "synchronizations": 1}, (name, flags, found)


def check_a_batch_that_runs_out_of_memory():
    pictures = list(map(scene, range(21)))
    model = vision.load("classes.safetensors", device=DEVICE, batch_size=16)
    expected = probabilities(model, pictures)

    def refuse(_, inputs):
        if len(inputs[0]) > 5:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    model.features.register_forward_pre_hook(refuse)
    with pytest.warns(UserWarning, match="--batch-size 4"):
        torch.testing.assert_close(probabilities(model, pictures), expected, atol=1e-3, rtol=0)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check_every_task()
        check_an_update()
        check_one_copy_each_way_per_batch()
        check_a_batch_that_runs_out_of_memory()
