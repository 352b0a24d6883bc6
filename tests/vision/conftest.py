import re
import warnings
from unittest.mock import patch

import pytest
import timm

from torchspikeqda.__main__ import main
from torchspikeqda.vision import ImageClassifier

from .pictures import tiny_backbone, write_shades


@pytest.fixture(autouse=True)
def in_a_new_folder_without_downloads(monkeypatch, tmp_path):
    """A small untrained model stands in for any pretrained one."""
    create = timm.create_model

    def create_offline(name, pretrained=False, **options):
        return tiny_backbone() if pretrained else create(name, **options)

    monkeypatch.setattr(timm, "create_model", create_offline)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="package")
def on_the_chosen_device(device):
    """Models run where `--device` says, and not on whichever GPU the machine has."""
    with patch("torchspikeqda._vision.devices.default_device", return_value=device):
        yield


@pytest.fixture(scope="session")
def shades(tmp_path_factory):
    return write_shades(tmp_path_factory.mktemp("shades"))


@pytest.fixture(scope="session")
def model(shades, device):
    return ImageClassifier.from_folder(
        shades, backbone=tiny_backbone(), image_size=32, views=2, device=device
    )


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    model.save(path)
    return path


@pytest.fixture
def command(capsys):
    def command(*arguments, code=0):
        found = main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert found == code, printed.err
        # The command prints its warnings, so they are given again for pytest to see.
        for message in re.findall(r"warning: (.*)", printed.err):
            warnings.warn(message, stacklevel=2)
        return printed

    return command
